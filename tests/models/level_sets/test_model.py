import copy
import itertools
import warnings

import jax
import numpy as np
import pytest
import shapely
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy.special import logsumexp
from scipy.stats import norm

import lgcpzoo as lz
from lgcpzoo.models import LevelSetClass, LevelSetProcess
from lgcpzoo.models.level_sets.results import class_problems
from lgcpzoo.results.results import posterior_of
from tests.helpers import SQUARE, dense_precision, slope_covariates, small_pattern, uniform_pattern
from tests.zoo import PAPERS

CONSTANT = LevelSetClass(field=False)
GRID = lz.Grid(SQUARE, 5, 50)


def quiet_fit(model, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.LgcpzooWarning)  # the runs are short
        return lz.fit(model, **{"seed": 0, "chains": 2, "warmup": 200, "draws": 250, **options})


def test_the_likelihood_is_the_sum_over_all_labellings(float64):
    pattern = uniform_pattern(12)
    classes = [
        LevelSetClass("~ east", False),
        LevelSetClass(intensity=2e-3),
        LevelSetClass(intensity=0),
    ]
    priors = {"beta_0": [-7, 1], "threshold": [-0.3, 0.8], "nugget": 0.4, "level_range": 90}
    model = lz.models.level_set(
        pattern,
        classes,
        slope_covariates(),
        domain=lz.Grid(SQUARE, 50, 0, interpolation="constant"),
        priors=priors,
        integration="pixels",
    )
    trace = handlers.trace(handlers.seed(model, 1)).get_trace()
    white = 0.99 / np.linalg.eigvalsh(dense_precision((2, 2), 50, 90, 1))[-1]
    ends = np.array([[-np.inf], [-0.3], [0.8], [np.inf]])
    chances = np.diff(norm.cdf(ends, trace["level_set"]["value"], np.sqrt(0.16 + white)), axis=0)

    cell = (pattern.xy // 50 @ [1, 2]).astype(int)
    counts, east = np.bincount(cell, minlength=4), slope_covariates()["east"](*pattern.xy.T)
    integrals = np.tile(250 * np.exp(-7 + np.arange(0.025, 1, 0.05)).reshape(2, 10).sum(axis=1), 2)
    logs = np.log(chances) + np.array(
        [
            np.bincount(cell, -7 + east, 4) - integrals,
            counts * np.log(2e-3) - 5,
            np.where(counts, -np.inf, 0),
        ]
    )
    total = logsumexp(
        [logs[labels, range(4)].sum() for labels in itertools.product(range(3), repeat=4)]
    )
    assert trace["points"]["fn"].log_prob(trace["points"]["value"]) == pytest.approx(
        total, rel=1e-10
    )


def test_one_class_has_the_density_of_the_lgcp(small_model, float64):
    obs, rng = small_model.observation, np.random.default_rng(0)
    model = lz.models.level_set(
        obs.pattern, [LevelSetClass("~ east")], slope_covariates(), domain=obs.domain, **PAPERS
    )
    for _ in range(3):
        values = (
            rng.normal(size=2) / 5,
            *rng.uniform([10, 0.3], [40, 1.5]),
            rng.normal(size=obs.domain.size),
        )
        ours = dict(zip(["_beta_0", "range_0", "sigma_0", "field_0_white"], values, strict=True))
        theirs = dict(zip(["_beta", "range", "sigma", "field_white"], values, strict=True))
        assert float(log_density(model, (), {}, ours)[0]) == pytest.approx(
            float(log_density(small_model, (), {}, theirs)[0]), rel=1e-12
        )


@pytest.fixture(scope="module")
def two_classes():
    process = LevelSetProcess(
        means=[-3.9, -1], sigmas=[0, 0], ranges=[1, 1], thresholds=[0], level_range=45, nugget=0.1
    )
    pattern, maps = process.simulate(SQUARE, seed=3, cell=5)
    classes = [LevelSetClass(field=False, name="sparse"), LevelSetClass(field=False, name="dense")]
    return quiet_fit(lz.models.level_set(pattern, classes, domain=GRID)), maps["label"].values


def test_cells_are_classified_and_levels_recovered(two_classes):
    fit, labels = two_classes
    chances = fit.class_probability()
    assert chances.dims == ("class", "y", "x")
    np.testing.assert_allclose(chances.sum("class"), 1)
    assert (chances.argmax("class").values == labels).mean() > 0.95
    table = fit.summary().loc[["beta_sparse[Intercept]", "beta_dense[Intercept]"]]
    assert (abs(table["mean"] - [-3.9, -1]) < 3 * table["sd"]).all()
    assert not any("disagree about the classes" in message for message in fit.warnings)


def test_the_results_for_each_class_add_up(two_classes):
    fit, labels = two_classes
    table = fit.class_summary()
    assert table.loc["dense", "share"] == pytest.approx(labels.mean(), abs=0.02)
    assert table["count"].sum() == pytest.approx(fit.count().mean(), rel=1e-3)
    mixed = (fit.class_probability() * fit.class_intensity()).sum("class")
    assert float(abs(mixed - fit.intensity()["mean"]).mean() / mixed.mean()) < 0.01
    assert float(fit.predict([32, 71])["mean"][0]) == pytest.approx(
        float(fit.intensity()["mean"].sel(x=32.5, y=72.5))
    )
    process = LevelSetProcess.from_fit(fit)
    np.testing.assert_allclose(process.means, fit.summary()["mean"][:2])


@pytest.mark.parametrize("field", ["fitted", "fresh"])
def test_a_class_can_be_switched_off(two_classes, field):
    fit, _ = two_classes
    sizes = [len(one) for one in fit.simulate(30, seed=0, field=field, without_class="sparse")]
    assert np.mean(sizes) == pytest.approx(1e4 * float(fit.class_intensity()[1].mean()), rel=0.02)
    with pytest.raises(lz.InputError, match="'sparse', 'dense'"):
        fit.simulate(seed=0, without_class="swamp")


def test_fresh_patterns_have_new_classes(two_classes):
    fit, labels = two_classes
    sparse = lz.Raster(labels == 0, *[np.arange(2.5, 100, 5)] * 2)
    shares = {
        field: np.mean([sparse(*one.xy.T).mean() for one in fit.simulate(20, seed=0, field=field)])
        for field in ("fitted", "fresh")
    }
    assert shares["fresh"] == pytest.approx((labels == 0).mean(), abs=0.12)
    assert shares["fitted"] < shares["fresh"] / 3


def test_chains_with_different_classes_are_reported(two_classes):
    record = copy.copy(posterior_of(two_classes[0]).record)
    record.fields = [record.fields[0].copy()]
    assert class_problems(record) == []
    record.fields[0][250:] = np.roll(record.fields[0][250:], 200, axis=1) * 50
    assert "disagree about the classes" in class_problems(record)[0]


@pytest.mark.validate
def test_pcnl_finds_the_same_classes(two_classes):
    fit, _ = two_classes
    other = quiet_fit(fit.model, method="pcnl", warmup=60, draws=100, thin=30)
    assert float(abs(other.class_probability() - fit.class_probability()).mean()) < 0.01
    assert 0.3 < float(other.idata.sample_stats["acceptance_rate_level_set"].mean()) < 0.8


@pytest.mark.validate
def test_a_covariate_of_the_level_set_and_an_empty_class_in_a_window_with_a_hole():
    window = lz.Window(SQUARE.geometry.difference(shapely.box(40, 40, 63, 63)))
    process = LevelSetProcess(
        means=[-1.5, -np.inf],
        sigmas=[0, 0],
        ranges=[1, 1],
        thresholds=[0.3],
        level_range=25,
        level_mean=lambda x, y: (x - 50) / 25,
        nugget=0.2,
    )
    pattern, maps = process.simulate(window, seed=0, cell=5)
    classes = [CONSTANT, LevelSetClass(intensity=0)]
    fit = quiet_fit(
        lz.models.level_set(
            pattern, classes, slope_covariates(), level_formula="~ east", domain=GRID
        )
    )
    slope = fit.summary().loc["level_beta[east]"]
    assert slope["lower"] > 0
    assert abs(slope["mean"] - 4) < 3 * slope["sd"]
    empty = fit.class_probability()[1]
    assert int(empty.isnull().sum()) == 16
    assert float(abs(empty - maps["label"].values).mean()) < 0.05
    assert np.isfinite(fit.idata.log_likelihood["points"]).all()
    rates = LevelSetProcess.from_fit(fit).intensity([(5, 50), (95, 50)])
    assert rates[0] > 4 * rates[1]
    assert LevelSetProcess.from_fit(fit).simulate(window, seed=0)[1]["label"].shape == (20, 20)


@pytest.mark.parametrize(
    ("classes", "priors", "ordered"),
    [
        ([CONSTANT] * 2, None, True),
        ([CONSTANT] * 2, {"threshold": 0}, True),
        ([CONSTANT, LevelSetClass(), CONSTANT], "hildeman", True),
        ([CONSTANT] * 2, {"threshold": 0.5}, False),
        ([LevelSetClass()] * 2, {"range_0": 10}, False),
        ([CONSTANT, CONSTANT, LevelSetClass()], None, False),
    ],
)
def test_only_a_mirror_symmetry_orders_the_levels(classes, priors, ordered):
    model = lz.models.level_set(
        small_pattern(), classes, domain=lz.Grid(SQUARE, 20, 0), priors=priors
    )
    draws = Predictive(model, num_samples=40)(jax.random.key(0))
    assert bool((draws["beta_0"] < draws[f"beta_{len(classes) - 1}"]).all()) == ordered


def test_an_offset_breaks_the_mirror_symmetry():
    model = lz.models.level_set(
        small_pattern(),
        [CONSTANT] * 2,
        level_formula="~ offset(x / 50)",
        domain=lz.Grid(SQUARE, 20, 0),
    )
    assert "_levels" not in handlers.trace(handlers.seed(model, 0)).get_trace()


def test_the_papers_priors(bei):
    grid = lz.Grid(bei.pattern.window, 50 / 3)
    model = lz.models.level_set(
        bei.pattern,
        [LevelSetClass(), LevelSetClass(intensity=1e-4)],
        domain=grid,
        priors="hildeman",
    )
    assert model.priors["range_0"] == "TruncatedExponential(scale=200, low=16.67, high=220)"
    assert model.priors["level_range"] == "TruncatedExponential(scale=200, low=16.67, high=350)"
    assert model.priors["nugget"] == "TruncatedExponential(scale=0.1, low=0, high=1)"
    assert model.priors["sigma_0"] == "Exponential(rate=0.5)"


def test_laplace_is_refused_with_the_reason(two_classes):
    with pytest.raises(lz.InputError, match="mixture that no Gaussian.*mcmc"):
        lz.fit(two_classes[0].model, method="laplace", seed=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"classes": []}, "list of"),
        ({"classes": [LevelSetClass(name="a")] * 2}, "must differ"),
        ({"classes": [LevelSetClass(intensity=0)]}, "above zero"),
        ({"priors": {"range_0": 5}}, "A name in priors"),
        ({"priors": "vague"}, "hildeman"),
        ({"priors": {"threshold": [0, 1]}}, "1 ascending"),
        ({"level_formula": "~ 0 + x"}, "intercept"),
        ({"domain": lz.Mesh(SQUARE, 30), "truncated": True}, "needs a Grid"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(lz.InputError, match=message):
        lz.models.level_set(small_pattern(), **{"classes": [CONSTANT] * 2, **options})


def test_other_models_have_no_classes(small_fit):
    with pytest.raises(lz.InputError, match="no classes"):
        small_fit.class_probability()
