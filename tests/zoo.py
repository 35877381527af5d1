"""A tiny instance of every model, with many kinds of argument, and what a fit of it gives.

`python -m tests.zoo FOLDER` saves them all. Those in tests/saved were made so, and stand
for users' files: never make them again.
"""

import json
import sys
import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import shapely

import lgcpzoo as lz
from lgcpzoo.domains.observations.replicates import plots_of

WINDOW = lz.Window(shapely.box(0, 0, 40, 40) - shapely.box(30, 30, 40, 40), "EPSG:32632")
GRID = lz.Grid(WINDOW, cell=10, pad=20)
# The model of the papers and of the peers, with one field and nothing else.
PAPERS = {"nugget": False, "scales": 1}
SHORT = {"chains": 2, "warmup": 20, "draws": 10}


def points(count=60, seed=0):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 40, (3 * count, 2))
    marks = {
        "kind": pd.Categorical(np.resize(["oak", "=ash"], count), ["oak", "=ash"]),
        "size": rng.uniform(1, 2, count),
        "seen": pd.date_range("2020-01-01", periods=count),
        "note": np.resize(np.array(["é", None], dtype=object), count),
    }
    return lz.PointPattern(xy[WINDOW.contains(xy)][:count], WINDOW, marks)


def covariates():
    centres = [10, 30]
    return {
        "soil": lz.Raster([[0, 1], [1, 0]], centres, centres, ["wet", "dry"]),
        "wave": lambda x, y: np.sin(x / 10),
    }


def _thinned():
    survey = lz.Survey.lines([[0, 10, 40, 10]], 8, ids=["north"], visits=2)
    seen = points()[np.abs(points().xy[:, 1] - 10) < 8]
    return lz.models.thinned_lgcp(
        seen,
        survey=survey,
        detection=lz.detection.HazardRate(),
        domain=lz.Mesh(WINDOW, 15),
        step=10,
    )


def _regular():
    return lz.simulate.ssi(WINDOW, 7, seed=0)[:18]


def _aggregated():
    squares = [
        shapely.box(x, y, x + 20, y + 20) & WINDOW.geometry for x in (0, 20) for y in (0, 20)
    ]
    return lz.models.aggregated_lgcp(
        squares,
        [9, 0, 14, 30],
        "~ wave + re(land)",
        {"land": ["east", "west"] * 2, **covariates()},
        population=[100, 80, 150, 200],
        density=lz.Raster([[1, 2], [3, 4]], [10, 30], [10, 30]),
        domain=GRID,
        step=10,
    )


def _integrated():
    x, y = points(20, 1).xy.T
    surveys = {"x": x, "y": y, "seen": np.arange(20) % 3}
    options = {"response": "seen", "site_area": 1, "bias": "~ wave", "domain": GRID, "step": 10}
    return lz.models.integrated(points(), surveys, "~ soil", covariates(), **options)


QUICK = {"method": "laplace", "integrate": False, "draws": 20}
ZOO = {
    "poisson": (
        lambda: lz.models.poisson(
            points(),
            "~ C(soil, contr.sum) + I(x**2)",
            covariates(),
            priors={"beta[Intercept]": dist.StudentT(4, -3, 2)},
            step=10,
        ),
        {"method": "mle", "draws": 20},
    ),
    "lgcp": (
        lambda: lz.models.lgcp(
            points(),
            "~ soil + scale(wave)",
            covariates(),
            domain=GRID,
            priors={
                "range": lz.priors.PCRange(8, 0.1),
                "sigma": dist.TruncatedNormal(0.5, 0.3, low=0),
            },
            step=10,
        ),
        {"draws": 20},
    ),
    "thinned_lgcp": (_thinned, {"method": "laplace", "integrate": False, "draws": 20}),
    "level_set": (
        lambda: lz.models.level_set(
            points(),
            [lz.models.LevelSetClass(name="wood"), lz.models.LevelSetClass(intensity=0.001)],
            domain=GRID,
        ),
        SHORT,
    ),
    "sigmoidal": (lambda: lz.models.sigmoidal(points(), types="kind", domain=GRID), SHORT),
    "multitype_lgcp": (
        lambda: lz.models.multitype_lgcp(points(), types="kind", domain=GRID),
        SHORT,
    ),
    "influence": (
        lambda: lz.models.influence(
            {"a": points(), 7: points(30, 1)},
            [points(5, 2), points(4, 3)],
            mark="size",
            mark_effect="strength",
            cell=10,
        ),
        {"method": "laplace", "integrate": False, "draws": 20},
    ),
    "matern3": (
        lambda: lz.models.matern3(_regular(), priors={"intensity": dist.Gamma(4, 200)}),
        SHORT,
    ),
    "softcore": (lambda: lz.models.softcore(_regular(), noise=True, across=20), SHORT),
    "sequential_hardcore": (lambda: lz.models.sequential_hardcore(_regular(), across=20), SHORT),
    "disturbed_ssi": (
        lambda: lz.models.disturbed_ssi(_regular()),
        {"simulations": 600, "draws": 20},
    ),
    "marked_lgcp": (
        lambda: lz.models.marked_lgcp(
            points(), "size", mark_formula="~ kind", family="gamma", domain=GRID, step=10
        ),
        QUICK,
    ),
    "case_control": (
        lambda: lz.models.case_control(points(20, 1), points(), "~ s(size, k=5)", domain=GRID),
        QUICK,
    ),
    "integrated": (_integrated, QUICK),
    "aggregated_lgcp": (_aggregated, QUICK),
}


