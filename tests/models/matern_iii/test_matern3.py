import math
import warnings

import numpy as np
import pytest
import shapely
from scipy import special, stats
from scipy.spatial.distance import cdist, pdist

import lgcpzoo as lz
from lgcpzoo.data.pattern import unchecked_pattern
from lgcpzoo.models import Matern3Process
from lgcpzoo.models.matern_iii.sampler import Sampler, State
from tests.helpers import long_case
from tests.joint import z_scores

UNIT = lz.Window.box(0, 0, 1, 1)


def one_at_a_time(intensity, radius, probability, rng):
    """The definition, as a loop. Returns the survivors' rows of x, y and time."""
    points, kept = rng.random((rng.poisson(intensity), 3)), []
    for point in points[np.argsort(points[:, 2])]:
        if all(
            math.dist(point[:2], other[:2]) >= radius or rng.random() >= probability
            for other in kept
        ):
            kept.append(point)
    return np.reshape(kept, (-1, 3))


def joint_distribution_scores(probabilistic, rounds, data_factor=1.0):
    """Geweke's test. Each parameter is log-normal, or logit-normal for the probability."""
    centres, rng = np.array([2.5, -1.3]), np.random.default_rng(0)
    priors = {
        "intensity": lambda x: -(((math.log(x) - 2.5) / 0.6) ** 2) / 2 - math.log(x),
        "radius": lambda x: -(((math.log(x) + 1.3) / 0.3) ** 2) / 2 - math.log(x),
        "probability": (lambda x: math.log(x) if x < 1 else -math.inf) if probabilistic else None,
    }
    values, rows = (*np.exp(centres), 0.7 if probabilistic else 1.0), []
    for _ in range(rounds):
        points = one_at_a_time(values[0], data_factor * values[1], values[2], rng)
        sampler, state = (
            Sampler(unchecked_pattern(points[:, :2].copy(), UNIT), priors),
            State(*values, points[:, 2]),
        )
        # The times must be right too, or the second sweep's parameters would not be.
        for _ in range(3):
            state = sampler.sweep(state, rng)[0]
        values = state[:3]
        rows.append(
            [
                *(np.log(values[:2]) - centres) / [0.6, 0.3],
                *[special.ndtri(values[2] ** 2)] * probabilistic,
            ]
        )
    scores = np.abs(z_scores(rows))
    print(f"The largest of {len(scores)} z-scores is {scores.max():.2f}")
    return scores


@pytest.mark.validate
@pytest.mark.parametrize("probabilistic", [False, True])
def test_a_sweep_preserves_the_joint_distribution(probabilistic):
    assert joint_distribution_scores(probabilistic, 5000).max() < 3.5


@pytest.mark.validate
def test_that_test_fails_for_a_wrong_radius():
    assert joint_distribution_scores(False, 1000, data_factor=1.15).max() > 5


@pytest.mark.validate
@pytest.mark.parametrize("probability", [1, 0.6])
def test_simulation_follows_the_definition(probability):
    process, rng = (
        Matern3Process(intensity=40, radius=0.15, probability=probability),
        np.random.default_rng(0),
    )
    ours, plain, deleted = [], [], []
    for _ in range(400):
        observed, thinned = process.realise(UNIT, seed=rng)
        other, again = (
            one_at_a_time(40, 0.15, probability, rng),
            process.draw_thinned(observed, seed=rng),
        )
        ours.append(
            [len(observed), observed.marks["time"].mean(), np.sum(pdist(observed.xy) < 0.2)]
        )
        plain.append([len(other), other[:, 2].mean(), np.sum(pdist(other[:, :2]) < 0.2)])
        deleted.append(
            [len(thinned) - len(again), thinned.marks["time"].sum() - again.marks["time"].sum()]
        )
        assert probability < 1 or pdist(observed.xy).min() >= 0.15
    assert stats.ttest_ind(ours, plain).pvalue.min() > 0.001
    assert stats.ttest_1samp(deleted, 0).pvalue.min() > 0.001


