import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr

import lgcpzoo as lz
from lgcpzoo.cli import main

UTM = "EPSG:32632"


@pytest.fixture(scope="module")
def gorillas():
    return lz.datasets.gorillas()


def frames(pattern):
    nests = geopandas.GeoDataFrame(
        {"group": pattern.marks["group"].astype(str)}, geometry=shapely.points(pattern.xy), crs=UTM
    )
    return nests, geopandas.GeoDataFrame(geometry=[pattern.window.geometry], crs=UTM)


@pytest.mark.filterwarnings("ignore::lgcpzoo.DuplicatePointsWarning")
@pytest.mark.parametrize("ending", ["geojson", "gpkg", "shp"])
def test_vector_files(gorillas, ending, tmp_path):
    for name, frame in zip(("nests", "area"), frames(gorillas.pattern), strict=True):
        frame.to_file(tmp_path / f"{name}.{ending}")
    window = lz.read_window(tmp_path / f"area.{ending}")
    pattern = lz.read_points(tmp_path / f"nests.{ending}", window)
    assert (window.crs, window.area) == (UTM, pytest.approx(gorillas.pattern.window.area))
    np.testing.assert_allclose(pattern.xy, gorillas.pattern.xy, rtol=0, atol=1e-8)
    assert list(pattern.marks["group"]) == list(gorillas.pattern.marks["group"])
    nests, area = (frame.to_crs(32633) for frame in frames(gorillas.pattern))
    moved = lz.read_points(tmp_path / f"nests.{ending}", lz.Window(area))
    np.testing.assert_allclose(moved.xy, nests.get_coordinates(), rtol=0, atol=1e-3)
    with pytest.raises(lz.InputError, match="holds a Polygon"):
        lz.read_points(tmp_path / f"area.{ending}", window)


def test_degrees_are_projected_by_the_readers(gorillas, tmp_path):
    nests, area = (frame.to_crs(4326) for frame in frames(gorillas.pattern[:5]))
    area.to_file(tmp_path / "area.geojson")
    pd.DataFrame({"Latitude": nests.geometry.y, "Longitude": nests.geometry.x}).to_csv(
        tmp_path / "nests.csv"
    )
    window = lz.read_window(tmp_path / "area.geojson")
    assert window.crs == UTM
    np.testing.assert_allclose(
        lz.read_points(tmp_path / "nests.csv", window).xy,
        gorillas.pattern.xy[:5],
        atol=1e-3,
        rtol=0,
    )


def test_wkt_plain_geojson_and_features_without_a_place(tmp_path):
    (tmp_path / "area.wkt").write_text(
        "POLYGON ((0 0, 500 0,\n 500 100, 0 100, 0 0))\nPOLYGON ((0 200, 100 200, 0 300, 0 200))",
        "utf-16",
    )
    window = lz.read_window(tmp_path / "area.wkt")
    (tmp_path / "area.json").write_text(shapely.to_geojson(window.geometry))
    assert lz.read_window(tmp_path / "area.json").area == window.area == 55_000
    frame = geopandas.GeoDataFrame(
        {"n": [1, 2, 3]},
        geometry=[shapely.multipoints([(1, 1), (2, 2)]), None, shapely.Point(3, 3, 9)],
    )
    with pytest.warns(lz.DataWarning, match="1 of 4"):
        assert list(lz.read_points(frame, window, missing="drop").marks["n"]) == [1, 1, 3]


def test_transects(tmp_path):
    lines = geopandas.GeoDataFrame(
        {"name": ["a", "b"], "walks": [1, 3]},
        geometry=shapely.linestrings([[(0, 0), (0, 9)], [(5, 0), (5, 9)]]),
        crs=UTM,
    )
    lines.to_file(tmp_path / "lines.gpkg")
    survey = lz.read_transects(tmp_path / "lines.gpkg", 2, ids="name", visits="walks")
    assert (list(survey.ids), list(survey.visits), str(survey.crs)) == (["a", "b"], [1, 3], UTM)


