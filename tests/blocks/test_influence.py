import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from scipy.spatial.distance import cdist

import lgcpzoo as lz
from tests.helpers import uniform_pattern

PLOT = lz.Window.box(0, 0, 40, 30)
HOLED = lz.Window(
    shapely.Polygon([(0, 0), (40, 3), (35, 30), (20, 18), (2, 28)], [[(10, 5), (16, 5), (14, 12)]])
)
POWERS = {"mark": "size", "mark_strength": 0.7, "mark_range": 0.4}


def cauchy(u):
    return (1 + u**2) ** -3


def setting(window, integration="cells"):
    rng = np.random.default_rng(0)
    trees = lz.PointPattern(uniform_pattern(45, window).xy, window, {"size": rng.gamma(4, 5, 45)})
    return lz.Observation(
        uniform_pattern(5, window, 1), lz.Grid(window, 1), integration=integration, step=1
    ), trees


def plain_sum(places, xy, ratios, range_, kernel):
    return kernel(cdist(places, xy) / (range_ * ratios**0.4)) @ ratios**0.7


@pytest.mark.parametrize("kernel", [None, cauchy])
@pytest.mark.parametrize("integration", ["cells", "pixels"])
def test_the_field_is_the_sum_of_the_kernels(integration, kernel, float64):
    obs, trees = setting(HOLED, integration)
    places = np.column_stack([obs.x, obs.y])
    places = np.floor(places) + 0.5 if integration == "cells" else places
    ratios = (trees.marks["size"] / trees.marks["size"].mean()).to_numpy()
    expected = plain_sum(places, trees.xy, ratios, 2.1, kernel or (lambda u: np.exp(-(u**2))))
    np.testing.assert_allclose(
        lz.influence_field(obs, trees, range=2.1, kernel=kernel, edge="none", **POWERS),
        expected,
        atol=1e-12,
    )


@pytest.mark.parametrize("powers", [{}, POWERS], ids=["unmarked", "marked"])
@pytest.mark.parametrize("integration", ["cells", "pixels"])
def test_the_two_poisson_corrections_agree(integration, powers, float64):
    obs, trees = setting(PLOT, integration)
    for range_ in (1, 2.1, 6, 20):
        closed, fft = (
            lz.influence_field(obs, trees, range=range_, edge=edge, **powers)
            for edge in ("poisson", "poisson-fft")
        )
        gap = float(jnp.abs(closed - fft).max() / closed.mean())
        print(f"range {range_}: the largest gap is {gap:.2%} of the mean")
        assert 0 < gap < 0.005


@pytest.mark.validate
@pytest.mark.parametrize(
    ("window", "kernel"),
    [(PLOT, None), (HOLED, None), (HOLED, cauchy)],
    ids=["closed", "fft", "own kernel"],
)
def test_the_correction_is_the_mean_over_unseen_trees(window, kernel, float64):
    obs, trees = setting(window)
    fields = [
        lz.influence_field(obs, trees, range=4, kernel=kernel, edge=edge, **POWERS)
        for edge in ("poisson", "none")
    ]
    rng, ratios = (
        np.random.default_rng(0),
        (trees.marks["size"] / trees.marks["size"].mean()).to_numpy(),
    )
    # Cells that the boundary cuts may have their centres outside, which the correction allows.
    places, draws = np.floor(np.column_stack([obs.x, obs.y])[::23]) + 0.5, []
    for _ in range(4000):
        xy = rng.uniform((-30, -30), (70, 60), (rng.poisson(9000 * 45 / window.area), 2))
        xy = xy[~window.contains(xy)]
        draws.append(
            plain_sum(
                places, xy, rng.choice(ratios, len(xy)), 4, kernel or (lambda u: np.exp(-(u**2)))
            )
        )
    gaps, errors = (
        np.abs(np.mean(draws, axis=0) - (fields[0] - fields[1])[::23]),
        np.std(draws, axis=0) / np.sqrt(4000),
    )
    print(
        f"the largest gap is {gaps.max() / fields[0].mean():.2%} of the mean, and the largest "
        f"error {errors.max() / fields[0].mean():.2%}"
    )
    assert (gaps < 3.5 * errors + 0.001 * fields[0].mean()).all()


def test_plus_sampling_counts_the_trees_around(float64):
    obs, trees = setting(PLOT)
    around = lz.PointPattern([(-1, 0.5)], lz.Window.box(-5, -5, 45, 35))
    assert float(lz.influence_field(obs, around, range=3, edge="plus")[0]) == pytest.approx(
        np.exp(-0.25)
    )
    with pytest.raises(lz.InputError, match="reaches beyond"):
        lz.influence_field(obs, trees, range=3, edge="plus")


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        (lz.PointPattern([(1, 1)], lz.Window.box(0, 0, 4, 3)), {}, "does not cover"),
        (lz.PointPattern([(1, 1)], PLOT, {"size": [0]}), {"mark": "size"}, "no positive size"),
        (lz.PointPattern([(1, 1)], PLOT, {"size": ["big"]}), {"mark": "size"}, "must be a size"),
        (lz.PointPattern([(1, 1)], PLOT), {"edge": "torus"}, "edge must be one of"),
        (np.zeros((1, 2)), {}, "PointPattern"),
    ],
)
def test_bad_input(sources, options, message):
    with pytest.raises(lz.InputError, match=message):
        lz.influence_field(setting(PLOT)[0], sources, range=2, **options)
