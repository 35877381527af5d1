"""A run whose length or acceptance rate is left open mends itself, and one that is not does not."""

import signal

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import lgcpzoo as lz
from lgcpzoo.engines.draws import convergence, record
from lgcpzoo.engines.runtime.progress import Progress
from lgcpzoo.results.results import posterior_of
from tests import zoo
from tests.helpers import long_case
from tests.zoo import PAPERS, quietly

# With light tails no chain sticks by chance.
LIGHT = {"range": dist.LogNormal(3, 0.3), "sigma": dist.LogNormal(-1, 0.3)}
RUNS = {
    "mcmc": (
        lambda: lz.models.lgcp(
            zoo.points(), domain=zoo.GRID, integration="cells", priors=LIGHT, **PAPERS
        ),
        {"target_accept": 0.8},  # or a late divergence would begin the draws again
    ),
    "ram": (lambda: lz.models.poisson(zoo.points(), step=20), {"thin": 5}),
}
# ArviZ caps the ESS of n draws at n log10(n), so no chain has this many in its first 1,000.
# Both samplers have over twice as many by the end of their budget.
NEEDED = 3001


@pytest.fixture
def demanding(monkeypatch):
    monkeypatch.setattr(convergence, "MIN_ESS", NEEDED)
    monkeypatch.setattr(record, "_MAX_KEPT", 300)


@pytest.mark.parametrize("method", ["mcmc", long_case("ram")])
def test_a_run_goes_on_and_can_be_resumed_there(method, demanding, monkeypatch, tmp_path):
    build, options = RUNS[method]
    options = options | {"method": method, "chains": 1}
    short, whole = quietly(build(), **options, draws=1000), quietly(build(), **options)
    assert not short.converged
    assert whole.summary()["ess_bulk"].min() >= NEEDED
    np.testing.assert_array_equal(whole.count()[:1000], short.count())
    kept = posterior_of(whole).record.kept
    assert len(kept) == 300
    assert np.diff([0, *kept, len(whole.count())]).max() < 3 * len(whole.count()) / 300
    np.testing.assert_allclose(whole.count(zoo.WINDOW), whole.count()[kept], rtol=1e-5)

    def press_once_longer(progress, state, save=Progress.save, **more):
        if state()["length"] > 1000 and not progress.interrupted:
            signal.raise_signal(signal.SIGINT)
        save(progress, state, **more)

    with monkeypatch.context() as patch:
        patch.setattr(Progress, "save", press_once_longer)
        assert quietly(build(), **options, checkpoint=tmp_path / "run").diagnostics["interrupted"]
    resumed = quietly(build(), **options, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.count(zoo.WINDOW), whole.count(zoo.WINDOW))


@pytest.mark.parametrize(
    ("needed", "draws"), [(3000, 3000), (10**6, 1000)], ids=["budget", "hopeless"]
)
def test_a_run_that_cannot_converge_stops_and_says_so(needed, draws, monkeypatch):
    monkeypatch.setattr(convergence, "MIN_ESS", needed)
    monkeypatch.setattr(convergence, "BUDGET", 3)
    with pytest.warns(lz.ConvergenceWarning, match=f"Raise `draws` above {draws}"):
        lz.fit(RUNS["ram"][0](), method="ram", thin=5, chains=1, seed=0)


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::lgcpzoo.ConvergenceWarning")
def test_divergences_raise_the_acceptance_rate():
    obs = lz.Observation(zoo.points(), step=20)

    def funnel():
        width = numpyro.sample("width", dist.Normal(0, 0.9))
        numpyro.sample("within", dist.Normal(0, jnp.exp(width)).expand([3]))
        lz.observe("points", obs, -3.2)

    def runs(**options):
        return [lz.fit(funnel, draws=3000, chains=2, seed=seed, **options) for seed in range(4)]

    fixed, free = runs(target_accept=0.8), runs()
    # A funnel diverges now and then at any step size, and in bursts, so the runs are pooled.
    before, after = ([fit.diagnostics["divergences"] for fit in fits] for fits in (fixed, free))
    assert sum(before) > 10 * sum(max(count, 1) for count in after)
    assert {fit.diagnostics["target_accept"] for fit in fixed} == {0.8}
    rates = [fit.diagnostics["target_accept"] for fit in free]
    assert max(rates) == 0.99
    assert all(rate == 0.99 or count == 0 for rate, count in zip(rates, after, strict=True))
    assert {fit.idata.posterior.sizes["draw"] for fit in free} == {3000}
