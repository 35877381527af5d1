"""Everything that has a CRS reaches the window's, and results can go back."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import lgcpzoo as lz
from lgcpzoo.data.covariates import as_covariate
from lgcpzoo.saving.storage import decode, encode

UTM = "EPSG:32632"
GEOD = pyproj.Geod(ellps="WGS84")
BOX = 9, 50, 9.4, 50.3


def frame(*shapes, crs=4326):
    return geopandas.GeoDataFrame(geometry=list(shapes), crs=crs)


def convert(source, target, x, y):
    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)


def true_area(box):
    return abs(GEOD.geometry_area_perimeter(shapely.box(*box).segmentize(0.01))[0])


def in_degrees(values, west, south, step):
    lat, lon = (
        start + step * (np.arange(count) + 0.5)
        for start, count in zip((south, west), np.shape(values), strict=True)
    )
    return xr.DataArray(values, {"lat": lat, "lon": lon}, name="z")


@pytest.mark.parametrize("crs", [4326, 4269, 3857, 3395])
@pytest.mark.parametrize("box", [BOX, (-120, 30, -75, 48), (2, 20, 40, 60)])
def test_a_window_has_its_true_area_and_says_where_it_came_from(box, crs):
    area = frame(shapely.box(*box)).to_crs(crs)
    for window in (lz.read_window(area), lz.Window(area), decode(encode(lz.Window(area)))):
        assert window.area == pytest.approx(true_area(box), rel=2e-3)
        assert f"CRS {window.crs}, projected from EPSG:{crs}" in repr(window)


def test_a_sound_or_a_chosen_projection_is_kept():
    area = frame(shapely.box(*BOX))
    window = lz.read_window(area.to_crs(3035))
    assert (window.crs, window.source_crs) == ("EPSG:3035", None)
    for window in (lz.read_window(area, to="EPSG:6933"), lz.Window(area, "EPSG:6933")):
        assert window.bounds[:2] == pytest.approx(convert(4326, 6933, *BOX[:2]))
    with pytest.raises(lz.InputError, match="must be a projected CRS"):
        lz.read_window(area, to=4326)


@pytest.mark.parametrize("crs", [4326, 3857])
@pytest.mark.parametrize("box", [BOX, (-20, -25, 30, 25), (3.5, 1, 5.9, 8), (10, 45, 20, 65)])
def test_bare_numbers_may_be_in_the_files_crs_or_in_the_windows(box, crs):
    # All but the first lie where the numbers of both systems would be alike.
    window = lz.read_window(frame(shapely.box(*box)).to_crs(crs))
    lon, lat = np.random.default_rng(0).uniform(box[:2], box[2:], (20, 2)).T
    exact = np.column_stack(convert(4326, window.crs, lon, lat))
    places = geopandas.GeoSeries.from_xy(lon, lat, crs=4326)
    for xy in (
        exact,
        np.column_stack(convert(4326, crs, lon, lat)),
        pd.DataFrame({"Latitude": lat, "Longitude": lon}),
        places,
        places.to_crs(6933),
    ):
        np.testing.assert_allclose(lz.PointPattern(xy, window).xy, exact, rtol=0, atol=0.01)


def test_small_numbers_in_a_local_projection_are_not_taken_for_degrees():
    local = "+proj=aeqd +lat_0=50 +lon_0=9"
    window = lz.read_window(frame(shapely.box(8.999, 49.999, 9.001, 50.001)), to=local)
    assert lz.PointPattern([(20, 30)], window).xy.tolist() == [[20, 30]]
    np.testing.assert_allclose(lz.PointPattern([(9, 50)], window).xy, [(0, 0)], atol=1e-6)


def test_points_on_a_boundary_in_degrees_stay_inside_and_those_beyond_do_not():
    window = lz.read_window(frame(shapely.box(*BOX)))
    lon = np.linspace(9.001, 9.399, 37)
    for lat in BOX[1::2]:
        assert len(lz.PointPattern(pd.DataFrame({"lon": lon, "lat": lat}), window)) == 37
    with pytest.raises(lz.InputError, match="37 of 37 points lie outside"):
        lz.PointPattern(pd.DataFrame({"lon": lon, "lat": 50.3001}), window)
    with pytest.raises(lz.InputError, match="inside with x and y swapped"):
        lz.PointPattern([(50.1, 9.1), (50.2, 9.2)], window)


@pytest.mark.parametrize("crs", [4326, UTM])
def test_a_ring_is_repaired_only_if_its_area_hardly_changes(crs):
    def ring(*vertices):
        return frame(shapely.Polygon(np.array(vertices) / 1000 + BOX[:2])).to_crs(crs)

    square = lz.read_window(ring((0, 0), (10, 0), (10, 10), (0, 10)))
    for ends in ([(10, 10), (15, 15), (10, 10)], [(10, 10.1), (10.1, 10)]):  # a spike, and a loop
        mended = lz.read_window(ring((0, 0), (10, 0), *ends, (0, 10)))
        assert mended.area == pytest.approx(square.area, rel=1e-3)
    for read in (lz.read_window, lambda area: lz.project(area, 3035)):
        with pytest.raises(lz.InputError, match=r"Self-intersection\["):
            read(ring((0, 0), (10, 0), (3, 10), (7, 10)))


def test_slivers_go_to_the_smaller_polygon_in_any_order():
    boxes = [(0, 0, 10.03, 10), (10, 0, 11, 1), (10.999, 0, 20, 10), (19.99, 0, 28.991, 10)]
    shapes, results = shapely.box(*np.transpose(boxes)), []
    for order in ([0, 1, 2, 3], [3, 2, 1, 0], [2, 0, 3, 1]):
        with pytest.warns(lz.DataWarning, match="3% of the smaller one. Each such sliver"):
            areas = lz.Areas(list(shapes[order]), step=5)
        assert areas.population.sum() == pytest.approx(shapely.union_all(shapes).area)
        results.append(areas.population[np.argsort(order)])
        np.testing.assert_allclose(results[-1], results[0])
    np.testing.assert_allclose(results[0][:2], [100.27, 1])
    with pytest.raises(lz.InputError, match="overlap, on 10% of the smaller"):
        lz.Areas([shapely.box(0, 0, 1.1, 1), shapely.box(1, 0, 2, 1)])


@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(
    west=st.sampled_from([-100.0, -0.4, 9.0, 179.7]),
    south=st.floats(-70, 70),
    step=st.sampled_from([1 / 120, 0.1, 0.5]),
    seed=st.integers(0, 99),
)
def test_projecting_conserves_people(west, south, step, seed):
    rng = np.random.default_rng(seed)
    values = rng.lognormal(3, 2, (12, 16))
    values[rng.uniform(size=values.shape) < 0.2] = np.nan
    people = in_degrees(values, west, south, step)
    whole = lz.project(people, counts=True)
    assert np.nansum(whole.values) == pytest.approx(np.nansum(values), rel=1e-9)

    # The border between the two districts halves a column of pixels.
    edges = west + step * np.array([1, 7.5, 16])
    districts = frame(*shapely.box(edges[:-1], south, edges[1:], south + 9 * step))
    columns = np.nansum(values[:9], axis=0)
    exact = columns[1:7].sum() + columns[7] / 2, columns[7] / 2 + columns[8:].sum()
    for population in (people, lz.project(people), lz.project(lz.project(people), 6933), whole):
        found = lz.Areas(districts, population=population).population
        np.testing.assert_allclose(found, exact, rtol=5e-3)


def test_people_around_a_pole_and_all_over_the_globe_are_kept():
    world = in_degrees(np.ones((36, 72)), 0, -90, 5)
    assert np.nansum(lz.project(world, 6933, counts=True).values) == pytest.approx(36 * 72)
    cap = lz.Areas(frame(shapely.box(-180, 50, 180, 90)), population=world)
    assert cap.population == pytest.approx([8 * 72], rel=0.02)


def test_a_covariate_reaches_the_window_from_any_crs_without_a_gap(tmp_path):
    window = lz.read_window(frame(shapely.box(*BOX)))
    lon, lat = np.meshgrid(np.arange(9.005, 9.4, 0.01), np.arange(50.005, 50.3, 0.01))
    array = in_degrees(lon + 2 * lat, *BOX[:2], 0.01)  # which ends just where the window does
    array.to_netcdf(tmp_path / "z.nc")
    for source in (
        array,
        lz.Raster(array.values, array.lon, array.lat),
        lz.read_raster(tmp_path / "z.nc"),
        lz.read_raster(tmp_path / "z.nc", window=window),
        lz.project(array, 3857),
    ):
        obs = lz.Observation(lz.PointPattern([], window), None, {"z": source})
        lon, lat = convert(UTM, 4326, obs.x, obs.y)
        errors = obs.covariates["z"] - lon - 2 * lat
        assert np.abs(errors).max() < 0.025
        assert abs(np.average(errors, weights=obs.weights)) < 0.001


def test_a_mask_is_not_blended():
    mask = in_degrees(np.random.default_rng(0).integers(0, 2, (30, 40)), *BOX[:2], 0.01)
    values = as_covariate("z", mask, lz.Window(shapely.box(*BOX), 4326)).values
    assert set(values[~np.isnan(values)]) == {0, 1}


@pytest.mark.parametrize(("crs", "own"), [(UTM, UTM), (None, None), (UTM, "EPSG:32633")])
def test_a_rotated_raster_is_turned_upright(crs, own, tmp_path):
    middle = convert(UTM, own or UTM, 700_000, 5_500_000)
    place = rasterio.Affine(8, 6, middle[0] - 640, 6, -8, middle[1] + 20)
    centres = rasterio.transform.xy(place, *np.indices((80, 100)).reshape(2, -1))
    x, y = np.reshape(convert(own or UTM, UTM, *centres), (2, 80, 100))
    profile = {"transform": place, "dtype": "float64", "crs": own}
    with rasterio.open(tmp_path / "z.tif", "w", "GTiff", 100, 80, 1, **profile) as file:
        file.write(x - 2 * y, 1)
    window = lz.Window.box(699_800, 5_499_800, 700_200, 5_500_200, crs)
    for part in (window, None):
        raster = as_covariate("z", lz.read_raster(tmp_path / "z.tif", window=part), window)
        xs, ys = np.meshgrid(*(np.arange(low + 5, low + 400, 10) for low in window.bounds[:2]))
        np.testing.assert_allclose(raster(xs, ys), xs - 2 * ys, rtol=0, atol=1)


def test_a_grid_on_a_rotated_pole():
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    notes = {"grid_mapping_name": "rotated_latitude_longitude", **pole}
    rlon, rlat = np.arange(-8, -3, 0.05), np.arange(-2, 2, 0.05)
    lon, lat = convert(pyproj.CRS.from_cf(notes), 4326, *np.meshgrid(rlon, rlat))
    coords = {
        "rlat": ("rlat", rlat, {"standard_name": "grid_latitude"}),
        "rlon": ("rlon", rlon, {"standard_name": "grid_longitude"}),
        "pole": ((), 0, notes),
    }
    array = xr.DataArray(lon + lat, coords, ("rlat", "rlon"), attrs={"grid_mapping": "pole"})
    raster = as_covariate("z", array, lz.Window(shapely.box(*BOX), 4326))
    exact = sum(convert(UTM, 4326, raster.x[4], raster.y[4]))
    assert raster.values[4, 4] == pytest.approx(exact, abs=0.005)


def test_results_take_and_give_degrees(tmp_path):
    window = lz.read_window(frame(shapely.box(*BOX)))
    lon, lat = np.random.default_rng(0).triangular(BOX[:2], BOX[2:], BOX[2:], (300, 2)).T
    pattern = lz.PointPattern(pd.DataFrame({"lon": lon, "lat": lat}), window)
    np.testing.assert_allclose(lz.project(pattern, 4326).geometry.x, lon)
    model = lz.models.poisson(pattern, "~ scale(x) + scale(y)")
    fit = lz.fit(model, method="mle", seed=0, draws=50)
    west = shapely.box(9, 50, 9.2, 50.3)
    for region in (west, frame(west), frame(west).to_crs(3857)):
        np.testing.assert_allclose(fit.count(region), fit.count(lz.project(frame(west))), rtol=1e-4)

    predicted = fit.predict(pd.DataFrame({"lon": [9.1, 9.3], "lat": [50.1, 50.25]}))
    np.testing.assert_allclose(predicted["x"], convert(4326, UTM, [9.1, 9.3], [50.1, 50.25])[0])
    lz.write_table(predicted, tmp_path / "places.csv", crs=window.source_crs)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "places.csv")["y"], [50.1, 50.25])
    for name in ("map.tif", "map.nc"):
        lz.write_map(fit.intensity(), tmp_path / name, crs=4326)
        raster = lz.read_raster(tmp_path / name, band="mean")
        assert raster.crs == "EPSG:4326"
        np.testing.assert_allclose(raster([9.1, 9.3], [50.1, 50.25]), predicted["mean"], rtol=0.1)
    with lz.set_limits(values=1000), pytest.raises(lz.InputError, match="9 draws.*fewer with `n`"):
        fit.intensity_draws(9)