def test_the_hard_cores_density_matches_exact_areas():
    process = Matern3Process(intensity=30, radius=0.15)
    observed = process.simulate(UNIT, seed=0)
    times, discs = (
        observed.marks["time"].to_numpy(),
        shapely.buffer(shapely.points(observed.xy), 0.15, quad_segs=128),
    )
    covered = [
        shapely.union_all(discs[: k + 1]).intersection(UNIT.geometry).area
        for k in range(len(discs))
    ]
    free = 1 - np.diff(times, append=1) @ covered
    expected = len(observed) * np.log(30) - 30 * free - math.lgamma(len(observed) + 1)
    assert process.log_density(observed) == pytest.approx(expected, abs=0.02)
    assert Matern3Process(intensity=30, radius=0.3).log_density(observed) == -np.inf


def test_the_densities_differ_by_that_of_the_thinned_points():
    def kernel(gaps):
        return np.exp(-((gaps / 0.1) ** 2)) * (gaps < 0.3)

    process = Matern3Process(intensity=30, radius=0.3, probability=kernel)
    observed, thinned = process.realise(UNIT, seed=0)

    def shadow(xy, times):
        return 1 - np.prod(
            1
            - kernel(cdist(xy, observed.xy)) * (times[:, None] > observed.marks["time"].to_numpy()),
            axis=1,
        )

    trials = stats.qmc.Sobol(3, rng=0).random(2**17)
    poisson = np.log(30 * shadow(thinned.xy, thinned.marks["time"].to_numpy())).sum() - math.lgamma(
        len(thinned) + 1
    )
    poisson -= 30 * shadow(trials[:, :2], trials[:, 2]).mean()
    assert process.log_joint_density(observed, thinned) - process.log_density(
        observed
    ) == pytest.approx(poisson, abs=0.02)


def short_fit(model, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.ConvergenceWarning)
        return lz.fit(
            model, **{"seed": 0, "chains": 2, "draws": 200, "warmup": 60, "thin": 5, **options}
        )


@pytest.mark.parametrize("probability", [long_case(1.0), 0.8])
def test_a_fit_recovers_the_parameters(probability):
    truth = {"intensity": 300, "radius": 0.05, "probability": probability}
    pattern = Matern3Process(**truth).simulate(UNIT, seed=1)
    fit = short_fit(lz.models.matern3(pattern, probabilistic=probability < 1))
    table = fit.summary()
    assert (abs(table["mean"] - [truth[name] for name in table.index]) < 3.5 * table["sd"]).all()
    assert (table["sd"] < 0.2 * table["mean"]).all()
    assert set(fit.idata.posterior) == set(table.index) == set(fit.priors)
    assert lz.checks.posterior_predictive(fit, simulations=39, seed=0).p_value > 0.05
    with pytest.raises(lz.InputError, match="no intensity surface"):
        fit.intensity()


@pytest.mark.parametrize("count", [0, 1])
def test_tiny_patterns_fit(count):
    fit = short_fit(lz.models.matern3(lz.PointPattern(np.full((count, 2), 0.5), UNIT)), draws=50)
    assert (fit.summary()["sd"] > 0).all()
    assert "NOT CONVERGED" in repr(fit)


def test_bad_input():
    with pytest.warns(lz.DuplicatePointsWarning):
        twice = lz.PointPattern([(0.5, 0.5)] * 2, UNIT)
    with pytest.raises(lz.InputError, match="repeat an earlier.*probabilistic=True"):
        lz.models.matern3(twice)
    cells = lz.datasets.cells().pattern
    with pytest.raises(lz.InputError, match="0.08363 apart"):
        lz.fit(lz.models.matern3(cells, priors={"radius": 0.1}), seed=0)
    with pytest.raises(lz.InputError, match="'auto', 'augmented'"):
        lz.fit(lz.models.matern3(cells), method="laplace", seed=0)
    with pytest.raises(lz.InputError, match="no likelihood that NumPyro"):
        lz.models.matern3(cells)()
    with pytest.raises(lz.InputError, match="mark 'time'"):
        Matern3Process(intensity=1, radius=1).log_density(cells)
