import numpy as np
import pytest
import xarray as xr

import lgcpzoo as lz

VALUES, X, Y = np.arange(6.0).reshape(2, 3), [0, 10, 20], [5, 15]


def test_lookup_rounds_halves_to_even_and_is_missing_beyond():
    raster = lz.Raster(VALUES, X, Y)
    found = raster([-5, 4.9, 5, 15, 25, 25.1], [0, 11, 5, 5, 20, 5])
    np.testing.assert_array_equal(found, [0, 3, 0, 2, 5, np.nan])


def test_north_up_and_transposed_arrays_give_the_same_raster():
    array = xr.DataArray(VALUES[::-1].T, {"x": X, "y": Y[::-1]}, ("x", "y")).expand_dims("band")
    raster = lz.Raster.from_xarray(array)
    np.testing.assert_array_equal(raster.values, VALUES)
    assert raster.bounds == (-5, 0, 25, 20)


def test_masks_and_fill_values_are_missing():
    masked = lz.Raster(np.ma.masked_equal(VALUES, 4), X, Y)
    filled = xr.DataArray(VALUES, {"y": Y, "x": X}, ("y", "x"), attrs={"_FillValue": 4})
    for raster in (masked, lz.Raster.from_xarray(filled)):
        assert np.isnan(raster.values).ravel().tolist() == [0, 0, 0, 0, 1, 0]


def test_levels_by_name_and_by_code_agree():
    names = lz.Raster([["dry", "wet", ""], ["bog", "wet", "wet"]], X, Y, ["wet", "dry", "bog"])
    codes = lz.Raster([[1, 0, -1], [2, 0, 0]], X, Y, ["wet", "dry", "bog"])
    np.testing.assert_array_equal(names.values, codes.values)
    assert [t.get_text() for t in names.plot().child_axes[0].get_yticklabels()] == [*names.levels]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((VALUES.T, X, Y), "Transpose"),
        ((VALUES, [0, 1, 5], Y), "evenly spaced"),
        ((VALUES, X, Y, ["a", "b"]), "codes 0 to 1"),
        ((VALUES.astype(str), X, Y), "pass levels"),
        ((VALUES.astype(str), X, Y, ["a"]), "not in"),
    ],
)
def test_malformed_input(arguments, message):
    with pytest.raises(lz.InputError, match=message):
        lz.Raster(*arguments)


def test_dimensions_named_as_degrees_need_a_window_with_a_crs():
    raster = lz.Raster.from_xarray(xr.DataArray(VALUES, {"lat": Y, "lon": X}, ("lat", "lon")))
    assert "in degrees of EPSG:4326" in repr(raster)
    with pytest.raises(lz.InputError, match="the window has no CRS"):
        lz.Observation(lz.PointPattern([], lz.Window.box(0, 5, 20, 15)), None, {"z": raster})
