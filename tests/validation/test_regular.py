"""The soft core on a real subject, ABC's schemes and its coverage, and the laser estimators."""

import warnings

import numpy as np
import pytest
from scipy import special, stats

import lgcpzoo as lz
from models.laser.stands import poisson_errors, stand_errors
from tests.helpers import external

pytestmark = pytest.mark.validate

FRAME = lz.Window.box(1, 1, 2592, 1944)


def test_the_series_posterior_is_the_exact_likelihoods():
    pattern = lz.datasets.sweat_glands(external("sweat"))[96].pattern
    table = lz.fit(lz.models.softcore(pattern, noise=True, priors="kuronen"), seed=0).summary()
    # The exact posterior by quadrature, which has no Monte Carlo error.
    grids = [row["mean"] + row["sd"] * np.linspace(-4.5, 4.5, 11) for _, row in table.iterrows()]
    logs = np.zeros((11, 11, 11))
    for i, j in np.ndindex(11, 11):
        ratios = (
            np.exp(
                lz.models.SequentialProcess.softcore(grids[0][i], grids[1][j]).log_densities(
                    pattern
                )
            )
            * pattern.window.area
        )
        logs[i, j] = np.log(np.outer(1 - grids[2], ratios) + grids[2][:, None]).sum(
            axis=1
        ) + stats.gamma.logpdf(grids[0][i], 3, scale=70 / 3)
    weights, values = (
        special.softmax(logs).ravel(),
        np.reshape(np.meshgrid(*grids, indexing="ij"), (3, -1)),
    )
    table["exact mean"] = values @ weights
    table["exact sd"] = np.sqrt(values**2 @ weights - table["exact mean"] ** 2)
    print(table.to_string())
    assert (abs(table["mean"] - table["exact mean"]) < 3 * table["mcse_mean"]).all()
    np.testing.assert_allclose(table["sd"], table["exact sd"], rtol=0.06)


def test_the_three_schemes_give_one_posterior():
    model = lz.models.disturbed_ssi(lz.simulate.disturbed_ssi(FRAME, 80, 8, 0.7, seed=0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.LgcpzooWarning)  # the errors are allowed for below
        fits = {
            scheme: lz.fit(model, scheme=scheme, tolerance=2.5, draws=3000, seed=0)
            for scheme in ("importance", "mcmc", "rejection")
        }
    tables = {scheme: fit.summary() for scheme, fit in fits.items()}
    print(*(f"{scheme}\n{table}" for scheme, table in tables.items()), sep="\n")
    for table in tables.values():
        errors = np.hypot(table["mcse_mean"], tables["importance"]["mcse_mean"])
        assert (abs(table["mean"] - tables["importance"]["mean"]) < 3 * errors).all()
        assert (abs(table["mean"] - [80, 8, 0.7]) < 2.5 * table["sd"]).all()
    assert tables["importance"]["ess_bulk"].min() > 5 * tables["rejection"]["ess_bulk"].max()


@pytest.mark.parametrize(
    ("hectare", "diameter"), [(1000, 0.2), (2500, 0.2), (1000, 0.45), (2500, 0.45)]
)
def test_the_corrected_laser_estimator_is_nearly_unbiased(hectare, diameter):
    table = poisson_errors(hectare, diameter, 600, seed=1)
    print(table.round(2))
    corrected, naive = (table.xs(name, level=1) for name in ("corrected", "naive"))
    assert (corrected["bias"].abs() < 2 + 2 * corrected["error"]).all()
    assert naive.loc["visible", "bias"] > 5
    assert naive.loc["complete", "bias"] < -5


def test_leaving_its_own_shadow_out_removes_the_bias_among_thick_stems():
    row = poisson_errors(2500, 0.45, 300, rules=("complete",), clearance=0, leave_out=True).iloc[0]
    print(row)
    assert abs(row["bias"]) < 2.5 * row["error"]


@pytest.mark.parametrize(("kind", "sign"), [("regular, gamma 0", 1), ("clustered, 5 m", -1)])
def test_regular_stands_are_overestimated_and_clustered_ones_underestimated(kind, sign):
    table = stand_errors(kind, 250, (35,)).loc[35].xs("corrected", level=1)
    print(table.round(1))
    assert 2 * table.loc["complete", "error"] < sign * table.loc["complete", "bias"] < 9
