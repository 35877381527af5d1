"""Replicated patterns: their table, their likelihood, and the results of their fits."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from scipy import special, stats

import lgcpzoo as lz
from lgcpzoo.results.results import posterior_of
from lgcpzoo.results.warnings.resolution import shortfalls
from tests.helpers import REFERENCE, reference
from tests.studies import UNIT, replicates
from tests.zoo import PAPERS

WIDE = lz.Window.box(5, 5, 6.5, 6)
GRID = lz.Grid(UNIT, 1 / 6, 0.5)


@pytest.fixture(scope="module")
def neurons():
    study = lz.datasets.pyramidal()
    return lz.fit(lz.models.poisson(study.patterns, "~ group", data=study.data), seed=0, draws=4000)


def test_pyramidal_meets_the_random_intercept_fit(neurons):
    known, table = reference("pyramidal")["random_intercept"], neurons.summary()
    errors = np.array(known["se"][:3])
    assert (np.abs(table["mean"][:3] - known["estimate"][:3]) < 0.25 * errors).all()
    assert (np.abs(table["sd"][:3] - errors) < 0.25 * errors).all()
    assert neurons.by_pattern()["observed"].tolist() == reference("pyramidal")["counts"]
    assert "Expected number of points in the 31 patterns" in repr(neurons)


def test_each_patterns_score_is_its_exact_predictive_density(neurons):
    """By quadrature over its level, and importance sampling on the draws of the rest."""
    table, draws = neurons.by_pattern(), posterior_of(neurons).draws.variables
    nodes, weights = np.linspace(-5, 5, 201), special.softmax(-(np.linspace(-5, 5, 201) ** 2) / 2)
    exact = []
    for code, count in zip(pd.factorize(table["group"])[0], table["observed"], strict=True):
        means = draws["beta"][:, 0] + (code > 0) * draws["beta"][:, code]
        logs = means[:, None] + draws["sigma_re_pattern"][:, None] * nodes
        likelihoods = stats.poisson.pmf(count, np.exp(logs)) @ weights
        exact.append(special.gammaln(count + 1) - np.log(np.mean(1 / likelihoods)))
    scores = lz.cross_validate(neurons)
    found = np.sort(np.asarray(getattr(scores, "elpd_i", None) or scores.loo_i))
    assert np.median(np.abs(found - np.sort(exact))) < 0.03
    assert found.sum() == pytest.approx(sum(exact), abs=1)


def test_without_levels_the_fit_is_mppms_and_says_that_it_is_too_sure():
    study, known = lz.datasets.pyramidal(), reference("pyramidal")["mppm"]
    model = lz.models.poisson(study.patterns, "~ group", data=study.data, random_level=False)
    with pytest.warns(lz.ResolutionWarning, match="random_level=True"):
        table = lz.fit(model, method="mle", seed=0, draws=50).summary()
    np.testing.assert_allclose(table["mean"], list(known["coef"].values()), atol=1e-5)
    np.testing.assert_allclose(table["sd"], list(known["se"].values()), rtol=1e-4)


def test_each_pattern_has_its_own_window_and_raster():
    """spatstat's demohyper."""
    folder, known = REFERENCE / "demohyper", reference("demohyper")["mppm"]["exact"]
    table, points = pd.read_csv(folder / "patterns.csv"), pd.read_csv(folder / "points.csv")
    windows = dict(zip(table["pattern"], map(lz.Window, table["wkt"]), strict=True))
    images = [np.load(folder / f"image_{k}.npz") for k in range(3)]
    maps = {"image": [lz.Raster(own["values"], own["x"], own["y"]) for own in images]}
    patterns = lz.read_points(points, windows, pattern="pattern")
    model = lz.models.poisson(patterns, "~ group + image", maps, random_level=False)
    fit = lz.fit(model, method="mle", seed=0, draws=50)
    np.testing.assert_allclose(fit.summary()["mean"], known["coef"], atol=1e-5)
    np.testing.assert_allclose(fit.summary()["sd"], known["se"], rtol=1e-4)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(known["loglik"], abs=1e-5)


def ragged():
    rng = np.random.default_rng(0)
    first, second, third = replicates(3, 60, rng)
    moved = lz.PointPattern(second.xy * (1.5, 1) + 5, WIDE)
    patterns = {"p": first, "q": moved, "none": first[:0], "r": third}
    data = pd.DataFrame({"arm": list("abab"), "dose": [1.0, 2, 4, 3]}, list(patterns))
    return patterns, data


@pytest.fixture(scope="module")
def fit():
    patterns, data = ragged()
    model = lz.models.lgcp(patterns, "~ dose", data=data, by="arm", domain=GRID, **PAPERS)
    with lz.errors.collecting():  # the grid is coarse
        return lz.fit(model, seed=0, draws=100, integrate=False)


