import jax
import numpy as np
import pytest
import shapely
from numpyro import handlers
from scipy.special import logsumexp
from scipy.stats import norm

import lgcpzoo as lz
from lgcpzoo.models import LevelSetClass, LevelSetProcess
from tests.helpers import SQUARE, dense_precision, uniform_pattern
from tests.zoo import quietly

CLASSES = [LevelSetClass(field=False, name="wood"), LevelSetClass(intensity=2e-4, name="bog")]
SHORT = {"chains": 2, "warmup": 150, "draws": 200}
GRID = lz.Grid(SQUARE, 10, 50)


def density_and_chances(pattern, priors, **options):
    """The model's log-likelihood on 2 x 2 cells, and each class's probability in each."""
    priors = priors | {"threshold": 0.3, "nugget": 0.4, "level_range": 90}
    grid = lz.Grid(SQUARE, 50, 0, interpolation="constant")
    model = lz.models.level_set(pattern, CLASSES, domain=grid, priors=priors, **options)
    with jax.enable_x64(True):
        trace = handlers.trace(handlers.seed(model, 1)).get_trace()
        density = float(trace["points"]["fn"].log_prob(trace["points"]["value"]))
    white = 0.99 / np.linalg.eigvalsh(dense_precision((2, 2), 50, 90, 1))[-1]
    wood = norm.cdf(0.3, trace["level_set"]["value"], np.sqrt(0.16 + white))
    return density, np.log([wood, 1 - wood])


def counts(pattern):
    return np.bincount((pattern.xy // 50 @ [1, 2]).astype(int), minlength=4)


def test_types_share_each_cells_class():
    pattern = lz.PointPattern(uniform_pattern(12).xy, SQUARE, {"kind": list("aab") * 4})
    priors = {"beta_wood_a": -7, "beta_wood_b": -8}
    found, logs = density_and_chances(pattern, priors, types="kind")
    for kind, level in (("a", -7), ("b", -8)):
        levels = np.array([[level], [np.log(2e-4)]])
        logs = (
            logs + counts(pattern[pattern.marks["kind"] == kind]) * levels - 2500 * np.exp(levels)
        )
    assert found == pytest.approx(logsumexp(logs, axis=0).sum(), rel=1e-10)


def test_effort_scales_each_cells_exposure():
    pattern, efforts = uniform_pattern(12), np.array([[1, 0.5], [3, 2]])
    survey = lz.Survey.effort(lz.Raster(efforts, [25, 75], [25, 75]))
    found, logs = density_and_chances(pattern, {"beta_wood": -7}, survey=survey)
    levels = np.array([[-7], [np.log(2e-4)]])
    logs = logs + counts(pattern) * levels - 2500 * efforts.ravel() * np.exp(levels)
    assert found == pytest.approx(logsumexp(logs, axis=0).sum(), rel=1e-10)


def in_the_west(count, seed):
    return uniform_pattern(count, lz.Window.box(0, 0, 60, 100), seed).xy


@pytest.mark.validate
def test_a_common_type_maps_the_classes_for_a_rare_one(tmp_path):
    marks = {"kind": ["common"] * 500 + ["rare"] * 15}
    pattern = lz.PointPattern(np.vstack([in_the_west(500, 0), in_the_west(15, 1)]), SQUARE, marks)
    classes = [LevelSetClass(name="wood"), LevelSetClass(intensity=0, name="bog")]
    fit = quietly(lz.models.level_set(pattern, classes, domain=GRID, types="kind"), **SHORT)
    bog = fit.class_probability().sel({"class": "bog"})
    assert bog.sel(x=slice(0, 60)).max() < 0.1 < 0.9 < bog.sel(x=slice(60, 100)).min()
    rare = fit.intensity()["mean"].sel(type="rare")
    assert float(rare.sel(x=slice(0, 60)).mean()) == pytest.approx(15 / 6000, rel=0.15)
    assert fit.count(shapely.box(60, 0, 100, 100), site="rare").mean() < 0.1
    assert fit.class_summary(site="rare").loc["wood", "count"] == pytest.approx(15, rel=0.15)
    assert fit.field("field_wood_rare")["mean"].shape == (10, 10)
    assert fit.predict([(30, 50)], site="common")["mean"].item() == pytest.approx(1 / 12, rel=0.4)
    assert set(fit.simulate(seed=0)[0].marks["kind"]) == {"common", "rare"}
    assert LevelSetProcess.from_fit(fit, site="rare").means[0] == pytest.approx(-6, abs=0.6)
    fit.save(tmp_path / "fit.nc")
    assert lz.load(tmp_path / "fit.nc").intensity().equals(fit.intensity())


@pytest.mark.validate
def test_ground_that_was_not_searched_is_not_taken_for_empty():
    pattern = lz.PointPattern(in_the_west(300, 0), SQUARE)
    survey = lz.Survey.plots([shapely.box(0, 0, 60, 100)])
    fit = quietly(
        lz.models.level_set(pattern, CLASSES, domain=GRID, survey=survey, step=10), **SHORT
    )
    assert fit.class_probability().sel({"class": "bog", "x": slice(60, 100)}).mean() < 0.3
    assert fit.count(thinned=True).mean() == pytest.approx(300, rel=0.02)
    assert fit.count().mean() > 450


def test_types_and_a_survey_are_refused_together():
    pattern = lz.PointPattern(uniform_pattern(2).xy, SQUARE, {"kind": list("ab")})
    with pytest.raises(lz.InputError, match="`types` or `survey`.*offset"):
        lz.models.level_set(
            pattern, CLASSES, types="kind", survey=lz.Survey.plots([SQUARE.geometry])
        )
