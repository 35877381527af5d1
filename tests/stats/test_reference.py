"""Every summary function against exact recomputations of spatstat's estimators."""

import functools

import numpy as np
import pytest

import lgcpzoo as lz
from tests.helpers import reference

CORRECTIONS = {
    "border": "border",
    "trans": "translate",
    "iso": "isotropic",
    "km": "km",
    "rs": "border",
}
each_data_set = pytest.mark.parametrize("name", ["cells", "bei", "gorillas", "lansing"])


@functools.cache
def load(name):
    return getattr(lz.datasets, name)().pattern, reference(f"summaries_{name}")


def species(name):
    pattern = load("lansing")[0]
    return pattern[pattern.marks["species"] == name]


def assert_matches(function, pattern, r, exact, factor=1, **options):
    for key, values in exact.items():
        found = function(pattern, r, CORRECTIONS[key], **options).values[1:]
        expected = factor * np.array(values[1:], dtype=float)
        print(
            function.__name__, key, np.nanmax(np.abs(found - expected) / np.maximum(expected, 1e-6))
        )
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


@each_data_set
def test_k_and_l(name):
    pattern, values = load(name)
    r, exact = values["K"]["r"], values["K"]["exact"]
    assert_matches(lz.stats.k_function, pattern, r, exact)
    assert_matches(
        lz.stats.l_function, pattern, r, {"iso": np.sqrt(np.divide(exact["iso"], np.pi))}
    )


@each_data_set
def test_inhomogeneous_k(name):
    pattern, values = (
        species("maple") if name == "lansing" else load(name)[0],
        load(name)[1]["Kinhom"],
    )
    arguments = lz.stats.k_function, pattern, values["r"], values["exact"]
    assert_matches(*arguments, intensity=values["lambda_at_points"])
    assert_matches(
        *arguments, values["renorm_factor"], intensity=values["lambda_at_points"], renormalise=True
    )


@each_data_set
@pytest.mark.parametrize("divisor", ["r", "d"])
def test_pair_correlation(name, divisor):
    pattern, values = load(name)[0], load(name)[1]["pcf"]
    exact = values[f"divisor_{divisor}"]["exact"]
    assert_matches(lz.stats.pair_correlation, pattern, values["r"], exact, divisor=divisor)


@each_data_set
def test_g_and_f(name):
    pattern, values = load(name)
    assert_matches(lz.stats.g_function, pattern, values["G"]["r"], values["G"]["exact"])
    empty = values["F"]
    assert_matches(lz.stats.f_function, pattern, empty["r"], empty["exact"], step=empty["eps"])


def test_cross_type():
    maple, hickory, values = species("maple"), species("hickory"), load("lansing")[1]
    k, g = values["Kcross"], values["pcfcross"]
    assert_matches(lz.stats.k_function, maple, k["r"], k["exact"], other=hickory)
    for divisor in "rd":
        exact = g[f"divisor_{divisor}"]["exact"]
        assert_matches(
            lz.stats.pair_correlation, maple, g["r"], exact, other=hickory, divisor=divisor
        )
