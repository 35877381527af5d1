"""Whether default fits are honest on patterns that come from a far finer lattice than their own."""

import re

import numpy as np
import pandas as pd
import pytest

import lgcpzoo as lz
from tests.helpers import assert_agree
from tests.validation.fine_lattice import errors, simulate
from tests.zoo import quietly

pytestmark = pytest.mark.validate

TRUTH = {"range": 40, "sigma": 1.4, "beta[elev]": 0.05, "beta[grad]": 8}
# The finest default cell for these patterns is 5.5 m.
LATTICE = 0.625


def model(bei, seed, **options):
    """On a pattern like bei's own."""
    effects = [(bei.covariates[name], TRUTH[f"beta[{name}]"]) for name in ("elev", "grad")]
    rng, window = np.random.default_rng(seed), bei.pattern.window
    pattern = simulate(window, 3600, TRUTH["range"], TRUTH["sigma"], effects, LATTICE, rng)
    return lz.models.lgcp(pattern, "~ elev + grad", bei.covariates, **options)


def honest(bei, sets, **options):
    """For each variable, whether its intervals cover as they should, and its mean is unbiased."""
    tables, cells = [], []
    for seed in range(sets):
        fit = quietly(model(bei, seed, **options))
        warned = any("too coarse" in message for message in fit.warnings)
        clumps = any("clump" in message for message in fit.warnings)
        found = {"coarse": warned, "clumps": clumps, "warned": bool(fit.warnings)}
        tables.append(errors(fit, TRUTH).assign(**found))
        cells.append(round(fit.model.observation.domain.resolution, 1))
        assert cells[-1] >= 8 * LATTICE
    table = pd.concat(tables).groupby(level=0, sort=False).mean().drop(columns=["lower", "upper"])
    print(f"\n{options}\n{table.round(3).to_string()}\n{pd.Series(cells).value_counts().to_dict()}")
    assert table["clumps"].max() <= 0.1
    return pd.DataFrame(
        {"covers": table["covered"].between(0.8, 0.98), "unbiased": table["z"].abs() < 0.6}
    )


def test_every_default(bei):
    assert honest(bei, 60).all(axis=None)


@pytest.fixture(scope="module")
def on_a_mesh(bei):
    return honest(bei, 60, domain=lz.Mesh(bei.pattern.window))


def test_a_mesh(on_a_mesh):
    assert on_a_mesh["covers"].all()
    assert on_a_mesh["unbiased"].drop("range").all()


@pytest.mark.xfail(
    reason="the triangles and Laplace both lengthen it; see docs/accuracy.md", strict=True
)
def test_the_range_on_a_mesh_is_unbiased(on_a_mesh):
    assert on_a_mesh.loc["range", "unbiased"]


def test_the_check_fails_on_a_field_that_is_constant_in_each_cell(bei):
    window = bei.pattern.window
    former = {
        "domain": lz.Grid(window, interpolation="constant"),
        "priors": {"range": lz.priors.PCRange(window.size / 20, 0.05)},
    }
    assert not honest(bei, 20, **former).loc[["range", "sigma"]].any(axis=None)


@pytest.mark.parametrize("seed", range(5))
def test_exact_sampling_agrees(bei, seed):
    laplace = quietly(model(bei, seed))
    exact = quietly(laplace.model, method="mcmc", chains=2, warmup=150, draws=300)
    table = exact.summary()
    print(f"\nR-hat {table['r_hat'].max():.3f}, ESS {table['ess_bulk'].min():.0f}")
    print(errors(exact, TRUTH)["z"].round(2).to_dict())
    assert table["r_hat"].max() < 1.05
    report = assert_agree(laplace, exact, shift=0.75, ratio=0.3)
    assert (report["shift"].drop(["range", "sigma"]).abs() < 0.3).all()


@pytest.fixture(scope="module")
def noise_on_clmfires():
    """The summaries of 400 covariates of pure noise, fitted 20 at a time with a nugget."""
    pattern, tables = lz.datasets.clmfires().pattern, []
    for first in range(0, 400, 20):
        noise = {
            f"n{k}": lz.simulate.gaussian_field(pattern.window, range=12, sigma=1, cell=4, seed=k)
            for k in range(first, first + 20)
        }
        fit = quietly(lz.models.lgcp(pattern, f"~ {' + '.join(noise)}", noise, nugget=True))
        tables.append(fit.summary().loc[[f"beta[{name}]" for name in noise]])
    return pd.concat(tables)


def test_a_nugget_makes_intervals_on_clmfires_nearly_wide_enough(noise_on_clmfires):
    spread = np.sqrt(np.mean((noise_on_clmfires["mean"] / noise_on_clmfires["sd"]) ** 2))
    print(f"\nThe root mean square of z is {spread:.2f}.")
    assert spread < 1.3


@pytest.mark.xfail(reason="the fires also cluster over a few pixels; see docs/accuracy.md")
def test_noise_is_not_significant_on_clmfires_with_a_nugget(noise_on_clmfires):
    significant = (noise_on_clmfires["lower"] > 0) | (noise_on_clmfires["upper"] < 0)
    counts = significant.to_numpy().reshape(-1, 100).sum(axis=1)
    print(f"\nOf each 100, these are significant: {counts}")
    assert counts.mean() <= 10


def test_clmfires_warns_without_a_nugget():
    with pytest.warns(lz.LgcpzooWarning) as given:
        fit = lz.fit(lz.models.lgcp(lz.datasets.clmfires().pattern), seed=0)
    print(fit, fit.diagnostics["dispersion"])
    assert any(re.search("clump.*nugget=True", str(one.message)) for one in given)
