"""The charts draw the numbers that the results give."""

from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lgcpzoo as lz
from lgcpzoo.display.densities import plot_densities
from tests import zoo


@pytest.fixture(scope="module")
def fit():
    model = lz.models.poisson(zoo.points(), "~ soil + wave", zoo.covariates(), step=10)
    return zoo.quietly(model, method="laplace", draws=200)


def curves(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


@pytest.mark.parametrize(("score", "sign"), [("elpd_loo", 1), ("elpd", 1), ("elpd", -1)])
def test_a_comparison_has_the_errors_of_the_differences(score, sign):
    columns = {score: [-90, -10, -22], "se": 50, "elpd_diff": sign * np.array([80, 0, 12])}
    table = pd.DataFrame(columns | {"dse": [15, 0, 8]}, ["poor", "best", "near"])
    ax = lz.plot_comparison(table)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["best", "near", "poor"]
    thick, thin = (np.array(bars.get_segments())[..., 0].tolist() for bars in ax.collections)
    assert thick == [[0, 0], [-20, -4], [-95, -65]]
    assert thin == [[0, 0], [-28, 4], [-110, -50]]
    with pytest.raises(lz.InputError, match="elpd_diff and dse"):
        lz.plot_comparison(table.drop(columns="dse"))


def test_effects_are_drawn_with_their_intervals_and_a_rug(fit):
    before = matplotlib.rcParams.copy()
    panels = {ax.get_title(): ax for ax in fit.plot_effects(interval=0.8).axes}
    assert matplotlib.rcParams.copy() == before
    assert set(panels) == {"soil", "wave"}
    wave, soil = (fit.effect(name, interval=0.8) for name in ("wave", "soil"))
    drawn = curves(panels["wave"])
    np.testing.assert_array_equal(drawn["Median"], [wave["wave"], wave["median"]])
    band = panels["wave"].collections[0].get_paths()[0].vertices[:, 1]
    assert set(band) == {*wave["lower"].values, *wave["upper"].values}
    at_points = np.sin(zoo.points().xy[:, 0] / 10)
    assert set(drawn["Observed points"][0].round(6)) <= set(at_points.round(6))
    assert len(drawn["Observed points"][0]) > 30
    bars = np.array(panels["soil"].collections[0].get_segments())[..., 0]
    np.testing.assert_array_equal(bars.T, [soil["lower"], soil["upper"]])
    assert [label.get_text() for label in panels["soil"].get_yticklabels()] == ["wet", "dry"]


def test_priors_have_a_panel_for_each_row_that_is_asked_for(fit):
    axes = fit.plot_priors().axes
    assert [ax.get_title() for ax in axes] == list(fit.summary().index)
    assert all(set(curves(ax)) == {"Prior", "Posterior"} for ax in axes)
    assert [ax.get_title() for ax in fit.plot_priors("beta[wave]").axes] == ["beta[wave]"]
    with pytest.raises(lz.InputError, match="names must be one of 'beta'"):
        fit.plot_priors("sigma")


@pytest.mark.parametrize(
    ("prior", "posterior", "scale"),
    [
        (stats.norm(0, 1000), stats.norm(3, 0.01), "linear"),
        (stats.uniform(0, 1), stats.beta(1, 3), "linear"),
        (stats.lognorm(3), stats.lognorm(0.2, scale=50), "log"),
    ],
)
def test_densities_are_true_and_the_posterior_is_readable(prior, posterior, scale):
    draws = tuple(law.rvs(3000, random_state=0) for law in (prior, posterior))
    [ax] = plot_densities({"a": draws}).axes
    assert ax.get_xscale() == scale
    at, heights = curves(ax)["Posterior"]
    assert (heights > 0.05).mean() > 0.1
    exact = posterior.pdf(at) * (at if scale == "log" else 1)
    assert np.abs(heights - exact / exact.max()).mean() < 0.03
    at, heights = curves(ax)["Prior"]
    assert not heights[prior.pdf(at) == 0].any()


def test_a_fixed_parameter_and_one_without_a_prior_are_drawn():
    spread = np.random.default_rng(0).normal(size=100)
    figure = plot_densities({"fixed": (spread, np.full(100, 0.5)), "$free$": (None, spread)})
    figure.canvas.draw()
    assert figure.axes[0].collections[-1].get_segments()[0][0, 0] == 0.5
    assert set(curves(figure.axes[1])) == {"Posterior"}


def test_a_pair_correlation_is_drawn_by_its_median():
    fit, r = lz.load(Path(__file__).parents[1] / "saved" / "format_2" / "lgcp.nc"), [0, 10, 30]
    bands = fit.pair_correlation_summary(r, draws=400)
    drawn = fit.plot_pair_correlation(r).lines[0].get_ydata()
    np.testing.assert_array_equal(drawn, bands["median"].values.ravel())
