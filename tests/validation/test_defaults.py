"""Whether default fits are honest on patterns that come from a far finer lattice than their own."""

import functools

import numpy as np
import pandas as pd
import pytest

import lgcpzoo as lz
from tests.models.sources.test_model import forest
from tests.validation.fine_lattice import errors, simulate, thomas
from tests.zoo import PAPERS, quietly

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore:.*filled from the nearest")]

# The western half of bei's plot, with its covariates and its density of trees.
WINDOW, COUNT = lz.Window.box(0, 0, 500, 500), 1800
SLOPES, FIELD = {"beta[elev]": 0.05, "beta[grad]": 8}, {"range": 40, "sigma": 1.4}
# The finest default cell for these patterns is several times as wide.
LATTICE = 0.625
SETS = 200


@functools.cache
def covariates():
    return lz.datasets.bei().covariates


def model(kind, seed, **options):
    effects = [(covariates()[name], SLOPES[f"beta[{name}]"]) for name in ("elev", "grad")]
    rng = np.random.default_rng(seed)
    if kind == "thomas":
        pattern = thomas(WINDOW, COUNT, 12, 8, effects, rng)
    elif kind == "two_scales":
        pattern = simulate(WINDOW, COUNT, 20, 1, effects, LATTICE, rng, broad=(200, 1.2))
    else:
        pattern = simulate(WINDOW, COUNT, *FIELD.values(), effects, LATTICE, rng)
    options |= {"domain": lz.Mesh(WINDOW)} if kind == "mesh" else {}
    return lz.models.lgcp(pattern, "~ elev + grad", covariates(), **options)


def study(kind, seed, **options):
    fit = quietly(model(kind, seed, **options), draws=500)
    truth = SLOPES | (FIELD if kind in ("grid", "mesh") else {})
    table = errors(fit, truth)[["covered", "z"]].astype(float)
    return table.assign(warned=bool(fit.warnings), sampled=fit.method != "laplace")


def summed_up(tables):
    by_variable = pd.concat(tables).groupby(level=0, sort=False)
    table = by_variable.mean().assign(spread=by_variable["z"].std())
    print(f"\n{table.round(3).to_string()}")
    return table


@pytest.mark.parametrize("kind", ["grid", "mesh", "two_scales", "thomas"])
def test_intervals_cover_the_truth(kind, two_processes):
    table = summed_up(two_processes.map(functools.partial(study, kind), range(SETS)))
    assert table["covered"].between(0.86, 0.94).all()
    assert (table["z"].abs() < 0.6).all()
    assert table["warned"].max() <= 0.05


def test_the_check_fails_on_a_field_that_is_constant_in_each_cell():
    coarse = lz.Grid(WINDOW, 11, interpolation="constant")
    fits = (quietly(model("grid", seed, domain=coarse, **PAPERS)) for seed in range(20))
    table = summed_up([errors(fit, FIELD)[["covered", "z"]].astype(float) for fit in fits])
    assert table["covered"].min() < 0.6


def gorillas():
    nests = lz.datasets.gorillas()
    return lz.models.lgcp(nests.pattern, "~ elevation + waterdist", nests.covariates)


def sparse_plots():
    seedlings, trees, _ = forest(4, seed=1, points=40)
    return lz.models.influence(seedlings, trees, cell=1, pad=8, priors={"influence_range": 2.1})


AGREEING = {f"grid_{seed}": functools.partial(model, "grid", seed) for seed in range(3)}
AGREEING |= {"gorillas": gorillas, "sparse_plots": sparse_plots}


@pytest.mark.parametrize("name", AGREEING)
def test_exact_sampling_agrees(name):
    laplace = lz.fit(AGREEING[name](), seed=0, draws=4000)
    exact = quietly(laplace.model, method="mcmc")
    ours, theirs = (
        laplace.summary(),
        exact.summary().filter(regex=r"^(range|sigma|beta.*)$", axis=0),
    )
    theirs = theirs[~theirs.index.str.contains("Intercept")]
    shifts = ((ours["mean"] - theirs["mean"]) / theirs["sd"]).dropna()
    print(f"\n{exact}\n{shifts.round(2)}")
    assert (laplace.method, exact.converged) == ("laplace", True)
    assert shifts.abs().max() < 0.15
