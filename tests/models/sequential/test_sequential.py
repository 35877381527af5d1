import warnings

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import shapely
from numpyro import handlers
from scipy import special, stats
from scipy.spatial.distance import cdist

import lgcpzoo as lz
from lgcpzoo.engines.common.target import Target, probe
from lgcpzoo.engines.tracing.trace import trace_model
from lgcpzoo.models import SequentialProcess
from lgcpzoo.models.base.model import family_of
from lgcpzoo.models.sequential.softcore_integrals import TOLERANCE
from tests.helpers import SQUARE, external, reference

HOLED = lz.Window(shapely.Polygon([(0, 0), (100, 10), (60, 90)], [[(45, 20), (70, 25), (55, 45)]]))
PROCESSES = {
    "soft": SequentialProcess.softcore(9, 0.4),
    "noisy": SequentialProcess.softcore(9, 0.2, 0.3),
    "hard": SequentialProcess.hardcore(9, 0.1),
    "own": SequentialProcess(lambda d: jnp.exp(-d / 10), lambda most: jnp.log(most), "max"),
}
PLAIN = {
    "soft": lambda gaps: np.exp(-np.sum((9 / gaps) ** 5, axis=1)),
    "noisy": lambda gaps: np.exp(-np.sum((9 / gaps) ** 10, axis=1)),
    "hard": lambda gaps: np.where(gaps.min(axis=1) < 9, 0.1, 0.9),
    "own": lambda gaps: np.exp(-gaps.min(axis=1) / 10),
}


def spread(count):
    """Places spread evenly over the box of HOLED."""
    return stats.qmc.Sobol(2, rng=0).random(count) * (100, 90)


@pytest.fixture(scope="module")
def glands():
    return lz.datasets.sweat_glands(external("sweat"))


def test_the_published_files_are_read(glands, tmp_path):
    assert sum(len(one.pattern) for one in glands.values()) == 5066
    assert len(glands) == 15
    assert glands[97].pattern.window.bounds == (1, 1, 1700, 1944)
    assert glands[96].pattern.marks["group"][0] == "Controls"
    with pytest.raises(lz.InputError, match="no .*glands.csv"):
        lz.datasets.sweat_glands(tmp_path)


@pytest.mark.validate
@pytest.mark.parametrize("subject", [205, 42, 50, 96, 20, 71])
def test_likelihoods_and_estimates_match_the_reference(glands, subject):
    pattern, known = (
        glands[subject].pattern,
        reference("softcore")["subjects"][str(subject)]["window_1"],
    )
    errors = [
        SequentialProcess.softcore(row["R"], row["kappa"], row["theta"])
        .log_densities(pattern)
        .sum()
        / row["loglik"]
        - 1
        for row in known["loglik"]
    ]
    assert np.abs(errors).max() < 1e-6
    for noise, row in ((False, known["mle_without_noise"]), (True, known["mle_with_noise"])):
        fit = lz.fit(lz.models.softcore(pattern, noise=noise), method="mle", seed=0)
        expected = [row["R"], row["kappa"], row["theta"]][: 2 + noise]
        print(np.abs(errors).max(), (fit.summary()["mean"] / expected - 1).abs().max())
        np.testing.assert_allclose(fit.summary()["mean"], expected, rtol=0.005)
        assert fit.diagnostics["log_likelihood"] == pytest.approx(row["loglik"], rel=1e-6)
    assert (fit.summary().loc["noise", "mean"] == 0) == (subject in (42, 50, 71))


@pytest.mark.parametrize("name", PROCESSES)
def test_arrival_densities_integrate_to_one(name):
    process = PROCESSES[name]
    pattern, trials = process.simulate(HOLED, 12, seed=np.random.default_rng(0)), spread(2**16)
    for count in (0, 1, 11):
        assert 9000 * process.next_density(pattern[:count], trials).mean() == pytest.approx(
            1, abs=0.003
        )
    assert process.log_densities(pattern)[-1] == pytest.approx(
        np.log(process.next_density(pattern[:11], pattern.xy[11:])[0])
    )


@pytest.mark.validate
@pytest.mark.parametrize("name", PROCESSES)
def test_arrival_densities_are_those_simulated(name):
    """The last point's distance from the others, as a rank among those that its density gives."""
    process, rng, trials = PROCESSES[name], np.random.default_rng(0), spread(4096)
    ranks, trials = [], trials[HOLED.contains(trials)]
    patterns = [process.simulate(HOLED, 12, seed=rng) for _ in range(301)]
    for pattern in patterns[1:]:  # the first is that of the test above
        *earlier, last = pattern.xy
        weights = PLAIN[name](cdist(trials, earlier))
        weights = (1 - process.noise) * weights / weights.sum() + process.noise / len(trials)
        ranks.append(weights @ (cdist(trials, earlier).min(axis=1) < cdist([last], earlier).min()))
    assert stats.kstest(ranks, "uniform").pvalue > 0.005


@pytest.fixture(scope="module")
def noisy():
    return SequentialProcess.softcore(6, 0.25, 0.15).simulate(SQUARE, 130, seed=0)


