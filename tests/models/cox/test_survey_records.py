"""Distance classes, one-sided lines, part effort and group sizes."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import lgcpzoo as lz
from tests.surveys import dolphins

WINDOW = lz.Window.box(0, 0, 2000, 2000)
AT = np.arange(200.0, 2000, 400)
LINES = np.column_stack([AT, 0 * AT, AT, 0 * AT + 2000])
EDGES = [0, 20, 50, 100]
HALF_NORMAL = lz.detection.HalfNormal()


def detections(rng, scale=40, groups=2000, keep=lambda offset: True):
    """The points that are seen, with their signed distances east of their lines; and the truth."""
    xy = rng.uniform(0, 2000, (rng.poisson(groups), 2))
    offset, size = xy[:, 0] % 400 - 200, 1 + rng.negative_binomial(1.5, 1.5 / 5.5, len(xy))
    chance = np.exp(-((offset / (scale(size) if callable(scale) else scale)) ** 2) / 2)
    seen = (np.abs(offset) < 100) & keep(offset) & (rng.uniform(size=len(xy)) < chance)
    marks = pd.DataFrame({"d": np.abs(offset), "size": size})
    return lz.PointPattern(xy, WINDOW, marks)[seen], marks


def fitted(pattern, survey, detection=HALF_NORMAL, method="mle", draws=1000, **options):
    model = lz.models.thinned_lgcp(
        pattern, survey=survey, detection=detection, field=False, step=2000, **options
    )
    return lz.fit(model, method=method, draws=draws, seed=0)


def in_classes(pattern, edges=EDGES):
    return lz.PointPattern(pattern.xy, WINDOW, {"d": pd.cut(pattern.marks["d"], edges)})


@pytest.mark.parametrize("kind", ["lines", "points"])
def test_distance_classes_have_the_multinomial_likelihood(kind):
    counts, centres = np.array([30, 45, 25]), np.column_stack([AT, AT])
    classes = pd.Categorical(np.repeat(list("ABC"), counts), ordered=True)
    xy = np.resize(centres, (100, 2)) + np.arange(100)[:, None] / 100
    survey = getattr(lz.Survey, kind)(LINES if kind == "lines" else centres, 100, bins=EDGES)

    def areas(scale):
        if kind == "lines":
            return 2e4 * scale * np.sqrt(2 * np.pi) * np.diff(stats.norm.cdf(EDGES, 0, scale))
        return 10 * np.pi * scale**2 * -np.diff(np.exp(-np.square(EDGES) / 2 / scale**2))

    scale = optimize.minimize_scalar(
        lambda s: -counts @ np.log(areas(s) / areas(s).sum()), bounds=(10, 200)
    ).x
    fit = fitted(lz.PointPattern(xy, WINDOW, {"band": classes}), survey, distance="band")
    assert fit.summary().loc["detection_scale", "mean"] == pytest.approx(scale, rel=1e-4)
    assert fit.diagnostics["count"]["points"] == pytest.approx(4e8 / areas(scale).sum(), rel=1e-4)


def test_one_side_or_half_the_effort_doubles_the_estimate(tmp_path):
    # The lines run north, so east is to their right.
    pattern = detections(np.random.default_rng(0), keep=lambda offset: offset > 0)[0]
    surveys = [
        lz.Survey.lines(LINES, 100, **how) for how in ({}, {"sides": "right"}, {"visits": 0.5})
    ]
    assert [survey.total_effort for survey in surveys] == pytest.approx([2e6, 1e6, 1e6])
    assert [survey.area for survey in surveys] == pytest.approx([2e6, 1e6, 2e6])
    fits = [fitted(pattern, survey) for survey in surveys]
    totals = np.array([fit.diagnostics["count"]["points"] for fit in fits])
    np.testing.assert_allclose(totals / totals[0], [1, 2, 2], rtol=1e-6)
    fits[1].save(tmp_path / "fit.nc")
    assert (lz.load(tmp_path / "fit.nc").simulate(seed=0)[0].xy[:, 0] % 400 >= 200).all()
    with pytest.raises(lz.InputError, match="on a side that was searched"):
        fitted(pattern, lz.Survey.lines(LINES, 100, sides=["right"] * 4 + ["left"]))
    with pytest.raises(lz.InputError, match="different searches"):
        lz.compare(dict(zip("ab", fits, strict=False)), seed=0)


def by_size(size):
    return 20 * size**0.5


def test_group_sizes_have_the_likelihood_of_a_plain_sum_over_sizes(tmp_path):
    pattern, _ = detections(np.random.default_rng(0), by_size)
    distance, size, sizes = *pattern.marks.to_numpy().T, np.arange(1, 400)

    def pieces(values):
        level, slope, excess, shape = values[0], values[1], *np.exp(values[2:])
        law = stats.nbinom(shape, shape / (shape + excess), loc=1)
        scales = np.exp(level + slope * np.log(sizes))
        area = (
            1e4
            * law.pmf(sizes)
            @ (scales * np.sqrt(2 * np.pi) * special.erf(100 / scales / 2**0.5))
        )
        logs = law.logpmf(size) - (distance / np.exp(level + slope * np.log(size))) ** 2 / 2
        return len(size) * np.log(area) - logs.sum(), 4e6 * len(size) / area, 1 + excess

    best = optimize.minimize(lambda values: pieces(values)[0], [3, 0.5, 1, 0]).x
    # Each draw sums over all sizes at every node, which is slow.
    detection = lz.detection.HalfNormal("~ log(size)")
    fit = fitted(pattern, lz.Survey.lines(LINES, 100), detection, draws=40, size="size")
    means, (_, groups, mean_size) = fit.summary()["mean"], pieces(best)
    assert means["detection_beta[log(size)]"] == pytest.approx(best[1], rel=0.01)
    assert (fit.diagnostics["count"]["points"], means["mean_size"]) == pytest.approx(
        (groups, mean_size), rel=3e-3
    )
    assert mean_size < 0.9 * size.mean()
    medians = fit.abundance().median()
    np.testing.assert_allclose(medians[2:], groups * mean_size, rtol=0.01)
    assert "Expected number of individuals" in repr(fit)
    curve = fit.detection_curve([30], {"size": 4})["median"].item()
    assert curve == pytest.approx(
        np.exp(-((30 / np.exp(best[0]) / 4 ** best[1]) ** 2) / 2), rel=0.01
    )
    fit.save(tmp_path / "fit.nc")
    assert lz.load(tmp_path / "fit.nc").abundance().equals(fit.abundance())


def test_a_census_of_groups_knows_its_individuals():
    pattern = lz.PointPattern([(1, 1), (5, 5), (9, 9)], WINDOW, {"size": [1, 4, 10]})
    fit = fitted(pattern, lz.Survey.plots([WINDOW.geometry]), None, "laplace", 40, size="size")
    assert (fit.abundance()["realised_individuals"] == 15).all()


def test_the_dolphins_are_counted_as_animals():
    fit = lz.fit(dolphins(field=False, size="size"), method="mle", draws=40, seed=0)
    # The published 241.4 groups, times the mean of 4649 animals in 47 groups.
    total = fit.diagnostics["count"]["points"] * fit.summary().loc["mean_size", "mean"]
    assert total == pytest.approx(241.4 * 4649 / 47, rel=1e-3)
    assert fit.abundance()["expected_individuals"].median() == pytest.approx(total, rel=0.01)


@pytest.mark.parametrize(
    ("recorded", "message"),
    [
        (lambda d: d / 1000, "0.001 times those of the coordinates"),
        (lambda d: d[::-1] / 1000, "reach only 0.0.*other units"),
        (lambda d: 0 * d + 50, "all in one class"),
        (lambda d: np.where(d < 50, 25, 75), "only 2 values.*bins="),
    ],
)
def test_doubtful_distances_warn(recorded, message):
    pattern = detections(np.random.default_rng(0))[0]
    marked = lz.PointPattern(pattern.xy, WINDOW, {"d": recorded(pattern.marks["d"].values)})
    with pytest.warns(lz.DataWarning, match=message):
        lz.Observation(marked, survey=lz.Survey.lines(LINES, 100), distance="d", step=2000)


def test_the_remedies_for_recorded_distances_and_sizes_work():
    pattern = detections(np.random.default_rng(0))[0]
    plain, binned = lz.Survey.lines(LINES, 100), lz.Survey.lines(LINES, 100, bins=EDGES)
    with pytest.raises(lz.InputError, match="no number.*bins=.*ordered pandas Categorical"):
        lz.Observation(in_classes(pattern), survey=plain, distance="d")
    middles = np.array([10, 35, 75])[in_classes(pattern).marks["d"].cat.codes]
    first, second = (
        lz.Observation(marked, survey=binned, distance="d", step=2000)
        for marked in (in_classes(pattern), lz.PointPattern(pattern.xy, WINDOW, {"d": middles}))
    )
    np.testing.assert_array_equal(first.distance, second.distance)

    on_track = np.column_stack([pattern.xy[:, 0] // 400 * 400 + 200, pattern.xy[:, 1]])
    logged = lz.PointPattern(on_track, WINDOW, {"Perp.Dist (m)": pattern.marks["d"]})
    with pytest.warns(lz.DataWarning, match=r"Pass distance='Perp.Dist \(m\)'"):
        lz.Observation(logged, survey=plain, step=2000)
    lz.Observation(logged, survey=plain, distance="Perp.Dist (m)", step=2000)

    for formula in ("~ size", "~ log(size)"):
        with pytest.raises(lz.InputError, match="A mark of the points is no covariate.*detection"):
            fitted(pattern, plain, formula=formula)
    with pytest.raises(lz.InputError, match="no whole d of at least 1"):
        fitted(pattern, plain, size="d")
    with pytest.raises(lz.InputError, match="bins must be edges that rise from 0 to 100"):
        lz.Survey.lines(LINES, 100, bins=[0, 50])


def _binned(rng):
    pattern, truth = detections(rng)
    return fitted(
        in_classes(pattern), lz.Survey.lines(LINES, 100, bins=EDGES), method="laplace", distance="d"
    ), truth


def _one_sided(rng):
    pattern, truth = detections(rng, keep=lambda offset: offset < 0)
    return fitted(pattern, lz.Survey.lines(LINES, 100, sides="left"), method="laplace"), truth


def _half_of_the_time(rng):
    pattern, truth = detections(rng, keep=lambda offset: rng.uniform(size=len(offset)) < 0.5)
    return fitted(pattern, lz.Survey.lines(LINES, 100, visits=0.5), method="laplace"), truth


def _in_groups(rng):
    pattern, truth = detections(rng, by_size, 1000)
    detection = lz.detection.HalfNormal("~ log(size)")
    return fitted(pattern, lz.Survey.lines(LINES, 100), detection, "laplace", size="size"), truth


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::lgcpzoo.LgcpzooWarning")
@pytest.mark.parametrize("survey", [_binned, _one_sided, _half_of_the_time, _in_groups])
def test_intervals_cover_the_truth(survey):
    covered = []
    for seed in range(100):
        fit, truth = survey(np.random.default_rng(seed))
        groups = survey is _in_groups
        draws = fit.abundance()["realised_individuals" if groups else "realised"]
        low, high = draws.quantile([0.05, 0.95])
        covered.append(low <= (truth["size"].sum() if groups else len(truth)) <= high)
    print(f"\n{survey.__name__}: 90% intervals covered in {sum(covered)} of 100")
    assert 82 <= sum(covered) <= 97
