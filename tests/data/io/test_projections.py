"""Map planes, distortion and `lz.project`. Each remedy that an error names is followed."""

import sys

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

import lgcpzoo as lz
from lgcpzoo.cli import main
from lgcpzoo.data import crs as planes

UTM = "EPSG:32632"
GEOD = pyproj.Geod(ellps="WGS84")
PLOT = 500_000, 5_500_000, 501_000, 5_501_000


def true_area(*box):
    return abs(GEOD.geometry_area_perimeter(shapely.box(*box).segmentize(0.01))[0])


def shapes(*geometries, crs=4326):
    return geopandas.GeoDataFrame(geometry=list(geometries), crs=crs)


def covariate_in(crs, window):
    x0, y0, x1, y1 = window.bounds
    raster = lz.Raster(np.eye(2), [x0, x1], [y0, y1], crs=crs)
    return lz.Observation(lz.PointPattern([], window), None, {"z": raster}, step=1e6)


@pytest.mark.parametrize(
    ("spelling", "code"),
    [
        (32632, UTM),
        ("+proj=utm +zone=32 +datum=WGS84", UTM),
        (pyproj.CRS(32632).to_wkt("WKT1_ESRI"), UTM),
        ("EPSG:25832", UTM),
        ("EPSG:32632+5773", UTM),
        (pyproj.CRS(3035).to_wkt("WKT1_GDAL"), "EPSG:3035"),
    ],
)
def test_one_plane_in_any_spelling_is_one_crs(spelling, code):
    assert "z" in covariate_in(spelling, lz.Window.box(*PLOT, code)).covariates


@pytest.mark.parametrize("other", ["EPSG:32633", "EPSG:23032", "+proj=utm +zone=32 +units=km"])
def test_another_zone_datum_or_unit_is_projected(other):
    window = lz.Window.box(*PLOT, UTM)
    points = shapes(shapely.Point(500_100, 5_500_200), crs=UTM).to_crs(other)
    for source in (points, lz.project(points, window.crs)):
        found = lz.read_points(source, window).xy
        np.testing.assert_allclose(found, [(500_100, 5_500_200)], rtol=0, atol=0.01)


def test_a_distorting_crs_warns_if_it_is_insisted_on():
    square = shapes(shapely.box(500_000, 6_650_000, 501_000, 6_651_000), crs=UTM).to_crs(3857)
    with pytest.warns(lz.DataWarning, match=r"EPSG:3857 makes areas 3.9\d to.*no `to`"):
        lz.read_window(square, to=3857)
    assert lz.read_window(square).area == pytest.approx(1e6)
    lz.Window.box(6e6, 2e6, 6.1e6, 2.1e6, "EPSG:2227")  # in feet, which distort nothing


def test_without_pyproj_the_codes_of_degrees_are_known(monkeypatch, tmp_path):
    kinds = {info.code: info.type.name for info in pyproj.database.query_crs_info("EPSG")}
    monkeypatch.setitem(sys.modules, "pyproj", None)
    for code in ("4326", "4269", "6318", "9057", "4547", "4087", "32632"):
        assert planes.is_geographic(int(code)) == ("GEOGRAPHIC" in kinds[code])
    maps = xr.DataArray(np.eye(2), {"y": [0, 1], "x": [0, 1]})
    lz.write_map(maps, tmp_path / "map.nc", crs=32632)
    assert "crs_wkt" not in xr.load_dataset(tmp_path / "map.nc")["spatial_ref"].attrs
    assert lz.read_raster(tmp_path / "map.nc").crs == UTM


@pytest.mark.parametrize(
    ("box", "kind"),
    [
        ((8, 50, 10, 51), UTM),
        ((-60, -15, 60, 20), "laea"),
        ((178, -19, 181, -16), "EPSG:32760"),
        ((150, 45, 220, 65), "laea"),
        ((10, 85, 40, 88), "laea"),
    ],
)
def test_the_chosen_projection_keeps_areas(box, kind):
    window = lz.read_window(lz.project(shapes(shapely.box(*box))))
    assert kind in window.crs
    assert window.area == pytest.approx(true_area(*box), rel=2e-3)


