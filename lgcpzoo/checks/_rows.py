"""Checking data in rows against their posterior predictive distribution."""

import numpy as np
import pandas as pd

from lgcpzoo.errors import whole
from lgcpzoo.results.results import Results, posterior_of
from lgcpzoo.results.state import choose


def row_residuals(
    fit: Results,
    *,
    seed: int,
    simulations: int = 499,
    field: str = "fitted",
    site: str | None = None,
) -> pd.DataFrame:
    """Set each mark, survey or polygon's count beside values that are simulated for it.

    The table has each row's `x`, `y`, any `period`, and `observed` value; the `mean` and the 95%
    interval (`lower`, `upper`) of its simulations; and `quantile`, the share of them below the
    observed value, with ties broken at random (Dunn and Smyth, 1996). Under the right model the
    quantiles are uniform, or nearer to a half where a field has followed the data. Too many near 0
    and 1 mean overdispersion.

    Args:
        seed: The same seed gives the same result.
        simulations: The number of values that are simulated for each row.
        field, site: As for `Fit.simulate_rows`.
    """
    record = posterior_of(fit).record
    count = whole("simulations", simulations, least=19)
    new = fit.simulate_rows(count, seed=seed, field=field, site=site).astype(float)
    xy, observed, _, period, periods = record.rows[choose("site", site, record.rows)]
    shares = np.random.default_rng([seed, 1]).random(len(xy))
    ranks = (new < observed).sum(axis=0) + shares * (1 + (new == observed).sum(axis=0))
    lower, upper = np.quantile(new, [0.025, 0.975], axis=0)
    data = {"x": xy[:, 0], "y": xy[:, 1], **({"period": period} if periods else {})}
    data["observed"] = observed
    simulated = {"mean": new.mean(axis=0), "lower": lower, "upper": upper}
    return pd.DataFrame(data | simulated | {"quantile": ranks / (count + 1)})
