"""The table of detection functions, and the test of their fit."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import lgcpzoo as lz
from tests.models.cox.test_sightings import PATTERN, SURVEY, columns_of, horvitz_thompson
from tests.models.cox.test_survey_records import AT, EDGES, LINES, WINDOW

HalfNormal = lz.detection.HalfNormal


def observed(pattern=PATTERN, survey=SURVEY, **options):
    return lz.Observation(pattern, survey=survey, distance="d", step=2000, **options)


def test_the_table_has_each_functions_likelihood_and_sum():
    marks, both = PATTERN.marks, HalfNormal("~ state + ship")
    table = lz.checks.compare_detections(observed(size="size"), [HalfNormal(), both])
    assert list(table.index) == ["HalfNormal('~ state + ship')", "HalfNormal('~ 1')"]
    for (_, row), count in zip(table.iterrows(), (3, 1), strict=True):
        columns = columns_of(marks)[:, :count]
        beta, chances, best = horvitz_thompson(marks["d"], columns, 100)
        scales = np.exp(columns @ beta) * np.sqrt(2)
        found = row[["aic", "abundance", "individuals"]]
        sums = 2 * np.sum(1 / chances), 2 * np.sum(marks["size"] / chances)
        np.testing.assert_allclose(found, [2 * (count - best), *sums], rtol=1e-5)
    shares = special.erf(marks["d"] / scales) / special.erf(100 / scales)
    test = lz.checks.detection_test(observed(), HalfNormal())
    assert test.statistic == pytest.approx(stats.cramervonmises(shares, "uniform").statistic, 1e-4)
    assert table["p_value"].iloc[1] == test.p_value
    shy = lz.PointPattern(PATTERN.xy, WINDOW, {"d": 10 * np.sqrt(marks["d"])})
    with pytest.warns(lz.DataWarning, match="times those of the coordinates"):
        assert lz.checks.detection_test(observed(shy), HalfNormal()).p_value < 0.001
    assert np.trapezoid(test.curve, test.curve.index) == pytest.approx(1, abs=0.01)
    assert len(test.plot().axes) == 2


@pytest.mark.validate
def test_classes_around_points_get_pearsons_test():
    counts, centres = np.array([30, 45, 40]), np.column_stack([AT, AT])
    xy = np.resize(centres, (115, 2)) + np.arange(115)[:, None] / 100
    pattern = lz.PointPattern(xy, WINDOW, {"d": np.repeat([10, 30, 70], counts)})

    def shares(scale):
        rings = -np.diff(np.exp(-np.square(EDGES) / 2 / scale**2))
        return rings / rings.sum()

    scale = optimize.minimize_scalar(lambda s: -counts @ np.log(shares(s)), bounds=(10, 200)).x
    obs = observed(pattern, lz.Survey.points(centres, 100, bins=EDGES))
    test, right = (
        lz.checks.detection_test(obs, HalfNormal()),
        stats.chisquare(counts, 115 * shares(scale), 1),
    )
    assert (test.statistic, test.p_value) == pytest.approx(tuple(right), rel=1e-3)
    assert len(test.plot().axes) == 1
    others = [lz.detection.HazardRate(), lz.detection.Spline()]
    assert lz.checks.compare_detections(obs, others)["p_value"].isna().all()


@pytest.mark.validate
def test_the_test_has_its_size_though_the_scale_is_estimated():
    p_values = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        distances = stats.truncnorm.rvs(0, 2.5, scale=40, size=80, random_state=rng)
        xy = np.column_stack([200 + distances, rng.uniform(0, 2000, 80)])
        obs = observed(lz.PointPattern(xy, WINDOW, {"d": distances}), lz.Survey.lines(LINES, 100))
        p_values.append(lz.checks.detection_test(obs, HalfNormal()).p_value)
    print(f"\n{np.mean(np.less(p_values, 0.05))} and {np.mean(np.less(p_values, 0.2))} rejected")
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("obs", "detection", "message"),
    [
        (lz.Observation(PATTERN, step=2000), HalfNormal(), "This needs distances"),
        (observed(), lz.detection.Known(0.5), "must be a function of distance"),
        (observed(), HalfNormal("~ re(ship)"), "no maximum likelihood"),
    ],
)
def test_what_has_no_likelihood_of_distances_is_refused(obs, detection, message):
    with pytest.raises(lz.InputError, match=message):
        lz.checks.detection_test(obs, detection)
