import numpy as np
import numpyro.distributions as dist
import pytest
import shapely

import lgcpzoo as lz
from lgcpzoo.models.base.model import parts_of
from lgcpzoo.models.common import default_domain
from lgcpzoo.models.common.first_range import Scales, first_range
from tests.helpers import SQUARE, uniform_pattern
from tests.validation.fine_lattice import simulate
from tests.zoo import PAPERS


def clustered(range_, count=1500, seed=0, window=SQUARE):
    return simulate(window, count, range_, 1.0, [], 0.25, np.random.default_rng(seed))


def domain_of(pattern, **options):
    return lz.models.lgcp(pattern, **options).observation.domain


@pytest.mark.parametrize("range_", [1.5, 5, 15])
def test_the_first_estimate_is_within_a_factor_of_two(range_):
    found = [first_range(clustered(range_, seed=seed), 1).range for seed in range(5)]
    assert np.abs(np.log2(np.array(found) / range_)).max() <= 1


def test_it_finds_nothing_in_random_points_whatever_was_searched():
    assert [first_range(uniform_pattern(n, seed=n), 1).range for n in (0, 1, 30, 2000)] == [
        None
    ] * 4
    pattern = uniform_pattern(3000)
    lines = lz.Survey.lines([(x, 0, x, 100) for x in (20, 50, 80)], 2)
    seen = pattern[np.abs((pattern.xy[:, 0] - 5) % 30 - 15) < 2]
    seen = seen[(seen.xy[:, 0] > 10) & (seen.xy[:, 0] < 90)]
    assert first_range(seen, 1, lines).range is None
    assert first_range(seen, 1).range is not None


def test_the_cell_the_padding_and_the_prior_follow_the_range():
    short, long = (lz.models.lgcp(clustered(range_)) for range_ in (4, 25))
    for model, range_ in ((short, 4), (long, 25)):
        grid = model.observation.domain
        assert grid.resolution < range_ / 3
        assert range_ < grid.pad < 4 * range_
        assert parts_of(model)["field"].priors["range"].cdf(range_) > 0.3
    assert short.observation.domain.resolution < long.observation.domain.resolution
    given = lz.models.lgcp(clustered(4), domain=lz.Grid(SQUARE, 10))
    assert given.priors["range"] == short.priors["range"]


def every_model(pattern):
    """Each model of points with a field, on one pattern and its default domain."""
    rng, models = np.random.default_rng(0), lz.models
    marks = {"size": rng.uniform(1, 2, len(pattern)), "kind": np.resize(["a", "b"], len(pattern))}
    marked = lz.PointPattern(pattern.xy, SQUARE, marks)
    sites = {"x": [20, 70], "y": [30, 60], "seen": [0, 1]}
    return {
        "thinned_lgcp": models.thinned_lgcp(pattern, survey=lz.Survey.plots([SQUARE.geometry])),
        "marked_lgcp": models.marked_lgcp(marked, "size"),
        "integrated": models.integrated(pattern, sites, response="seen"),
        "influence": models.influence(pattern, uniform_pattern(9), nu=1),
        "case_control": models.case_control(pattern, uniform_pattern(6000)),
        "multitype_lgcp": models.multitype_lgcp(marked, types="kind"),
        "sigmoidal": models.sigmoidal(marked, types="kind"),
    }


def test_every_models_domain_follows_the_range():
    patterns = clustered(4), clustered(25)
    short, long = map(every_model, patterns)
    for name in short:
        fine, coarse = (models[name].observation.domain for models in (short, long))
        is_sampled = name in ("multitype_lgcp", "sigmoidal")  # their budget is lower
        assert fine.resolution < 4 / (2 if is_sampled else 2.5), name
        assert fine.resolution < coarse.resolution, name
        assert 4 < fine.pad < 25 < coarse.pad, name
    for name in ("thinned_lgcp", "marked_lgcp", "integrated", "influence"):
        assert repr(short[name].observation.domain) == repr(domain_of(patterns[0]))
        assert short[name].priors["range"] == lz.models.lgcp(patterns[0]).priors["range"]


