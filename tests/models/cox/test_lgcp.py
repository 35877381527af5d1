import numpy as np
import numpyro.distributions as dist
import pytest

import lgcpzoo as lz
from tests.helpers import SQUARE, slope_covariates, small_pattern, uniform_pattern
from tests.zoo import PAPERS, coarsely


def test_recovers_the_simulated_parameters(small_fit):
    table = small_fit.summary()
    assert list(table.index) == ["beta[Intercept]", "beta[east]", "range", "sigma"]
    assert (abs(table["mean"] - [-3.2, 1, 25, 0.8]) < 2.5 * table["sd"]).all()


def test_units_and_offset_only_rescale_the_fit():
    def fit(scale, offset):
        window = lz.Window.box(*(offset + scale * np.array([[0, 0], [100, 100]])).ravel())
        # Rounded coordinates put many points on the edges of cells and pixels.
        xy = np.unique(small_pattern().xy.round(), axis=0)
        east = slope_covariates()["east"]
        moved = lz.Raster(east.values, offset[0] + scale * east.x, offset[1] + scale * east.y)
        grid = lz.Grid(window, 10 * scale, 100 * scale)
        pattern = lz.PointPattern(offset + scale * xy, window)
        return coarsely(lz.models.lgcp(pattern, "~ east", {"east": moved}, domain=grid))

    metres, kilometres = fit(1, np.array([583210.7, 6761234.3])), fit(1e-3, np.zeros(2))
    rescaled = kilometres.summary()["mean"] * [1, 1, 1e3, 1, 1e3, 1, 1e6]
    rescaled.iloc[0] -= np.log(1e6)
    np.testing.assert_allclose(rescaled, metres.summary()["mean"], rtol=1e-4)
    np.testing.assert_allclose(kilometres.count(), metres.count(), rtol=1e-4)


@pytest.mark.validate
def test_a_coarse_field_does_not_blur_a_narrow_peak():
    rng, centres = np.random.default_rng(0), np.arange(0.5, 100)
    peak = np.exp(-((centres - 31) ** 2 + (centres[:, None] - 57) ** 2) / 8)
    xy = rng.uniform(0, 100, (200_000, 2))
    raster = lz.Raster(peak, centres, centres)
    pattern = lz.PointPattern(
        xy[rng.uniform(size=len(xy)) < np.exp(6 * (raster(*xy.T) - 1))], SQUARE
    )

    def slope(cell, **options):
        grid, priors = lz.Grid(SQUARE, cell, 40), {"range": 40, "sigma": 0.3}
        model = lz.models.lgcp(
            pattern, "~ peak", {"peak": raster}, domain=grid, priors=priors, **options
        )
        return lz.fit(model, seed=0).summary().loc["beta[peak]"]

    coarse, fine = slope(12.5), slope(2.5)
    assert abs(coarse["mean"] - fine["mean"]) < 0.5 * fine["sd"]
    assert abs(coarse["mean"] - 6) < 2 * coarse["sd"]
    with pytest.warns(lz.ResolutionWarning, match="blurs it"):
        assert abs(slope(12.5, integration="cells")["mean"] - 6) > 1


@pytest.mark.parametrize("n", [0, 1])
def test_empty_and_tiny_patterns_leave_the_field_near_its_prior(n):
    grid = lz.Grid(SQUARE, 10, 40)
    fit = lz.fit(lz.models.lgcp(uniform_pattern(n), domain=grid, integration="cells"), seed=0)
    assert fit.converged
    assert fit.count().mean() == pytest.approx([0.25, 1.0][n], abs=0.1)
    medians = fit.idata.posterior.median()
    assert float(medians["range"]) == pytest.approx(5 * np.log(20) / np.log(2), rel=0.25)
    assert float(medians["sigma"]) == pytest.approx(2 * np.log(2) / np.log(20), rel=0.25)


@pytest.mark.parametrize(
    ("range_", "message"),
    [
        (2, "range of 'field', 2, is below the cell size, 10,"),
        (90, "90, is beyond the padding, 40,"),
    ],
)
def test_a_range_that_the_grid_cannot_hold_is_reported(range_, message):
    grid = lz.Grid(SQUARE, 10, 40)
    model = lz.models.lgcp(
        small_pattern(), domain=grid, priors={"range": range_}, integration="cells"
    )
    with pytest.warns(lz.ResolutionWarning, match=message):
        fit = lz.fit(model, seed=0)
    assert message in repr(fit)


def test_a_prior_below_the_cell_is_reported_even_if_the_posterior_is_not(small_model):
    obs, priors = small_model.observation, {"range": lz.priors.PCRange(1, 0.5)}
    options = {"domain": obs.domain, "priors": priors, "integration": "cells"}
    with pytest.warns(lz.ResolutionWarning, match="prior median range of 'field', 1, is below"):
        lz.fit(
            lz.models.lgcp(obs.pattern, "~ east", slope_covariates(), **options, **PAPERS), seed=0
        )


@pytest.mark.parametrize("priors", [{"range": dist.Normal(50, 5)}, {"sigma": -1}, {"kappa": 1}])
def test_impossible_priors_are_refused(priors):
    with pytest.raises(lz.InputError, match=next(iter(priors))):
        lz.models.lgcp(uniform_pattern(5), priors=priors)