def test_the_density_is_the_sum_of_the_patterns_own(float64):
    patterns, data = ragged()
    scales = {"range": np.array([0.3, 0.6]), "sigma": np.array([0.5, 1.5])}
    model = lz.models.lgcp(patterns, "~ dose", data=data, by="arm", domain=GRID, **PAPERS)
    trace = handlers.trace(handlers.substitute(handlers.seed(model, 0), scales)).get_trace()
    found = trace["points"]["fn"].log_prob(trace["points"]["value"])
    assert trace["sigma_contrast"]["value"].tolist() == pytest.approx([3])
    # The fields of all lie on the widest window's grid.
    whites, expected = np.split(trace["field_white"]["value"], 4), 0
    levels = trace["re_pattern"]["value"] + trace["beta"]["value"] @ np.array(
        [np.ones(4), data["dose"]]
    )
    for k, pattern in enumerate(patterns.values()):
        x0, y0, *_ = pattern.window.bounds
        obs = lz.Observation(pattern, lz.Grid(lz.Window.box(x0, y0, x0 + 1.5, y0 + 1), 1 / 6, 0.5))
        own = {name: values[k % 2] for name, values in scales.items()}
        with handlers.substitute(data={"u_white": whites[k]}):
            logs = levels[k] + lz.matern_field("u", obs, **own)
        expected += obs.counts @ logs - obs.weights @ np.exp(logs)
    assert float(found) == pytest.approx(float(expected), rel=0.01)


def test_results_are_by_pattern(fit):
    table = fit.by_pattern()
    assert list(table.index) == ["p", "q", "none", "r"]
    assert table["area"].tolist() == [1, 1.5, 1, 1]
    assert (np.abs(table["mean"] - table["observed"]) < 12).all()
    assert fit.count().mean() == pytest.approx(table["mean"].sum())
    assert float(fit.intensity(site="q")["mean"].mean()) == pytest.approx(
        table.loc["q", "mean"] / 1.5, rel=0.1
    )
    assert fit.field(site="q")["x"].min() > 5
    assert "range_contrast[b / a]" in fit.summary().index
    assert list(fit.pair_correlation(0.1)["group"]) == ["a", "b"]
    with pytest.raises(lz.InputError, match="different windows"):
        fit.intensity()


def test_a_prediction_may_set_a_column_of_the_data(fit):
    with pytest.warns(lz.DataWarning, match="dose"):
        plain, raised = (fit.predict([[0.5, 0.5]], {"dose": own}, site="p") for own in (1, 11))
    slopes = posterior_of(fit).draws.variables["beta"][:, 1]
    assert np.log(float(raised["median"][0] / plain["median"][0])) == pytest.approx(
        10 * np.median(slopes), abs=3 * slopes.std()
    )


def test_simulations_and_checks_have_all_the_patterns(fit):
    drawn = fit.simulate(30, seed=0)
    assert drawn[0]["q"].window == WIDE
    means = pd.DataFrame([{name: len(own) for name, own in one.items()} for one in drawn]).mean()
    np.testing.assert_allclose(means, fit.by_pattern()["mean"], atol=6)
    assert lz.checks.posterior_predictive(fit, simulations=19, seed=0).p_value > 0.05


