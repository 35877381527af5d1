"""The figures of the space-time card. The burglaries need LGCPZOO_DATA."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import lgcpzoo as lz
from models import reference_data

FIRST_FORECAST = 6


def fires() -> lz.Fit:
    """Ten years of forest fires in Castilla-La Mancha."""
    pattern = lz.datasets.clmfires().pattern
    domain = lz.SpaceTime(lz.Grid(pattern.window, 12, 48), "date", "year", unit="year")
    return lz.fit(lz.models.lgcp(pattern, domain=domain, integration="cells"), seed=0)


def burglary_scores(data: Path) -> pd.DataFrame:
    """The log score of forecasts of July to December, each from the months before it."""
    table = reference_data.regions(data / "birmingham")[1]
    counts = table[[f"t{month + 1}" for month in range(12)]].to_numpy()
    days = pd.period_range("2022-01", periods=12, freq="M").days_in_month.to_numpy()
    months = np.arange(FIRST_FORECAST, 12)
    past, elapsed = counts.cumsum(axis=1)[:, months - 1], days.cumsum()[months - 1]
    # With a gamma prior of shape 1/2 the past mean has its own uncertainty, and is never zero.
    shares = elapsed / (elapsed + days[months])
    scores = {
        "past mean": stats.poisson.logpmf(counts[:, months], past / elapsed * days[months]).sum(
            axis=1
        ),
        "past mean, uncertain": stats.nbinom.logpmf(counts[:, months], past + 0.5, shares).sum(
            axis=1
        ),
    }
    for name, options in {"ar1": {}, "ar1, lasting": {"lasting": True}}.items():
        fit = lz.fit(
            reference_data.burglaries(data, **options), method="laplace", integrate=False, seed=0
        )
        print(fit)
        score = lz.cross_validate(fit, method="forecast", folds=len(months), seed=0)
        by_row = (score.elpd_i if hasattr(score, "elpd_i") else score.loo_i).values
        # The rows come sorted by place, so each area's months are together.
        centres = (
            fit.idata.observed_data["polygon_x"].values[: len(counts)],
            fit.idata.observed_data["polygon_y"].values[: len(counts)],
        )
        scores[name] = by_row.reshape(len(counts), -1).sum(axis=1)[np.argsort(np.lexsort(centres))]
    by_area = pd.DataFrame(scores)
    gains = by_area.sub(by_area["past mean"], axis=0)
    columns = {"score": by_area.sum(), "gain": gains.sum(), "se": gains.std() * len(gains) ** 0.5}
    return pd.DataFrame(columns)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lz.LgcpzooWarning)
    fit = fires()
    print(fit, fit.series(ahead=1).to_dataframe().round(), sep="\n")
    fit.plot(points=False).savefig(Path(__file__).with_name("fires.png"), dpi=70)
    if "LGCPZOO_DATA" in os.environ:
        print(burglary_scores(Path(os.environ["LGCPZOO_DATA"])).round(1))
