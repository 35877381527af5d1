"""Covariates that are recorded with each sighting, and abundance by strata and under scenarios."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import shapely
from scipy import optimize, special

import lgcpzoo as lz
from tests.helpers import long_case
from tests.models.cox.test_survey_records import EDGES, LINES, WINDOW, fitted
from tests.surveys import dolphins

SURVEY = lz.Survey.lines(LINES, 100)
STRATA = {"south": shapely.box(0, 0, 2000, 500), "north": shapely.box(0, 500, 2000, 2000)}


def at_sea(rng, groups=1500):
    """The groups that are seen, with their sea state, ship and size; and all groups' marks."""
    count = rng.poisson(groups)
    xy, state = rng.uniform(0, 2000, (count, 2)), rng.integers(0, 6, count)
    marks = pd.DataFrame({"d": np.abs(xy[:, 0] % 400 - 200), "state": state})
    marks["ship"], marks["size"] = rng.choice(["Ada", "Bea"], count), 1 + rng.poisson(2, count)
    chance = np.exp(-((marks["d"] / (70 * np.exp(-0.3 * state))) ** 2) / 2)
    seen = (marks["d"] < 100) & (rng.random(count) < chance)
    return lz.PointPattern(xy, WINDOW, marks)[seen.to_numpy()], marks


PATTERN = at_sea(np.random.default_rng(0))[0]


def horvitz_thompson(distances, columns, far):
    """A half-normal's coefficients, each sighting's chance, and the log-likelihood."""

    def parts(beta):
        scales = np.exp(columns @ beta)
        widths = scales * np.sqrt(np.pi / 2) * special.erf(far / scales / np.sqrt(2))
        return np.sum((distances / scales) ** 2 / 2 + np.log(widths)), widths / far

    start = np.log(far / 2) * np.eye(columns.shape[1])[0]
    best = optimize.minimize(lambda beta: parts(beta)[0], start, method="BFGS", tol=1e-9)
    return best.x, parts(best.x)[1], -best.fun


def columns_of(marks):
    return np.column_stack([np.ones(len(marks)), marks["state"], marks["ship"] == "Bea"])


@pytest.fixture(scope="module")
def fit():
    return fitted(PATTERN, SURVEY, lz.detection.HalfNormal("~ state + ship"))


def test_the_estimate_is_the_horvitz_thompson_sum(fit, tmp_path):
    marks = PATTERN.marks
    beta, chances, best = horvitz_thompson(marks["d"], columns_of(marks), 100)
    np.testing.assert_allclose(fit.summary()["mean"][1:], beta, atol=1e-4)
    assert fit.diagnostics["count"]["points"] == pytest.approx(
        4 * np.sum(1 / chances) / 2, rel=1e-4
    )
    plain = horvitz_thompson(marks["d"], columns_of(marks)[:, :1], 100)[2]
    gain = fitted(PATTERN, SURVEY).aic - fit.aic
    assert gain == pytest.approx(2 * (best - plain) - 4, abs=1e-3)
    curve = fit.detection_curve([30], {"state": 4, "ship": "Bea"})["median"].item()
    assert curve == pytest.approx(np.exp(-((30 / np.exp(beta @ [1, 4, 1])) ** 2) / 2), rel=0.01)
    assert fit.effect("detection_state")["mean"].diff("state").max() < 0
    fit.save(tmp_path / "fit.nc")
    assert lz.load(tmp_path / "fit.nc").abundance().equals(fit.abundance())


def test_the_sd_has_the_chance_in_which_marks_were_seen():
    beta = np.array([np.log(70), -0.5])
    priors = {"detection_beta": beta}
    fit = fitted(PATTERN, SURVEY, lz.detection.HalfNormal("~ state"), draws=4000, priors=priors)
    scales = np.exp(columns_of(PATTERN.marks)[:, :2] @ beta)
    weights = 200 / (scales * np.sqrt(np.pi / 2) * special.erf(100 / scales / np.sqrt(2)))
    assert fit.count().std() == pytest.approx(np.sqrt(np.sum(weights**2)), rel=0.05)
    assert np.sqrt(np.sum(weights**2)) > 1.2 * weights.sum() / np.sqrt(len(weights))


def test_the_dolphins_sea_state_gives_the_horvitz_thompson_sum():
    model = dolphins("~ beaufort", field=False, size="size", step=100)
    obs, fit = model.observation, lz.fit(model, method="mle", draws=200, seed=0)
    marks = obs.pattern.marks
    columns = np.column_stack([np.ones(47), marks["beaufort"]])
    chances = horvitz_thompson(marks["distance"], columns, 8)[1]
    groups = obs.window.area / obs.survey.total_effort / chances
    total, size = fit.diagnostics["count"]["points"], fit.summary().loc["mean_size", "mean"]
    print(
        f"\n{total} groups against {groups.sum()}; {total * size} against {groups @ marks['size']}"
    )
    assert total == pytest.approx(groups.sum(), rel=2e-3)
    assert total * size == pytest.approx(groups @ marks["size"], rel=0.01)


