"""Observed NumPyro sites that have a value for each row of some Locations or Areas."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from lgcpzoo.blocks.likelihoods.likelihood import ROWS_KEY
from lgcpzoo.domains.observations.observation import Observation, rows_of
from lgcpzoo.domains.observations.rows import Rows, refuse_rows
from lgcpzoo.engines.tracing.program import RowOutcome


class RowSite:
    """One such site.

    Attributes:
        rows: Its places. Their values are not yet those that were observed.
        checked: The observed values, and whether its distribution allows each.
    """

    def __init__(self, message: dict[str, Any], rows: Rows) -> None:
        self.rows, law = rows, message["fn"]
        law = law.base_dist if isinstance(law, dist.Independent) else law
        values = jnp.asarray(message["value"])
        logs = law.log_prob(values) * (1.0 if message["scale"] is None else message["scale"])
        self.outcome = RowOutcome(logs, law)
        allowed: jax.Array = ~jnp.isnan(values) | isinstance(law, dist.MaskedDistribution)
        while isinstance(law, dist.ExpandedDistribution):
            law = law.base_dist
        support = type(law).support
        if isinstance(support, constraints.Constraint) and not constraints.is_dependent(support):
            allowed &= support(values)
        self.checked, self._law = (values, allowed), type(law).__name__

    @classmethod
    def find(cls, message: dict[str, Any], observations: Iterable[object]) -> "RowSite | None":
        """The site of an observed message, if one of a model's observations has its rows."""
        for obs in (message["infer"].get(ROWS_KEY), *observations):
            rows = rows_of(obs) if isinstance(obs, Observation) else None
            if rows and np.shape(message["value"]) == (len(rows.xy),):
                site = cls(message, rows)
                return site if jnp.shape(site.outcome.log_prob) == (len(rows.xy),) else None
        return None

    def observed(self, name: str, values: np.ndarray, allowed: np.ndarray) -> Rows:
        """The rows with their values, from `checked` once that has been computed."""
        what = f"The response {name!r}"
        missing = ~allowed & np.isnan(values)
        refuse_rows(what, missing, "is missing", "Leave those rows out, with their places.")
        remedy = "Correct them, or choose another distribution."
        refuse_rows(what, ~allowed, f"is impossible under a {self._law}", remedy)
        return self.rows._replace(values=values)