def test_a_polygon_crosses_the_date_line_however_it_is_written():
    halves = shapely.box(178, -19, 180, -16), shapely.box(-180, -19, -179, -16)
    leaping = shapely.Polygon([(178, -19), (-179, -19), (-179, -16), (178, -16)])
    for frame in (shapes(shapely.MultiPolygon(halves)), shapes(*halves), shapes(leaping)):
        window = lz.read_window(lz.project(frame))
        assert window.area == pytest.approx(true_area(178, -19, 181, -16), rel=2e-3)
    table = pd.DataFrame({"lon": [178.5, -179.5], "lat": [-18, -18]})
    first, second = lz.read_points(lz.project(table, window.crs), window).xy
    assert (second - first)[0] == pytest.approx(GEOD.inv(178.5, -18, -179.5, -18)[2], rel=2e-3)


def test_edges_keep_their_course():
    window = lz.read_window(lz.project(shapes(shapely.box(6, 50, 12, 52))))
    table = pd.DataFrame({"lon": [9, 9], "lat": [50.0001, 52.0001]})
    assert list(window.contains(lz.project(table, window.crs).get_coordinates())) == [True, False]


def test_project_takes_the_readers_options(tmp_path):
    path = tmp_path / "gps.csv"
    path.write_bytes("lon;lat;sp\n9,000;50,000;Érable\n".encode("mac-roman"))
    with pytest.raises(lz.InputError, match="decimal=','"):
        lz.project(path, encoding="mac-roman")
    frame = lz.project(path, encoding="mac-roman", decimal=",")
    assert (frame.geometry.x[0], frame["sp"][0]) == (pytest.approx(500_000), "Érable")


def test_the_remedies_of_project_work():
    both = pd.DataFrame({"lon": [9.0], "lat": [49.0], "x": [500_010.0], "y": [5_500_000.0]})
    assert lz.project(both, UTM, crs=UTM).geometry.x[0] == 500_010
    with pytest.raises(lz.InputError, match="Pass their `crs`"):
        lz.project(both[["x", "y"]])
    assert lz.project(both[["x", "y"]], crs=UTM).crs == UTM
    with pytest.raises(lz.InputError, match="not known.*'EPSG:32632'"):
        lz.project(both, "UTM")
    with pytest.raises(lz.InputError, match="Pass `to`"):
        lz.project(both[:0])
    assert lz.project(both[:0], UTM).empty
    bare = lz.Window.box(*PLOT)
    with pytest.raises(lz.InputError, match=r"lz.Window\(window, crs\)"):
        lz.project(both, window=bare)
    assert lz.project(both, window=lz.Window(bare, UTM)).crs == UTM
    named = both[["lon", "lat"]].set_axis(["east_deg", "north_deg"], axis=1)
    with pytest.raises(lz.InputError, match="x= and y="):
        lz.project(named)
    with pytest.raises(lz.InputError, match="both x and y"):
        lz.project(named, x="east_deg")
    assert lz.project(named, x="east_deg", y="north_deg").geometry.x[0] == pytest.approx(500_000)


@pytest.mark.parametrize("names", [("lon", "lat"), ("decimalLongitude", "decimalLatitude")])
def test_degrees_are_refused_beside_a_window_without_a_crs(names):
    table, window = pd.DataFrame([(0.2, 0.7)], columns=names), lz.Window.box(0, 0, 1, 1)
    for read in (
        lambda: lz.read_points(table, window),
        lambda: lz.read_points(table, window, x=names[0], y=names[1]),
        lambda: lz.PointPattern(table, window),
    ):
        with pytest.raises(lz.InputError, match="the window has no CRS.*crs='none'"):
            read()
    assert lz.read_points(table, window, crs="none").xy.tolist() == [[0.2, 0.7]]


def in_degrees(longitudes, latitudes, function):
    values = function(*np.meshgrid(longitudes, latitudes))
    return xr.DataArray(values, {"lat": latitudes, "lon": longitudes}, name="z")


@pytest.mark.parametrize("middle", [9, 0, 180])
def test_a_raster_in_degrees_is_projected_over_a_window(middle, tmp_path):
    def surface(lon, lat):
        return 100 * np.sin(np.radians(lon - middle)) + lat

    world = in_degrees(np.arange(0.25, 360, 0.5), np.arange(69.75, 30, -0.5), surface)
    world.to_netcdf(tmp_path / "world.nc", engine="scipy")
    window = lz.read_window(lz.project(shapes(shapely.box(middle - 2, 49, middle + 2, 51))))
    read = lz.read_raster(tmp_path / "world.nc", window=window)
    for raster in (
        read,
        *(lz.project(one, window=window) for one in (tmp_path / "world.nc", world)),
    ):
        assert (raster.values.size < 400, raster.crs) == (True, window.crs)
        x, y = np.meshgrid(raster.x, raster.y)
        inside = window.contains(np.stack([x, y], axis=-1)).reshape(x.shape)
        exact = surface(
            *pyproj.Transformer.from_crs(window.crs, 4326, always_xy=True).transform(x, y)
        )
        np.testing.assert_allclose(raster.values[inside], exact[inside], atol=0.1)
        lz.Observation(lz.PointPattern([], window), None, {"z": raster})  # which has no gap


