"""The coverage of the intervals of future counts."""

import numpy as np
import pytest
import shapely

import lgcpzoo as lz
from tests.helpers import SQUARE, scatter_counts
from tests.moving import expected_counts
from tests.zoo import quietly

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore::lgcpzoo.LgcpzooWarning")]
CORNERS = (0, 0), (50, 0), (0, 50), (50, 50)


def pattern_of(counts, rng):
    """The points of a table of counts for each period."""
    parts = [scatter_counts(own, 100 / len(own), rng) for own in counts]
    times = np.repeat(np.arange(len(parts)), list(map(len, parts))) + 0.5
    return lz.PointPattern(np.concatenate(parts), SQUARE, {"t": times})


def shares_covered(fit, region, seen):
    """The shares of some counts in the 90% interval of the count, and in that of its mean."""
    ahead = fit.series(region, ahead=len(seen), interval=0.9).isel(time=slice(-len(seen), None))
    ends = [(ahead[f"{kind}lower"], ahead[f"{kind}upper"]) for kind in ("realised_", "")]
    return [float(np.mean((lower <= seen) & (seen <= upper))) for lower, upper in ends]


def under_period_effects(rng):
    counts = rng.poisson(20 * np.exp(rng.normal(0, 0.3, (24, 1, 1))))
    domain = lz.SpaceTime(None, "t", range(21))
    model = lz.models.poisson(pattern_of(counts[:20], rng), "~ re(period)", domain=domain, step=50)
    return shares_covered(quietly(model, method="laplace"), None, counts[20:].ravel())


def under_a_field_with_clumps(rng):
    means = expected_counts(8, -4.9, 45, 0.7, 0.7, rng, side=32)
    counts = rng.poisson(means * rng.gamma(0.15, 1 / 0.15, means.shape))
    domain = lz.SpaceTime(lz.Grid(SQUARE, 12.5, 37.5), "t", range(7))
    model = lz.models.lgcp(pattern_of(counts[:6], rng), domain=domain, scales=1, step=6.25)
    fit = quietly(model, method="laplace", draws=400)
    seen = counts[6:].reshape(2, 2, 16, 2, 16).sum(axis=(2, 4)).reshape(2, 4).T
    quarters = (shapely.box(x, y, x + 50, y + 50) for x, y in CORNERS)
    return np.mean(
        [shares_covered(fit, *pair) for pair in zip(quarters, seen, strict=True)], axis=0
    )


@pytest.mark.parametrize(
    ("case", "sets"), [(under_period_effects, 100), (under_a_field_with_clumps, 60)]
)
def test_intervals_cover_future_counts(case, sets):
    realised, expected = np.mean(
        [case(np.random.default_rng(seed)) for seed in range(sets)], axis=0
    )
    print(f"\n{case.__name__}: {realised:.1%} covered; by the interval of the mean, {expected:.1%}")
    assert 0.87 <= realised <= 0.96
