"""Tiny instances of models with a field, with their domain, quadrature and priors left alone.

`python -m tests.zoo_defaults FOLDER` saves them all. Those in tests/saved/*_defaults were made so,
and stand for users' files: never make them again.
"""

import json
import sys
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist

import lgcpzoo as lz
from tests import zoo

QUICK = {"method": "laplace", "draws": 10}
SHORT = {"chains": 2, "warmup": 20, "draws": 4}
SURVEY = lz.Survey.lines([[0, 10, 40, 10], [5, 15, 25, 35]], 4)


def clustered():
    return lz.simulate.lgcp(zoo.WINDOW, 0.2, range=3, sigma=1.2, seed=0)


def seen():
    pattern = clustered()
    return pattern[np.abs(pattern.xy[:, 1] - 10) < 1.5]


def own(obs):
    level = numpyro.sample("level", dist.Normal(-2, 2))
    detection = lz.detection.HalfNormal()(obs)
    u = lz.matern_field("u", obs, range=8, sigma=1)
    lz.observe("points", obs, level + u, log_detection=detection)


def own_observation():
    return lz.Observation(seen(), lz.Grid(zoo.WINDOW), survey=SURVEY)


ZOO = {
    "lgcp": (lambda: lz.models.lgcp(clustered(), "~ soil", zoo.covariates()), QUICK),
    "thinned_lgcp": (
        lambda: lz.models.thinned_lgcp(seen(), survey=SURVEY, detection=lz.detection.HalfNormal()),
        QUICK,
    ),
    "influence": (
        lambda: lz.models.influence(clustered(), zoo.points(5, 2), integration="pixels"),
        QUICK,
    ),
    "sigmoidal": (lambda: lz.models.sigmoidal(zoo.points(), types="kind"), SHORT),
    "multitype_lgcp": (
        lambda: lz.models.multitype_lgcp(zoo.points(), "~ soil", zoo.covariates(), types="kind"),
        SHORT,
    ),
}


def own_results(fit):
    maps = fit.intensity(cell=20)["mean"].values
    return {"map": maps.ravel().tolist(), "count": fit.count().tolist()}


if __name__ == "__main__":
    for name, (build, options) in ZOO.items():
        fit, path = zoo.quietly(build(), **options), Path(sys.argv[1]) / f"{name}.nc"
        zoo.save(fit, path)
        path.with_suffix(".json").write_text(json.dumps(zoo.results(fit)) + "\n")
    fit, path = lz.fit(own, own_observation(), seed=0, **QUICK), Path(sys.argv[1]) / "own.nc"
    fit.save(path)
    path.with_suffix(".json").write_text(json.dumps(own_results(fit)) + "\n")