def test_a_population_that_clusters_is_not_taken_for_a_short_range_of_the_risk():
    found = []
    for seed in range(5):
        people = clustered(4, 4000, seed)
        ill = np.random.default_rng(seed).random(4000) < 0.25
        assert first_range(people[ill], 1).range < 10
        found.append(first_range(people[ill], 1, controls=people[~ill]).range)
    assert found == [None] * 5


def test_plots_and_periods_share_the_budget():
    pattern = clustered(3)
    dated = lz.PointPattern(pattern.xy, SQUARE, {"t": np.arange(len(pattern)) % 10})
    assert 1500 < domain_of(dated, domain=lz.SpaceTime(None, "t", range(11))).space.size <= 2000
    plots = lz.models.influence([pattern] * 8, [uniform_pattern(9)] * 8)
    assert 4000 < plots.observation.domain.size <= 5000


def test_they_follow_a_users_prior_too():
    for prior in (3, dist.LogNormal(np.log(3), 0.1)):
        grid = domain_of(uniform_pattern(100), priors={"range": prior})
        assert grid.resolution < 3 / 2 < 3 < grid.pad < 10


def test_neither_the_units_nor_the_order_of_rows_matter():
    pattern = clustered(6, 4000)
    window = lz.Window.box(5e5, 4e6, 6e5, 4.1e6)
    first, second = (
        domain_of(pattern),
        domain_of(lz.PointPattern(1000 * pattern.xy[::-1] + (5e5, 4e6), window)),
    )
    assert (second.shape, second.cell) == (first.shape, pytest.approx(1000 * first.cell))


def test_separate_plots_and_a_long_strip_are_resolved():
    corners = np.array([(0, 0), (20_000, 10_000), (40_000, 30_000)])
    plots = lz.Window(shapely.MultiPolygon([shapely.box(*xy, *(xy + 100)) for xy in corners]))
    xy = np.vstack([clustered(15, 400, seed).xy + corner for seed, corner in enumerate(corners)])
    strip = clustered(15, 2000, window=lz.Window.box(0, 0, 4000, 30))
    slanted = shapely.affinity.rotate(strip.window.geometry, 45, (0, 0))
    turned = lz.PointPattern(
        strip.xy @ np.array([[1, 1], [-1, 1]]) / np.sqrt(2), lz.Window(slanted)
    )
    for pattern, kind in (
        (lz.PointPattern(xy, plots), lz.Mesh),
        (strip, lz.Grid),
        (turned, lz.Mesh),
    ):
        assert isinstance(domain_of(pattern), kind)
        domain = domain_of(pattern, **PAPERS)
        assert isinstance(domain, kind)
        assert domain.resolution < 15 / 2.5
        assert 15 < domain.pad < 60
        assert domain.size <= default_domain.BUDGET


def test_a_default_domain_that_falls_short_is_replaced(monkeypatch, tmp_path):
    pattern = clustered(20, 300)
    monkeypatch.setattr(default_domain, "_cell_for", lambda *_: 4)
    monkeypatch.setattr(default_domain, "first_range", lambda *_, **__: Scales(4, 4))
    model = lz.models.lgcp(pattern, **PAPERS)
    fit = lz.fit(model, seed=0, draws=50, integrate=False)
    assert not fit.warnings
    assert model.observation.domain.pad < fit.summary().loc["range", "mean"]
    assert fit.model.observation.domain.pad > fit.summary().loc["range", "mean"]
    assert fit.model.priors == model.priors
    fit.save(tmp_path / "fit.nc")
    assert lz.load(tmp_path / "fit.nc", model).intensity().equals(fit.intensity())


def test_it_warns_only_once_the_budget_is_spent(monkeypatch):
    monkeypatch.setattr(default_domain, "BUDGET", 200)
    monkeypatch.setattr(default_domain, "_GROWTH", 2)
    model = lz.models.lgcp(uniform_pattern(50), priors={"range": 2, "sigma": 0.3}, **PAPERS)
    assert 150 < model.observation.domain.size <= 200
    with pytest.warns(lz.ResolutionWarning, match="below the cell size.*budget of 400 cells"):
        assert 300 < lz.fit(model, seed=0, draws=10).model.observation.domain.size <= 400
