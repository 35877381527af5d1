import warnings

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import lgcpzoo as lz
from lgcpzoo.models.simulated.disturbed_ssi import summaries
from tests.helpers import long_case

PRIORS = {"mean": dist.Normal(0, 2), "rate": dist.Gamma(2.0, 1.0), "sd": 0.5}


def simulate(values, rng):
    return np.transpose([rng.normal(values["mean"], values["sd"]), rng.poisson(4 * values["rate"])])


@pytest.fixture(scope="module")
def toy():
    return lz.models.from_simulator(
        [1.5, 3], simulate, np.asarray, PRIORS, scale=[1, 0.1], batched=True
    )


@pytest.mark.parametrize("scheme", ["importance", long_case("mcmc"), "rejection"])
def test_each_scheme_finds_the_posterior_at_its_tolerance(toy, scheme):
    fit = lz.fit(toy, seed=0, scheme=scheme, simulations=100_000, tolerance=0.25, draws=4000)
    # The count must match exactly, which is conjugate; the normal must fall in an interval.
    grid = np.linspace(-3, 5, 801)
    weights = stats.norm.pdf(grid, 0, 2) * (
        stats.norm.cdf(1.75, grid, 0.5) - stats.norm.cdf(1.25, grid, 0.5)
    )
    mean = np.average(grid, weights=weights)
    table = fit.summary().loc[["mean", "rate"]]
    print(table)
    assert (abs(table["mean"] - [mean, 1]) < 3 * table["mcse_mean"] + 0.01).all()
    np.testing.assert_allclose(
        table["sd"],
        [np.sqrt(np.average((grid - mean) ** 2, weights=weights)), np.sqrt(0.2)],
        rtol=0.1,
    )
    assert float(fit.idata.sample_stats["distance"].max()) <= 0.25


def test_the_draws_do_not_depend_on_the_cores(toy, monkeypatch, capsys):
    first = lz.fit(toy, seed=0, simulations=8000, draws=300, progress=True)
    assert "abc:" in capsys.readouterr().err
    monkeypatch.setattr("lgcpzoo.engines.runtime.threads.cores", lambda: 1)
    assert lz.fit(toy, seed=0, simulations=8000, draws=300).summary().equals(first.summary())


def test_the_budget_holds_and_a_wide_tolerance_is_reported():
    calls = []

    def counted(values, rng):
        calls.append(1)
        return rng.normal(values["mean"], 0.01)

    model = lz.models.from_simulator(1.0, counted, np.asarray, {"mean": dist.Normal(0, 2)})
    with pytest.warns(lz.ApproximationWarning, match="mean still moves or narrows"):
        lz.fit(model, seed=0, scheme="rejection", simulations=2000)
    with pytest.warns(lz.LgcpzooWarning):
        assert not lz.fit(model, seed=0, scheme="mcmc", simulations=500, draws=20).converged
    assert 2400 < len(calls) <= 2500
    with pytest.raises(lz.FitError, match="the nearest was"):
        lz.fit(model, seed=0, simulations=1000, tolerance=1e-12)


def test_a_default_run_that_would_warn_begins_again_with_more(monkeypatch, tmp_path):
    monkeypatch.setattr("lgcpzoo.models.simulated.abc.engine._SIMULATIONS", 2000)
    model = lz.models.from_simulator(
        1.0,
        lambda values, rng: rng.normal(values["mean"], 0.3)[:, None],
        np.asarray,
        {"mean": dist.Normal(0, 2)},
        scale=[1],
        batched=True,
    )
    with pytest.warns(lz.ApproximationWarning, match="Raise `simulations` above 2000"):
        given = lz.fit(model, seed=0, scheme="rejection", simulations=2000)
    fit = lz.fit(model, seed=0, scheme="rejection", checkpoint=tmp_path / "run")
    assert given.diagnostics["simulations"] == 2000
    assert fit.diagnostics["simulations"] in (6000, 12000)
    assert fit.diagnostics["tolerance"] < 0.7 * given.diagnostics["tolerance"]
    assert fit.idata.posterior.sizes["draw"] == 500
    again = lz.fit(model, seed=0, scheme="rejection", checkpoint=tmp_path / "run")
    assert again.summary().equals(fit.summary())


def test_bad_input():
    with pytest.raises(lz.InputError, match="only continuous"):
        lz.models.from_simulator(1, simulate, np.asarray, {"n": dist.Poisson(3)})
    with pytest.raises(lz.InputError, match="must be finite"):
        lz.models.from_simulator(np.nan, simulate, np.asarray, PRIORS)
    with pytest.raises(lz.InputError, match="have 3 summaries"):
        lz.fit(lz.models.from_simulator([1, 2, 3], simulate, np.asarray, PRIORS), seed=0)
    with pytest.raises(lz.InputError, match="at least 10 points"):
        lz.models.disturbed_ssi(lz.datasets.cells().pattern[:3])


@pytest.fixture(scope="module")
def glands():
    return lz.simulate.disturbed_ssi(lz.Window.box(0, 0, 2592, 1944), 80, 8, 0.7, seed=0)


def test_the_summaries_are_where_g_and_f_reach_their_levels(glands):
    first, second, third = summaries(glands, np.linspace(10, 180, 100), 30)
    g = lz.stats.pair_correlation(glands, [first - 5, first, second], "translate")
    assert g[0] < 0.75
    np.testing.assert_allclose(g[1:], [0.75, 1], atol=0.005)
    assert float(lz.stats.f_function(glands, third)[0]) == pytest.approx(0.5, abs=0.015)


@pytest.mark.validate
def test_abc_recovers_the_disturbed_inhibition(glands):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.LgcpzooWarning)  # the budget is small
        fit = lz.fit(lz.models.disturbed_ssi(glands), simulations=4000, draws=200, seed=0)
    table = fit.summary()
    print(table, fit.diagnostics)
    assert (abs(table["mean"] - [80, 8, 0.7]) < 2.5 * table["sd"]).all()
    assert (table["sd"] < [5, 5, 0.08]).all()
    assert np.mean([len(one) for one in fit.simulate(20, seed=0)]) == pytest.approx(
        len(glands), rel=0.08
    )
