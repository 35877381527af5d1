import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import LogNorm

import lgcpzoo as lz
from tests.display.test_maps import HOLED, X, Y, pixels_at
from tests.helpers import SQUARE

CENTRES = np.arange(750, 6000, 1500)
RAMP = xr.DataArray(np.arange(16.0).reshape(4, 4), {"y": Y + CENTRES, "x": X + CENTRES})
YEARS = pd.date_range("2024", periods=3, freq="YS")


@pytest.mark.parametrize("values", [RAMP, RAMP.T, RAMP[::-1]], ids=["plain", "xy", "north first"])
def test_each_value_is_drawn_at_its_place_and_only_in_the_window(values):
    ax = lz.plot_map(values, HOLED).axes[0]
    places = np.add([(500, 500), (3500, 500), (500, 3500), (1400, 1400), (4000, 4000)], (X, Y))
    expected = [*ax.images[0].to_rgba(np.array([0, 2, 8]), bytes=True)[:, :3], *[[255] * 3] * 2]
    assert np.abs(pixels_at(ax, places) - expected).max() <= 1


def test_a_difference_and_a_ratio_are_white_where_nothing_changes():
    def norm(values, **options):
        return lz.plot_map(values, **options).axes[0].images[0].norm

    assert norm(RAMP - 3)(0) == norm(RAMP, scale="difference")(0) == 0.5
    assert norm(RAMP + 1, scale="ratio")(1) == pytest.approx(0.5)
    assert isinstance(norm(RAMP + 1), LogNorm)
    assert norm((RAMP / 100).rename("exceedance"))(0.5) == 0.5


def test_periods_get_named_panels_on_one_scale():
    times = {"time": YEARS[:2], "time_end": ("time", YEARS[1:])}
    values = xr.concat([RAMP, 2 * RAMP], "time").assign_coords(times)
    *panels, bar = lz.plot_map(values, HOLED, label="Nests").axes
    assert [ax.get_title() for ax in panels] == ["2024", "2025"]
    assert [ax.images[0].get_clim() for ax in panels] == [(0, 30)] * 2
    assert bar.get_ylabel() == "Nests"


def test_a_fits_map_names_its_unit_until_it_is_rescaled(awkward):
    maps = awkward.intensity()
    bars = [lz.plot_map(one).axes[0].images[0].colorbar for one in (maps, 1e4 * maps["mean"])]
    assert [bar.ax.get_ylabel() for bar in bars] == ["Median\n(points per m²)", "Mean"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([RAMP.values], "Dataset or DataArray"),
        ([RAMP.to_dataset(name="raw")], r"such as maps\['raw'\]"),
        ([RAMP.isel(x=0)], "needs the dimensions y and x"),
        ([RAMP.expand_dims(draw=range(30))], r"maps.isel\(draw=\[0\]\)"),
        ([RAMP.expand_dims(time=2, type=2)], "along one dimension"),
        ([RAMP, SQUARE], "does not overlap"),
        ([RAMP[:1]], "Pass its window"),
    ],
)
def test_what_is_no_map_is_refused(arguments, message):
    with pytest.raises(lz.InputError, match=message):
        lz.plot_map(*arguments)
