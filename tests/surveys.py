"""Simulated and published surveys, for the tests."""

import warnings

import numpy as np
import pandas as pd

import lgcpzoo as lz
from tests.helpers import external


def walk(pattern, xs, half_width, probability, rng):
    """What is seen from north-south lines at `xs`, and the survey."""
    _, y0, _, y1 = pattern.window.bounds
    distance = np.abs(pattern.xy[:, :1] - xs).min(axis=1)
    seen = (distance <= half_width) & (rng.uniform(size=len(pattern)) < probability(distance))
    return pattern[seen], lz.Survey.lines([(x, y0, x, y1) for x in xs], half_width)


def half_normal(scale):
    return lambda distance: np.exp(-((distance / scale) ** 2) / 2)


def _external(name, points):
    folder = external(name)
    table = pd.read_csv(folder / points)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.DuplicatePointsWarning)
        return folder, lz.PointPattern(table, lz.Window((folder / "window.wkt").read_text()), table)


def weeds(formula, **options):
    folder, pattern = _external("weeds", "observed.csv")
    lines = pd.read_csv(folder / "lines.csv")
    survey = lz.Survey.lines(lines, 75, ids=lines["transect"])
    covariates = {"sheep": lz.Raster(**np.load(folder / "sheep.npz"))}
    marks = {
        "distance": "distance",
        "transect": "transect",
        "detection": lz.detection.HalfNormal(formula),
    }
    return lz.models.thinned_lgcp(pattern, formula, covariates, survey=survey, **marks, **options)


def dolphins(detection_formula="~ 1", **options):
    folder, pattern = _external("mexdolphin", "sightings.csv")
    segments = pd.read_csv(folder / "segments.csv")
    survey = lz.Survey.lines(segments, 8, ids=segments["segment"])
    marks = {"distance": "distance", "transect": "segment"}
    marks["detection"] = lz.detection.HalfNormal(detection_formula)
    return lz.models.thinned_lgcp(pattern, survey=survey, **marks, **options)