@pytest.mark.parametrize("north_up", [True, False])
def test_a_geotiff_with_nodata_scale_and_offset(north_up, tmp_path):
    stored = np.array([[1, 2, 3], [4, -99, 6]], dtype="int16")
    transform = (
        rasterio.Affine(10, 0, 100, 0, -20, 540)
        if north_up
        else rasterio.Affine(10, 0, 100, 0, 20, 500)
    )
    with rasterio.open(
        tmp_path / "z.tif", "w", "GTiff", 3, 2, 1, UTM, transform, "int16", -99
    ) as file:
        file.write(stored[::-1] if north_up else stored, 1)
        file.scales, file.offsets = [0.5], [100]
    raster = lz.read_raster(tmp_path / "z.tif")
    np.testing.assert_array_equal(raster([101, 115, 129], [501, 539, 539]), [100.5, np.nan, 103])
    assert raster.crs == UTM
    with pytest.raises(lz.InputError, match="6 pixels.*set_limits"), lz.set_limits(pixels=5):
        lz.read_raster(tmp_path / "z.tif")


def test_esri_ascii_and_packed_netcdf(tmp_path):
    (tmp_path / "z.asc").write_text(
        "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 5\nNODATA_value -9\n1.23456789012 "
        "-9\n20 10\n"
    )
    np.testing.assert_array_equal(
        lz.read_raster(tmp_path / "z.asc").values, [[20, 10], [1.23456789012, np.nan]]
    )
    with pytest.raises(lz.InputError, match="code 1.23457"):
        lz.read_raster(tmp_path / "z.asc", levels={10: "wet", 20: "dry"})
    array = xr.DataArray(
        [[10, np.nan], [20, 10]], {"Easting": [0, 1], "Northing": [6, 5]}, name="z"
    )
    array.to_netcdf(
        tmp_path / "z.nc",
        engine="scipy",
        encoding={"z": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1}},
    )
    raster = lz.read_raster(tmp_path / "z.nc", levels={20: "dry", 10: "wet"})
    np.testing.assert_array_equal(raster.values, [[np.nan, 1], [1, 0]])


@pytest.mark.parametrize("name", ["z.tif", "z.nc", "z.asc", "z.gpkg", "z.xlsx", "z.wkt"])
def test_a_damaged_file_is_a_clear_error(name, tmp_path):
    (tmp_path / name).write_bytes(b"not what it says")
    readers = {
        "z.gpkg": lz.read_window,
        "z.wkt": lz.read_window,
        "z.xlsx": lambda path: lz.read_points(path, lz.Window.box(0, 0, 1, 1)),
    }
    with pytest.raises(lz.InputError, match=f"{name} is not"):
        readers.get(name, lz.read_raster)(tmp_path / name)


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::lgcpzoo.DataWarning", "ignore::lgcpzoo.DuplicatePointsWarning")
def test_gorillas_from_files_on_the_command_line(gorillas, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, frame in zip(("nests", "area"), frames(gorillas.pattern), strict=True):
        frame.to_file(f"{name}.gpkg")
    elevation = gorillas.covariates["elevation"]
    lz.write_map(
        xr.DataArray(elevation.values, {"y": elevation.y, "x": elevation.x}),
        "elevation.tif",
        crs=UTM,
    )
    files = "nests.gpkg --window area.gpkg --covariate elevation=elevation.tif --out out"
    assert main(f"fit {files} --cell 250 --pad 5500 --draws 100 --no-cache".split()) == 0
    grid = lz.Grid(gorillas.pattern.window, 250, 5500)
    fit = lz.fit(
        lz.models.lgcp(gorillas.pattern, "~ elevation", gorillas.covariates, domain=grid),
        draws=100,
        seed=0,
    )
    np.testing.assert_allclose(
        pd.read_csv("out/summary.csv", index_col=0), fit.summary(), rtol=1e-4
    )

    # GDAL, on which a GIS reads both formats, must find each value at its own place.
    maps = fit.intensity()
    lz.write_map(maps, "intensity.tif")
    places = gorillas.pattern.xy[::50]
    expected = lz.Raster.from_xarray(maps["mean"])(*places.T)
    for name in ("intensity.tif", "netcdf:out/intensity.nc:mean"):
        with rasterio.open(name) as file:
            assert file.crs.to_epsg() == 32632
            np.testing.assert_allclose([row[0] for row in file.sample(places)], expected, rtol=1e-3)
    for name in ("intensity.tif", "out/intensity.nc"):
        np.testing.assert_allclose(
            lz.read_raster(name, band="mean")(*places.T), expected, rtol=1e-3
        )
