"""How well a map from counts in 545 areas predicts where the cases really lived.

Usage, from the repository's root: python -m models.aggregated.reproduce DATA

A map is scored by the log-likelihood of the cases' true places, less that under an even risk. Each
case is scored by a map that was made without it: the cases are dealt into five folds.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import lgcpzoo as lz
from models import reference_data

FOLDS = 5


def main(data: Path) -> None:
    shapes, table = reference_data.regions(data / "pbc_areas")
    people = {
        "population": table["pop"],
        "density": reference_data.raster(data / "pbc_areas/population.npz"),
    }
    homes = reference_data.points(data / "pbc")
    xy = 1000 * homes.xy[homes.marks["status"] == "case"]
    case, area = shapely.STRtree(shapes).query(shapely.points(xy), "within")
    xy, population = xy[case], table["pop"].to_numpy()
    fold = np.random.default_rng(0).permutation(len(xy)) % FOLDS
    scores = pd.DataFrame(index=range(len(xy)), dtype=float)
    for held in (fold == number for number in range(FOLDS)):
        counts = np.bincount(area[~held], minlength=len(shapes))
        mean = counts.sum() / population.sum()
        fit = lz.fit(
            lz.models.aggregated_lgcp(shapes, counts, nugget=False, scales=1, **people), seed=0
        )
        risk = fit.relative_risk()["mean"]
        risks = {"the model": lz.Raster(risk.values, risk["x"], risk["y"])(*xy[held].T)}
        # An area without a case has a rate of zero, unless the rates are shrunk towards the mean.
        for cases in (0, 0.5, 2, 5):
            rates = (counts + cases) / (population + cases / mean)
            rates /= np.average(rates, weights=population)
            risks[f"raw rates, with a prior worth {cases} cases"] = rates[area[held]]
        with np.errstate(divide="ignore"):
            for name, values in risks.items():
                scores.loc[held, name] = np.log(values)
    gaps = scores.replace(-np.inf, np.nan).sub(scores["the model"], axis=0)
    columns = {
        "score": scores.sum(skipna=False),
        "se of the difference": gaps.std(skipna=False) * np.sqrt(len(gaps)),
    }
    columns["cases given no risk"] = np.isinf(scores).sum()
    print(f"The scores of {len(xy)} held-out cases:\n{pd.DataFrame(columns)}")
    print(lz.fit(reference_data.pbc_areas(data, defaults=True), seed=0))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