@pytest.fixture(scope="module")
def noisy_fit(noisy):
    return lz.fit(
        lz.models.softcore(noisy, noise=True, across=60),
        seed=0,
        chains=2,
        draws=1000,
        target_accept=0.99,
    )


def test_the_series_gives_the_exact_density_inside_its_box_and_outside(noisy, float64):
    model = lz.models.softcore(noisy, noise=True, across=60)
    fast = family_of(model).trace(model, ())
    assert fast.diagnostics["interpolation_error"] < TOLERANCE
    for shift, tolerance in ((0.05, TOLERANCE), (-2.5, 1e-8)):
        ours, exact = (
            probe.host(Target.of(own), fast.start + shift, np.ones(3))
            for own in (fast, trace_model(model, ()))
        )
        assert abs(ours[0] - exact[0]) < tolerance
        np.testing.assert_allclose(ours[1:], exact[1:], rtol=10 * tolerance)


@pytest.mark.validate
def test_the_posterior_is_that_of_a_grid_in_plain_numpy(noisy, noisy_fit):
    nodes = np.stack(np.meshgrid(*[(np.arange(60) + 0.5) / 0.6] * 2), axis=-1).reshape(-1, 2)
    to_nodes, among = (
        cdist(noisy.xy[:-1], nodes),
        np.where(np.tri(130, k=-1), cdist(noisy.xy, noisy.xy), np.inf)[1:],
    )
    grids = np.linspace(4.8, 7.2, 49), np.linspace(0.01, 0.59, 30), np.linspace(0.005, 0.45, 30)
    table = np.zeros([len(own) for own in grids])
    for j, power in enumerate(2 / grids[1]):
        sums, own = np.cumsum(to_nodes**-power, axis=0), np.sum(among**-power, axis=1)
        for i, radius in enumerate(grids[0]):
            with np.errstate(over="ignore"):
                ratios = np.exp(-(radius**power) * own) / np.exp(-(radius**power) * sums).mean(
                    axis=1
                )
            table[i, j] = np.log(np.outer(1 - grids[2], ratios) + grids[2][:, None]).sum(
                axis=1
            ) + stats.gamma.logpdf(radius, 3, scale=20 / 130**0.5)
    table += stats.beta.logpdf(grids[1], 2, 2)[:, None]
    weights, summary = special.softmax(table), noisy_fit.summary()
    for values, (_, row) in zip(
        np.meshgrid(*grids, indexing="ij"), summary.iterrows(), strict=True
    ):
        mean = np.sum(weights * values)
        assert abs(row["mean"] - mean) < 0.12 * row["sd"]
        assert row["sd"] == pytest.approx(np.sqrt(np.sum(weights * (values - mean) ** 2)), rel=0.1)


@pytest.mark.validate
def test_noise_is_told_from_the_rest_and_can_be_left_out(noisy, noisy_fit):
    chances, truth = noisy_fit.noise_probability(), noisy.marks["noise"].to_numpy()
    assert chances.mean() == pytest.approx(noisy_fit.summary().loc["noise", "mean"], abs=0.015)
    assert truth[chances > 0.95].mean() > 0.9
    assert (chances > 0.95).sum() >= 4
    shares = [
        np.mean([one.marks["noise"].mean() for one in noisy_fit.simulate(20, seed=0, noise=noise)])
        for noise in (True, False)
    ]
    assert shares == [pytest.approx(chances.mean(), abs=0.04), 0]


@pytest.mark.validate
def test_arviz_compares_the_variants(noisy, noisy_fit):
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore"
        )  # short runs, and close pairs that the plain model cannot bear
        plain = lz.fit(
            lz.models.softcore(noisy, across=60),
            method="ram",
            seed=0,
            chains=2,
            draws=200,
            warmup=20,
        )
        assert az.compare({"plain": plain.idata, "noise": noisy_fit.idata}).index[0] == "noise"
    assert noisy_fit.idata.log_likelihood["points"].sizes["arrival"] == 130
    with pytest.raises(lz.InputError, match="az.compare"):
        lz.compare({"plain": plain, "noise": noisy_fit}, seed=0)


def test_the_order_can_come_from_a_mark():
    noisy = SequentialProcess.softcore(6, 0.4, 0.15).simulate(SQUARE, 130, seed=1)
    rows = np.random.default_rng(0).permutation(130)
    shuffled = lz.PointPattern(noisy.xy[rows], SQUARE, {"age": -rows})
    first = lz.fit(lz.models.softcore(noisy, noise=True, across=60), method="mle", seed=0)
    second = lz.fit(
        lz.models.softcore(shuffled, noise=True, across=60, order="age", descending=True),
        method="mle",
        seed=0,
    )
    np.testing.assert_allclose(second.noise_probability(), first.noise_probability()[rows])
    with pytest.warns(lz.DataWarning, match="tie"):
        lz.models.softcore(noisy, order="noise")