def test_a_function_of_ones_own_takes_marks(fit):
    def mine(obs):
        level = numpyro.sample("level", dist.Normal(-8, 3))
        seen = lz.detection.HalfNormal("~ state + ship")(obs)
        lz.observe("points", obs, level, log_detection=seen)

    own = lz.fit(mine, lz.Observation(PATTERN, survey=SURVEY, step=2000), method="mle", seed=0)
    assert own.diagnostics["count"] == pytest.approx(fit.diagnostics["count"], rel=1e-5)
    curves = (one.detection_curve([40], {"ship": "Ada"})["median"].item() for one in (own, fit))
    assert next(curves) == pytest.approx(next(curves), rel=0.01)


def test_marks_go_with_distance_classes():
    survey = lz.Survey.lines(LINES, 100, bins=EDGES)
    fit = fitted(PATTERN, survey, lz.detection.HalfNormal("~ state"), draws=40, distance="d")
    which, state = np.searchsorted(EDGES[1:], PATTERN.marks["d"]), PATTERN.marks["state"].values

    def areas(beta):
        scales = np.exp(beta[0] + beta[1] * state)[:, None]
        return np.diff(scales * np.sqrt(np.pi / 2) * special.erf(EDGES / scales / np.sqrt(2)))

    def loss(beta):
        return -np.log(areas(beta)[np.arange(len(which)), which] / areas(beta).sum(axis=1)).sum()

    total = np.sum(
        200 / areas(optimize.minimize(loss, [4, 0], method="Nelder-Mead", tol=1e-7).x).sum(axis=1)
    )
    assert fit.diagnostics["count"]["points"] == pytest.approx(total, rel=1e-3)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ gaps", r"1 of \d+ points have no gaps.*row 3.*lower the abundance"),
        ("~ d", "'d' is the distance itself"),
        ("~ stat", "Did you mean 'state'"),
    ],
)
def test_marks_that_cannot_serve_are_refused(formula, message):
    marks = PATTERN.marks.assign(gaps=np.where(np.arange(len(PATTERN)) == 3, np.nan, 1.0))
    pattern = lz.PointPattern(PATTERN.xy, WINDOW, marks)
    with pytest.raises(lz.InputError, match=message):
        fitted(pattern, SURVEY, lz.detection.HalfNormal(formula), distance="d")


@pytest.mark.parametrize("nugget", [False, long_case(True)])
def test_strata_and_scenarios_are_counted_in_groups_and_in_animals(nugget):
    cover = lz.Raster([[0, 0], [1, 1]], [500, 1500], [500, 1500], ["open", "wood"])
    pattern = PATTERN[(PATTERN.xy[:, 1] < 1000) | (np.arange(len(PATTERN)) % 2 == 0)]
    options = {"formula": "~ cover", "covariates": {"cover": cover}, "nugget": nugget}
    detection = lz.detection.HalfNormal("~ state")
    fit = fitted(pattern, SURVEY, detection, "laplace" if nugget else "mle", size="size", **options)
    table, draws = fit.abundance(regions=STRATA, interval=0.8), fit.abundance(STRATA["south"])
    south, seen = table.loc["south"], pattern.marks["size"][pattern.xy[:, 1] < 500]
    assert list(south[["area", "observed", "observed_individuals"]]) == [1e6, len(seen), seen.sum()]
    assert south["upper_individuals"] == pytest.approx(draws["expected_individuals"].quantile(0.9))
    for name in ("", "_individuals"):
        low = draws[f"realised{name}"].quantile(0.1)
        assert south[f"realised_lower{name}"] == pytest.approx(low, rel=0.03)
    assert table["mean"].sum() == pytest.approx(fit.count().mean())

    felled = fit.abundance(covariates={"cover": "open"})
    assert np.allclose(felled[["expected", "expected_individuals"]], 4 * draws.iloc[:, [0, 2]])
    noise = (felled["realised"] - felled["expected"]) / np.sqrt(felled["expected"])
    assert 0.93 < noise.std() < (1.5 if nugget else 1.07)
    sizes = felled["realised_individuals"] / felled["realised"]
    assert sizes.mean() == pytest.approx(fit.summary().loc["mean_size", "mean"], rel=0.005)
    by_stratum = fit.abundance(regions=STRATA, covariates={"cover": "open"})["mean_individuals"]
    assert np.allclose(by_stratum, np.multiply([1, 3], south["mean_individuals"]))


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::lgcpzoo.LgcpzooWarning")  # every fit counts, warned or not
def test_intervals_cover_the_abundance_under_a_detection_covariate():
    covered, detection = [], lz.detection.HalfNormal("~ state")
    for seed in range(100):
        pattern, truth = at_sea(np.random.default_rng(seed), 800)
        draws = fitted(pattern, SURVEY, detection, "laplace").abundance()
        true = [800, len(truth)]
        covered.append((draws.quantile(0.05) <= true) & (true <= draws.quantile(0.95)))
    counts = pd.DataFrame(covered).sum()
    print(f"\n{counts}")
    assert counts.between(85, 95).all()