def test_a_saved_fit_keeps_its_patterns(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(lz.load(tmp_path / "fit.nc").by_pattern(), fit.by_pattern())


def doses(patterns, data):
    obs = lz.models.poisson(patterns, "~ dose", data=data).observation
    return [own.covariates["dose"][0] for own in obs.plots.values()]


def test_rows_are_matched_by_their_labels():
    patterns, data = ragged()
    named = data.rename_axis("image").reset_index()
    numbered = dict(zip([3, 1, 7, 5], patterns.values(), strict=True))
    for given in (data[::-1], named[::-1].reset_index(drop=True), {"dose": dict(data["dose"])}):
        assert doses(patterns, given) == [1, 2, 4, 3]
    assert doses(numbered, data.set_axis(list(numbered)).sort_index()) == [1, 2, 4, 3]
    assert doses(list(patterns.values()), data) == [1, 2, 4, 3]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[:3], "no value for 1 of the 4 patterns"),
        (lambda data: data.rename({"p": "P"}), "'P', which none"),
        (lambda data: data.rename({"p": "P"}).reset_index(), "'P', which none"),
        (lambda data: data.rename({"p": "q"}), "2 values for 'q'"),
        (lambda data: data.reset_index(drop=True)[:3], "each of the 4 patterns, not 3"),
        (lambda data: {"dose": [1, 2, 3, 4], "arm": [1]}, "dose has 4, arm has 1"),
        (lambda data: data.assign(dose=[1, None, 2, 3]), "'dose' is missing"),
        (lambda data: data.assign(dose=list("abcd")), "Some group needs a second pattern"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(change, message):
    patterns, data = ragged()
    with pytest.raises(lz.InputError, match=message):
        doses(patterns, change(data))


def test_a_sorted_table_beside_a_list_is_refused():
    patterns, data = ragged()
    with pytest.raises(lz.InputError, match="in the order 0, 1, 3, 2"):
        doses(list(patterns.values()), data.reset_index(drop=True).sort_values("dose"))


def test_factors_are_joined_by_their_names():
    patterns = list(ragged()[0].values())[::3]
    soils = [
        lz.Raster([[0, 1], [0, 1]], [0.25, 0.75], [0.25, 0.75], levels)
        for levels in (["wet", "dry"], ["dry", "peat"])
    ]
    obs = lz.models.poisson(patterns, "~ soil", {"soil": soils}).observation
    areas = np.bincount(np.asarray(obs.covariates["soil"]), obs.weights)
    assert dict(zip(obs.levels["soil"], areas.round(9), strict=True)) == {
        "dry": 1, "peat": 0.5, "wet": 0.5
    }  # fmt: skip


def log_density(model, name):
    site = handlers.trace(handlers.seed(model, 0)).get_trace()[name]
    return site["fn"].log_prob(site["value"])


def test_marks_and_surveys_take_replicates(float64):
    patterns, data = ragged()
    marked = {
        name: lz.PointPattern(own.xy, own.window, {"size": own.xy[:, 0]} if len(own) else None)
        for name, own in patterns.items()
    }
    model = lz.models.marked_lgcp(marked, "size", mark_formula="~ arm", data=data, domain=GRID)
    assert "sigma_mark_re_pattern" in model.priors
    assert len(log_density(model, "marks")) == sum(map(len, patterns.values()))

    plots = {name: own.window.geometry.centroid.buffer(0.4) for name, own in patterns.items()}
    seen = {name: own[lz.Window(plots[name]).contains(own.xy)] for name, own in patterns.items()}
    surveys = {name: lz.Survey.plots([plot]) for name, plot in plots.items()}
    options = {"field": False, "random_level": False, "priors": {"beta": 4}}
    found = log_density(lz.models.thinned_lgcp(seen, survey=surveys, **options), "points")
    area, count = sum(plot.area for plot in plots.values()), sum(map(len, seen.values()))
    assert found == pytest.approx(4 * count - area * np.exp(4))


def test_a_model_of_one_pattern_says_so():
    with pytest.raises(lz.InputError, match="takes one pattern"):
        lz.models.matern3(list(ragged()[0].values()))


def test_the_figure_and_the_report_show_every_pattern(fit, tmp_path):
    assert [ax.get_title() for ax in fit.plot().axes[:4]] == ["p (a)", "q (b)", "none (a)", "r (b)"]
    fit.report(tmp_path / "page.html")
    plt.close("all")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert page.count("Spacing of the points") == 1
    assert "4 patterns" in page


def test_a_file_is_split_by_its_column_of_patterns():
    table = pd.DataFrame({"x": [0.5, 0.5, 6], "y": [0.5, 0.5, 5.5], "plot": [2, 1, 3]})
    patterns = lz.read_points(table, {3: WIDE, "1": UNIT, 2: UNIT, 4: UNIT}, pattern="plot")
    assert {key: len(own) for key, own in patterns.items()} == {3: 1, "1": 1, 2: 1, 4: 0}
    assert list(lz.read_points(table[:2], UNIT, pattern="plot")) == [1, 2]
    for rows, window, message in (
        (table, UNIT, "In the pattern '3'.*outside"),
        (table, {1: UNIT, 2: UNIT}, "pattern '3', which is none"),
        (table.assign(plot=[1, None, 2]), UNIT, "1 of 3 rows have no plot"),
    ):
        with pytest.raises(lz.InputError, match=message):
            lz.read_points(rows, window, pattern="plot")


@pytest.mark.parametrize(("sd", "count"), [(0.2, 1), (1.2, 0)])
def test_a_range_that_the_data_leave_open_calls_for_no_more_padding(fit, monkeypatch, sd, count):
    record = posterior_of(fit).record
    ranges = np.exp(sd * stats.norm.ppf(np.linspace(0.01, 0.99, 100)))
    monkeypatch.setitem(record.ranges, "field", np.column_stack([ranges, ranges]))
    assert sum("beyond the padding" in own.message for own in shortfalls(record)) == count