def _evolving():
    domain = lz.SpaceTime(GRID, "seen", "20D", lasting=True, unit="week", zone="Europe/Rome")
    changing = {
        "warm": [1, 3, 2],
        "rain": [lz.Raster(np.eye(2) * k, [10, 30], [10, 30]) for k in (1, 2, 0)],
    }
    return lz.models.lgcp(
        points(), "~ soil + rain + warm", covariates() | changing, domain=domain, step=10
    )


def _visited():
    survey = lz.Survey.lines(
        [[0, 10, 40, 10]] * 2, 8, covariates={"seen": ["2020-01-09", "2020-02-20"]}
    )
    seen = points()[np.abs(points().xy[:, 1] - 10) < 8]
    domain = lz.SpaceTime(GRID, "seen", ["2020-01", "2020-02", "2020-04"], dynamics="random_walk")
    return lz.models.thinned_lgcp(seen, survey=survey, domain=domain, step=10)


def _counted_again():
    halves = [shapely.box(x, 0, x + 20, 40) & WINDOW.geometry for x in (0, 20)]
    options = {
        "population": [[50, 60, 70], [80, 80, 80]],
        "domain": lz.SpaceTime(GRID, "t", [0, 1, 2, 5]),
    }
    return lz.models.aggregated_lgcp(halves, [[3, 0, 9], [4, 6, 20]], "~ time", **options, step=10)


def _cases_in_time():
    controls = lz.PointPattern(points().xy, WINDOW)
    return lz.models.case_control(
        points(20, 1), controls, domain=lz.SpaceTime(GRID, "seen", "week")
    )


# The models on a SpaceTime.
TIMED = {
    "evolving": (_evolving, QUICK),
    "visited": (_visited, QUICK),
    "counted_again": (_counted_again, QUICK),
    "cases_in_time": (_cases_in_time, QUICK),
}


def _districts():
    squares = [shapely.box(x, y, x + 20, y + 20) for x in (0, 20) for y in (0, 20)]
    columns = {"people": [100, 80, 150, 200], "land": ["east", "west"] * 2}
    return gpd.GeoDataFrame(columns, list("pqrs"), geometry=squares, crs=WINDOW.crs)


def _replicated():
    patterns = {"a": points(), "b": points(30, 1), "c": points(40, 2), "d": points()[:0]}
    data = pd.DataFrame({"arm": ["x", "y"] * 2}, list(patterns))
    return lz.models.lgcp(patterns, "~ arm", data=data, by="arm", domain=GRID)


def _sighted():
    survey = lz.Survey.lines([[0, 10, 40, 10]], 8)
    seen, detection = (
        points()[np.abs(points().xy[:, 1] - 10) < 8],
        lz.detection.HalfNormal("~ kind"),
    )
    return lz.models.thinned_lgcp(seen, survey=survey, detection=detection, field=False, step=10)


# What else a file may hold.
FURTHER = {
    "replicated": (_replicated, QUICK),
    "at_risk": (
        lambda: lz.models.lgcp(
            points(), "~ land + s(x, y, k=6)", _districts(), population=_districts(), domain=GRID
        ),
        QUICK,
    ),
    "suppressed": (
        lambda: lz.models.aggregated_lgcp(
            _districts(), ["9", "<5", None, "30"], population="people", field=False
        ),
        QUICK,
    ),
    "sighted": (_sighted, QUICK),
}


def quietly(model, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.LgcpzooWarning)
        return lz.fit(model, *args, seed=0, **options)


def coarsely(model, *args, **options):
    """A fit on a domain that is small or coarse on purpose. Any other warning fails the test."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.ResolutionWarning)
        return lz.fit(model, *args, seed=0, **options)


def save(fit, path):
    """Save a fit that may have a function as a covariate, and must lose nothing else."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", lz.DataWarning)
        warnings.filterwarnings("ignore", ".* has the functions wave only")
        fit.save(path, overwrite=True)


def fitted(name):
    build, options = (ZOO | TIMED | FURTHER)[name]
    return quietly(build(), **options)


def results(fit):
    """Numbers that depend on the draws, the fields, the data and the model; and its priors."""
    obs = fit.model.observation
    site = "a" if obs is not None and plots_of(obs) else None
    found = {"summary": fit.summary()[["mean", "sd"]].values}
    if isinstance(obs, lz.Locations | lz.Areas):
        found["risk"] = fit.relative_risk(cell=20)["mean"].values
    if not isinstance(obs, lz.Locations):
        found["simulation"] = fit.simulate(seed=1, site=site)[0].xy[:5]
    if obs is not None and not isinstance(obs, lz.Locations):
        found["map"] = fit.intensity(cell=20, site=site)["mean"].values
        found["count"] = fit.count(shapely.box(0, 0, 15, 15), site=site)
        given = {"wave": 0.5} if "wave" in obs.covariates else {}
        found["prediction"] = fit.predict([(3, 4)], given, site=site)["upper"].values
    numbers = {name: np.ravel(values).tolist() for name, values in found.items()}
    return numbers | {"priors": fit.model.priors}


if __name__ == "__main__":
    for name in sys.argv[2:] or ZOO | TIMED | FURTHER:
        fit, path = fitted(name), Path(sys.argv[1]) / f"{name}.nc"
        save(fit, path)
        path.with_suffix(".json").write_text(json.dumps(results(fit)) + "\n")
