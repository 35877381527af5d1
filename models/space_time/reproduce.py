"""The figures of the space-time card. The burglaries need LGCPZOO_DATA."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import lgcpzoo as lz
from models import reference_data

MONTHS, FIRST_FORECAST = 12, 6


def fires() -> lz.Fit:
    """Ten years of forest fires in Castilla-La Mancha."""
    pattern = lz.datasets.clmfires().pattern
    domain = lz.SpaceTime(lz.Grid(pattern.window, 12, 48), "date", "year", unit="year")
    return lz.fit(
        lz.models.lgcp(pattern, domain=domain, integration="cells", nugget=False, scales=1), seed=0
    )


def _forecast_scores(data: Path, months: int, **options: object) -> np.ndarray:
    """The model's log score in each area (a row) and month (a column)."""
    model = reference_data.burglaries(data, **options)
    fit = lz.fit(model, method="laplace", integrate=False, seed=0)
    score = lz.cross_validate(fit, method="forecast", folds=months, seed=0)
    by_row = (score.elpd_i if hasattr(score, "elpd_i") else score.loo_i).values
    # The scores are sorted by y, then by x, and then by month.
    centres = [fit.idata.observed_data[f"polygon_{axis}"].values for axis in "xy"]
    areas = len(by_row) // MONTHS
    return by_row[np.argsort(np.lexsort(centres))].reshape(MONTHS, areas).T[:, -months:]


def burglary_scores(data: Path) -> pd.DataFrame:
    """The log score of forecasts of July to December, each from the months before it."""
    table = reference_data.regions(data / "birmingham")[1]
    counts = table[[f"t{month + 1}" for month in range(MONTHS)]].to_numpy()
    days = pd.period_range("2022-01", periods=MONTHS, freq="M").days_in_month.to_numpy()
    months = np.arange(FIRST_FORECAST, MONTHS)
    past, elapsed = counts.cumsum(axis=1)[:, months - 1], days.cumsum()[months - 1]
    # With a gamma prior of shape 1/2 the past mean has its own uncertainty, and is never zero.
    shares = elapsed / (elapsed + days[months])
    by_row = {
        "past mean": stats.poisson.logpmf(counts[:, months], past / elapsed * days[months]),
        "past mean, uncertain": stats.nbinom.logpmf(counts[:, months], past + 0.5, shares),
        "ar1": _forecast_scores(data, len(months)),
        "ar1, lasting": _forecast_scores(data, len(months), lasting=True),
    }
    by_area = pd.DataFrame({name: scores.sum(axis=1) for name, scores in by_row.items()})
    gains = by_area.sub(by_area["past mean"], axis=0)
    columns = {"score": by_area.sum(), "gain": gains.sum(), "se": gains.std() * len(gains) ** 0.5}
    return pd.DataFrame(columns)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lz.LgcpzooWarning)
    fit = fires()
    print(fit, fit.series(ahead=1).to_dataframe(), sep="\n")
    fit.plot(points=False).savefig(Path(__file__).with_name("fires.png"), dpi=120)
    if "LGCPZOO_DATA" in os.environ:
        print(burglary_scores(Path(os.environ["LGCPZOO_DATA"])).round(1))