def test_classes_are_projected_as_classes():
    codes = in_degrees(
        np.arange(8.005, 9, 0.01), np.arange(50.005, 51, 0.01), lambda x, _: 10 + 30 * (x > 8.5)
    )
    raster = lz.project(codes, levels={10: "wood", 40: "field"})
    assert (raster.levels, raster.crs) == (("wood", "field"), UTM)
    assert set(raster.values[~np.isnan(raster.values)]) == {0, 1}
    assert np.nanmean(raster.values) == pytest.approx(0.5, abs=0.01)


def test_the_command_line_takes_degrees_as_they_are(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    box, rng = (9.7, 6.1, 9.8, 6.2), np.random.default_rng(0)
    (tmp_path / "area.geojson").write_text(shapely.to_geojson(shapely.box(*box)))
    (tmp_path / "area.wkt").write_text(shapely.box(*box).wkt)
    lon = 9.7 + 0.05 * np.log1p(rng.uniform(size=3000) * np.expm1(2))
    pd.DataFrame({"lon": lon, "lat": rng.uniform(6.1, 6.2, 3000)}).to_csv("gps.csv")
    axes = (start + np.arange(0.001, 0.2, 0.002) for start in (9.65, 6.05))
    in_degrees(*axes, lambda x, _: (x - 9.7) / 0.1).to_netcdf("east.nc", engine="scipy")
    command = "fit gps.csv --covariate east=east.nc --model poisson --method mle --no-cache"
    assert main(f"{command} --window area.wkt".split()) == 2
    assert "pass --crs EPSG:4326" in capsys.readouterr().err
    level = np.log(3000 / true_area(*box) * 2 / np.expm1(2))
    for flags, crs in {
        "area.geojson": UTM,
        "area.wkt --crs EPSG:4326 --no-report": UTM,
        "area.geojson --project EPSG:6933 --no-report": "EPSG:6933",
    }.items():
        assert main(f"{command} --out out --overwrite --window {flags}".split()) == 0
        assert f"Projected to {crs}" in capsys.readouterr().out
        table = pd.read_csv("out/summary.csv")
        assert (np.abs(table["mean"] - [level, 2]) < 2.5 * table["sd"]).all()
        assert lz.read_raster("out/intensity.tif", band="mean").crs == crs


def test_the_command_line_reprojects_when_told(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    area, rng = shapes(shapely.box(*PLOT), crs=UTM), np.random.default_rng(0)
    area.to_crs(3857).to_file("area.gpkg")
    shapes(*shapely.points(rng.uniform(PLOT[:2], PLOT[2:], (50, 2))), crs=UTM).to_file("p.gpkg")
    command = [
        "fit",
        "p.gpkg",
        "--window",
        "area.gpkg",
        "--model",
        "poisson",
        "--method",
        "mle",
        "--no-cache",
    ]
    assert main([*command, "--project", "auto", "--out", "out"]) == 0
    assert pd.read_csv("out/summary.csv")["mean"][0] == pytest.approx(np.log(50 / 1e6), abs=1e-4)


def test_projected_districts_keep_their_names():
    districts = shapes(shapely.box(9, 50, 9.1, 50.1), shapely.box(9.1, 50, 9.2, 50.1))
    projected = lz.project(districts.set_axis(["west", "east"]), UTM)
    assert projected.centroid.x["west"] < projected.centroid.x["east"]


def test_a_table_in_the_next_zone_is_mended_by_projecting_the_window(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    area = geopandas.GeoSeries([shapely.box(11.8, 48, 11.9, 48.1)], crs=4326)
    area.to_file("area.geojson")
    xy = area.to_crs(32633).sample_points(30, rng=0).get_coordinates()
    xy.to_csv("points.csv", index=False)
    command = ["fit", "points.csv", "--window", "area.geojson", "--model", "poisson"]
    command += ["--method", "mle", "--no-cache"]
    assert main(command) == 2
    assert "If it is in another, name that" in capsys.readouterr().err
    assert main([*command, "--project", "EPSG:32633"]) == 0
    assert "30 observed" in capsys.readouterr().out
