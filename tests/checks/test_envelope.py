import numpy as np
import pytest
import xarray as xr

import lgcpzoo as lz
from lgcpzoo.checks import envelope, global_envelope, posterior_predictive
from tests.helpers import reference, uniform_pattern

SETS = reference("global_envelopes")["sets"]
CASES = [
    (s, kind, side) for s in SETS for kind, sides in SETS[s]["results"].items() for side in sides
]


@pytest.mark.parametrize(("name", "kind", "side"), CASES)
def test_matches_get(name, kind, side):
    curves, exact = SETS[name], SETS[name]["results"][kind][side]
    found = global_envelope(
        curves["obs"], curves["sim"], kind=kind, alternative=side.replace(".", "-")
    )
    np.testing.assert_allclose(found.measures, exact["measure"], atol=1e-12)
    assert found.p_value == pytest.approx(exact["p"])
    assert found.p_interval == (exact["p_interval"] and pytest.approx(exact["p_interval"]))
    np.testing.assert_allclose(found.lower, exact["lo"] or -np.inf, atol=1e-12)
    np.testing.assert_allclose(found.upper, exact["hi"] or np.inf, atol=1e-12)
    np.testing.assert_allclose(found.central, exact["central"], atol=1e-12)
    assert bool(found.outside.any()) == exact["obs_outside"]


def test_an_image_is_tested_where_it_is_defined():
    images = xr.DataArray(np.random.default_rng(0).normal(size=(200, 6, 7)), dims=("s", "y", "x"))
    images[0, 2:4, 3:6], images[:, 0] = 9, np.nan
    found = global_envelope(images[0], images[1:], alternative="greater")
    assert found.p_value == 1 / 200
    assert found.outside[2:4, 3:6].all()
    assert not found.outside[0].any()
    assert len(found.plot().collections[1].get_offsets()) == int(found.outside.sum())


def test_regular_cells_are_below_the_poisson_envelope_but_not_a_hard_cores():
    cells = lz.datasets.cells().pattern
    found = envelope(cells, simulations=99, seed=0)
    assert found.p_value == 0.01
    assert (found.observed < found.lower).sel(r=0.08, method="nearest")
    assert "p = 0.01" in found.plot().get_title()
    cored = envelope(
        cells,
        simulate=lambda rng: lz.simulate.hardcore(cells.window, 270, 0.08, seed=rng),
        simulations=99,
        seed=0,
    )
    assert not cored.outside.sel(r=slice(0.08)).any()


def test_the_level_is_right():
    curves = np.random.default_rng(0).normal(size=(60, 25)).cumsum(axis=1)
    for kind in ("erl", "area"):
        tests = [global_envelope(curves[i], np.delete(curves, i, 0), kind=kind) for i in range(60)]
        assert (
            sum(t.p_value <= 0.05 for t in tests) == sum(bool(t.outside.any()) for t in tests) == 3
        )


@pytest.mark.validate
def test_posterior_predictive_tells_a_poisson_fit_from_an_lgcp(small_fit):
    pattern = small_fit.model.observation.pattern
    poisson = lz.fit(lz.models.poisson(pattern), method="laplace", seed=0)
    assert posterior_predictive(poisson, field="fresh", simulations=99, seed=0).p_value == 0.01
    fitted, fresh = (
        posterior_predictive(small_fit, field=f, simulations=99, seed=0)
        for f in ("fitted", "fresh")
    )
    assert min(fitted.p_value, fresh.p_value) > 0.05
    assert float(((fresh.upper - fresh.lower) / (fitted.upper - fitted.lower))[-1]) > 1.5


def test_bad_arguments():
    with pytest.raises(lz.InputError, match="at least 19 simulations"):
        envelope(uniform_pattern(9), simulations=10, seed=0)
    with pytest.raises(lz.InputError, match=r"shape \(3,\), but a simulated one \(4,\)"):
        global_envelope(np.zeros(3), np.zeros((99, 4)))
    with pytest.raises(lz.InputError, match="no place"):
        envelope(uniform_pattern(1), simulations=19, seed=0)


def test_simulations_too_small_for_the_statistic_are_left_out():
    assert 900 < len(envelope(uniform_pattern(5), seed=0).measures) < 1000


def test_curves_must_share_their_distances():
    with pytest.raises(lz.InputError, match="same r"):
        envelope(
            uniform_pattern(30),
            lambda p: lz.stats.k_function(p, len(p) / 9),
            simulations=19,
            seed=0,
        )