@pytest.mark.validate
def test_the_hard_core_has_the_general_likelihood_and_is_recovered(float64):
    process = SequentialProcess.hardcore(6, 0.1)
    pattern = process.simulate(HOLED, 70, seed=0)
    model = lz.models.sequential_hardcore(pattern, across=60)
    trace = handlers.trace(
        handlers.substitute(model, {"radius": 6.0, "near_weight": 0.1})
    ).get_trace()
    np.testing.assert_allclose(
        trace["points"]["fn"].log_factor, process.log_densities(pattern, across=60)
    )
    best = lz.fit(model, method="mle", seed=0)
    assert best.diagnostics["log_likelihood"] >= process.log_densities(pattern, across=60).sum()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.ConvergenceWarning)
        fit = lz.fit(model, method="mcmc", seed=0, chains=2, draws=300, warmup=60)
    table = fit.summary()
    assert fit.method == "ram"
    assert (abs(table["mean"] - [6, 0.1]) < 3 * table["sd"]).all()
    assert (table["sd"] < [0.5, 0.05]).all()


@pytest.mark.validate
def test_a_users_own_sequential_model(noisy):
    def mine():
        reach = numpyro.sample("reach", dist.LogNormal(1, 1))
        SequentialProcess(lambda d: jnp.exp(-((d / reach) ** 2)), lambda total: -3 * total).observe(
            "points", noisy, across=30
        )

    fit = lz.fit(mine, method="mle", seed=0)
    assert 2 < fit.summary().loc["reach", "lower"] < fit.summary().loc["reach", "upper"] < 6
    assert fit.idata.log_likelihood["points"].shape == (1, 1000, 130)


def test_a_kernel_that_is_infinite_at_zero_has_a_gradient(noisy, float64):
    def value(reach):
        process = SequentialProcess(lambda d: (reach / d) ** 2, jnp.negative)
        return (
            handlers.trace(process.observe)
            .get_trace("y", noisy[:20], across=20)["y"]["fn"]
            .log_factor.sum()
        )

    assert float(jax.grad(value)(2.0)) == pytest.approx(
        float(value(2.0001) - value(1.9999)) / 2e-4, rel=1e-5
    )


def test_a_packed_pattern_says_that_its_last_gaps_are_unresolved():
    with pytest.warns(lz.ResolutionWarning, match="gaps that hold no node"):
        fit = lz.fit(
            lz.models.sequential_hardcore(lz.simulate.ssi(SQUARE, 10, seed=0), across=30),
            method="mle",
            seed=0,
        )
    assert fit.summary().loc["radius", "mean"] == pytest.approx(10, rel=0.02)


@pytest.mark.validate
@pytest.mark.parametrize("count", [0, 1])
def test_with_one_point_or_none_the_posterior_is_the_prior(noisy, count):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.ConvergenceWarning)
        fit = lz.fit(
            lz.models.softcore(noisy[:count], across=10),
            method="ram",
            seed=0,
            chains=1,
            draws=300,
            warmup=20,
        )
    assert fit.summary().loc["softness", "mean"] == pytest.approx(0.5, abs=0.08)


def test_bad_input(noisy):
    with pytest.raises(lz.InputError, match="repeat an earlier.*noise=True"):
        lz.models.softcore(noisy[[0, 0, 1]])
    with pytest.raises(lz.InputError, match="To fix it"):
        lz.models.softcore(noisy, noise=0.1)
    with pytest.raises(lz.InputError, match="sorted by its letters"):
        lz.models.softcore(lz.PointPattern(noisy.xy[:2], SQUARE, {"t": ["10", "9"]}), order="t")
    with pytest.raises(lz.InputError, match="no room for point"):
        SequentialProcess.hardcore(60).simulate(SQUARE, 20, seed=0)
    with pytest.raises(lz.InputError, match="must not exceed 0"):
        SequentialProcess(jax.nn.sigmoid, jnp.positive).simulate(SQUARE, 5, seed=0)
    with pytest.warns(lz.ConvergenceWarning, match="no clear maximum.*softness of 0.02"):
        lz.fit(lz.models.softcore(noisy, noise=True, across=60), method="mle", seed=0)
    fixed = {"radius": 6, "softness": 0.3}
    with pytest.warns(lz.ResolutionWarning, match="Raise `across`"):
        lz.fit(lz.models.softcore(noisy, noise=True, across=12, priors=fixed), method="mle", seed=0)


@pytest.mark.parametrize("builder", [lz.models.softcore, lz.models.sequential_hardcore])
def test_rows_that_are_sorted_by_a_coordinate_are_no_order_of_arrival(builder):
    pattern = lz.simulate.ssi(lz.Window.box(0, 0, 100, 100), 10, seed=0)[:40]
    builder(pattern, across=20)
    for axis, rows in (("x", np.argsort(pattern.xy[:, 0])), ("y", np.argsort(-pattern.xy[:, 1]))):
        sheet = lz.PointPattern(pattern.xy[rows], pattern.window, {"time": rows})
        with pytest.warns(lz.DataWarning, match=f"sorted by {axis}.*`order`"):
            builder(sheet, across=20)
        builder(sheet, order="time", across=20)
