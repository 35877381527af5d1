import numpy as np
import numpyro.distributions as dist
import pytest

import lgcpzoo as lz
from lgcpzoo.models.base.model import parts_of
from tests.helpers import slope_covariates, uniform_pattern

PATTERN = uniform_pattern(200)
CENTRES = [10, 30, 50, 70, 90]
SOIL = lz.Raster(np.tile([2, 0, 1, 1, 0], (5, 1)), CENTRES, CENTRES, ["wet", "dry", "bog"])
COVARIATES = {"a": lambda x, y: x, "b": lambda x, y: 2 * x, "c": lambda x, y: 7, "soil": SOIL}


def build(formula, **options):
    return lz.models.poisson(PATTERN, formula, COVARIATES, step=5, **options)


def predictor_prior(model):
    """The mean and a root of the covariance of the linear predictor at the nodes."""
    part = parts_of(model)["beta"]
    return part.centre @ part.columns, part.columns.T @ part.mixing


def test_factor_keeps_its_declared_order():
    assert build("~ soil").dims["beta"]["term"] == ["Intercept", "soil[T.dry]", "soil[T.bog]"]


def test_only_the_covariates_in_the_formula_are_read():
    model = lz.models.poisson(PATTERN, "~ scale(east)", {**slope_covariates(), "broken": None})
    assert list(model.observation.covariates) == ["east"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ a + b + y", "terms a, b are collinear"),
        ("~ a + c", "term c is constant"),
        ("~ elev", "'a', 'b', 'c', 'soil', 'x', 'y', not 'elev'"),
        ("~ log(elev)", "elev"),
        ("~ I(a^2)", r"powers with \*\*"),
        ("~ log(a - 50)", r"log\(a - 50\) is not finite"),
        ("~ a + y^2", r"Write I\(grad"),
        ("~ log(a)**2", r"Write I\(grad"),
        ("~ soil:offset(a)", "stand alone"),
        ("~ offset(log(a > 50))", "wherever there is a point"),
        ("n ~ a", "one side only"),
        ("~ a +", "cannot be read"),
        ("~ 0", "no terms"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(lz.InputError, match=message):
        build(formula)


def test_default_prior_does_not_depend_on_how_terms_are_written():
    mean, root = predictor_prior(build("~ x + I(x**2)"))
    other_mean, other_root = predictor_prior(build("~ I(3 * x + 1000) + I((x + 1000)**2)"))
    np.testing.assert_allclose(mean, np.log(200 / 1e4))
    np.testing.assert_allclose(other_mean, mean)
    np.testing.assert_allclose(other_root @ other_root.T, root @ root.T, atol=1e-6)


def test_levels_without_an_intercept_are_centred_on_the_density():
    model = build("~ 0 + soil + I(x + 5e5)")
    mean, root = predictor_prior(model)
    np.testing.assert_allclose(mean, np.log(200 / 1e4))
    assert np.linalg.norm(root, axis=1).max() < 7


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"slope": 1}, r"'beta\[a\]'.*not 'slope'"),
        ({"beta": dist.Normal(np.zeros(3), 1)}, "2 terms"),
        ({"beta": 0, "beta[a]": 0}, "give one kind"),
        ({"beta": "normal"}, "NumPyro distribution"),
    ],
)
def test_bad_priors(priors, message):
    with pytest.raises(lz.InputError, match=message):
        build("~ a", priors=priors)


def test_splines_reach_points_beyond_the_outermost_nodes():
    assert PATTERN.xy[:, 0].min() < 2.5
    assert len(build("~ bs(x, df=4) + (y + soil)**2").dims["beta"]["term"]) == 10


def test_scaling_weighs_nodes_by_area():
    for cell in (33, 50):
        model = lz.models.lgcp(PATTERN, "~ scale(x)", domain=lz.Grid(PATTERN.window, cell), step=10)
        slope, zero = np.polyfit(parts_of(model)["beta"].columns[1], model.observation.x, 1)
        assert (slope, zero) == pytest.approx((100 / np.sqrt(12), 50), rel=0.015)
