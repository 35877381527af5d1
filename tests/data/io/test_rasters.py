"""The conventions of raster files and DataArrays. Each remedy that an error names is followed."""

import re
import zipfile

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

import lgcpzoo as lz
from lgcpzoo.cli import main
from tests.helpers import SQUARE, uniform_pattern

UTM = "EPSG:32632"
AXES = {"y": [25.0, 75], "x": [25.0, 75]}


def geotiff(path, values, pixel=10, **profile):
    place = profile.pop("transform", rasterio.Affine(pixel, 0, 0, 0, -pixel, pixel * len(values)))
    with rasterio.open(
        path, "w", "GTiff", *values.shape[::-1], 1, transform=place, dtype=values.dtype, **profile
    ) as file:
        file.write(values, 1)
    return path


def netcdf(path, array):
    blank = {} if "_FillValue" in array.attrs else {"z": {"_FillValue": None}}
    array.rename("z").to_netcdf(path, engine="h5netcdf", encoding=blank)
    return path


# The stored type, the code for a missing value, the attributes, and what 20 and 30 stand for.
CONVENTIONS = [
    ("i2", -1, {"_FillValue": np.int16(-1), "scale_factor": 0.1, "add_offset": 5.0}, (7, 8)),
    ("f4", -99.9, {"missing_value": -99.9}, (20, 30)),
    ("f4", -9999, {"valid_range": [0.0, 100.0]}, (20, 30)),
    ("f8", -9999, {"valid_min": 0.0}, (20, 30)),
    ("i2", 500, {"valid_max": np.int16(100), "scale_factor": 10.0}, (200, 300)),
    ("i2", 500, {"valid_range": [0.0, 4.0], "scale_factor": 0.1}, (2, 3)),
    ("f4", 9.969209968386869e36, {}, (20, 30)),
    ("i2", -32767, {"scale_factor": 0.01, "add_offset": 10.0}, (10.2, 10.3)),
    ("u2", 65535, {}, (20, 30)),
    ("i4", -2147483647, {"scale_factor": np.float32(0.5)}, (10, 15)),
    ("i1", -1, {"_Unsigned": "true", "_FillValue": np.int8(-1)}, (20, 30)),
]


@pytest.mark.parametrize(("dtype", "code", "notes", "meant"), CONVENTIONS)
def test_missing_and_packed_values_on_every_way_in(dtype, code, notes, meant, tmp_path):
    array = xr.DataArray(np.array([[20, code], [30, 30]], dtype), AXES, attrs=notes)
    path = netcdf(tmp_path / "z.nc", array)
    rasters = [lz.read_raster(path), lz.Raster.from_xarray(array)]
    if "missing_value" not in notes:  # xarray compares that in another precision, and drops it
        rasters.append(lz.Raster.from_xarray(xr.load_dataarray(path)))
    for raster in rasters:
        np.testing.assert_allclose(raster.values, [[meant[0], np.nan], [meant[1]] * 2], rtol=1e-6)


@pytest.mark.parametrize("nodata", ["-9999", "NA"])
def test_an_ascii_grid_from_r(nodata, tmp_path):
    header = f"ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value {nodata}\n"
    (tmp_path / "z.asc").write_text(f"{header}0 2,5 {nodata}\nNA\n4 1e-3\n")
    np.testing.assert_array_equal(
        lz.read_raster(tmp_path / "z.asc").values, [[np.nan, 4, 1e-3], [0, 2.5, np.nan]]
    )
    (tmp_path / "z.asc").write_text(f"{header}0 1 2\n3 4")
    with pytest.raises(lz.InputError, match="part of it is missing"):
        lz.read_raster(tmp_path / "z.asc")


@pytest.mark.parametrize(
    ("dtype", "code"), [("f4", -9999), ("f4", -999.9), ("f4", -3.4028235e38), ("i2", -32768)]
)
@pytest.mark.parametrize("most", [40, 30_000])
def test_an_undeclared_code_is_missing_unless_it_is_kept(dtype, code, most, tmp_path):
    values = np.array([[10, code], [30, most]], dtype)
    path, meant = geotiff(tmp_path / "z.tif", values[::-1]), [[10, np.nan], [30, most]]
    for read in (
        lambda **k: lz.read_raster(path, **k),
        lambda **k: lz.Raster(values, [0, 1], [0, 1], **k),
    ):
        with pytest.warns(lz.DataWarning, match="25.00% .* taken as missing") as given:
            np.testing.assert_array_equal(read().values, meant)
        named = float(str(given[0].message).split("nodata=")[1].split()[0])
        np.testing.assert_array_equal(read(nodata=named).values, meant)
        np.testing.assert_array_equal(read(nodata=False).values, values)


def test_several_undeclared_codes_are_found_under_their_packing():
    stored = np.array([[20, -9999], [-32768, 30]], "i2")
    array = xr.DataArray(stored, AXES, attrs={"scale_factor": 0.01, "add_offset": 273.0})
    for source in (array, xr.decode_cf(array.to_dataset(name="z"))["z"]):
        with pytest.warns(lz.DataWarning, match="taken as missing"):
            values = lz.Raster.from_xarray(source).values
        np.testing.assert_allclose(values, [[273.2, np.nan], [np.nan, 273.3]])


def test_a_code_that_may_be_a_true_value_is_asked_about(tmp_path):
    path = geotiff(tmp_path / "z.tif", np.array([[0, 100], [30, 255]], "u1"))
    with pytest.raises(lz.InputError, match="nodata=255.*nodata=False"):
        lz.read_raster(path)
    assert np.isnan(lz.read_raster(path, nodata=255)(15, 5))
    assert lz.read_raster(path, nodata=False)(15, 5) == 255
    assert lz.read_raster(path, levels={0: "a", 30: "a", 100: "a", 255: "cloud"})(15, 5) == 1


def test_true_values_that_look_like_codes_do_not_warn():
    for values in ([[0, 255], [255, 0]], [[0, 100], [200, 255]], [[-99, -50], [0, 60]]):
        assert np.isfinite(lz.Raster(values, [0, 1], [0, 1]).values).all()


def test_a_file_that_says_it_holds_classes_is_a_factor(tmp_path):
    codes = np.array([[10, 20], [30, 10]], "u1")
    path = geotiff(tmp_path / "cover.tif", codes[::-1])
    assert lz.read_raster(path).levels is None
    assert lz.read_raster(path, levels=True).levels == ("10", "20", "30")
    with rasterio.open(path, "r+") as file:
        file.write_colormap(1, {code: (code, 0, 0, 255) for code in (10, 20, 30)})
    assert lz.read_raster(path).levels == ("10", "20", "30")
    np.testing.assert_array_equal(lz.read_raster(path, levels=False).values, codes)
    rows = "".join(
        f"<Row><F>{code}</F><F>{name}</F></Row>"
        for code, name in {10: "tree", 20: "bog", 30: "tree"}.items()
    )
    fields = "".join(
        f"<FieldDefn><Name>n</Name><Type>{kind}</Type><Usage>{usage}</Usage></FieldDefn>"
        for kind, usage in ((0, 5), (2, 2))
    )
    (tmp_path / "cover.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1"><GDALRasterAttributeTable>{fields}{rows}'
        "</GDALRasterAttributeTable></PAMRasterBand></PAMDataset>"
    )
    flagged = xr.DataArray(
        codes, AXES, attrs={"flag_values": [10, 20, 30], "flag_meanings": "tree bog tree"}
    )
    for raster in (
        lz.read_raster(path),
        lz.Raster.from_xarray(flagged),
        lz.read_raster(netcdf(tmp_path / "z.nc", flagged)),
    ):
        assert raster.levels == ("tree", "bog")
        np.testing.assert_array_equal(raster.values, [[0, 1], [0, 0]])


def test_the_remedies_for_levels_work():
    codes = np.array([[10, 20], [30, 10]])
    with pytest.raises(lz.InputError, match=r"map each to its name, as in levels=\{10"):
        lz.Raster(codes, *AXES.values(), ["wet", "dry"])
    with pytest.raises(lz.InputError, match="To merge classes, map"):
        lz.Raster(codes // 10 - 1, *AXES.values(), ["wet", "dry", "dry"])
    with pytest.raises(lz.InputError, match="code 30.*or None"):
        lz.Raster(codes, *AXES.values(), {10: "wet", 20: "dry"})
    for name, number in ((None, np.nan), ("dry", 1)):
        raster = lz.Raster(codes, *AXES.values(), {10: "wet", 20: "dry", 30: name})
        np.testing.assert_array_equal(raster.values, [[0, 1], [number, 0]])


def test_classes_beyond_the_window_drop_out():
    # The first class, which would be the reference, begins just at the window's edge.
    cover = lz.Raster([[0, 1, 2], [0, 1, 2]], [-25, 25, 75], [25, 75], ["sea", "wood", "field"])
    xy = np.array([(0, 30), (10, 10), (60, 5), (70, 50), (80, 80), (90, 20), (95, 95), (55, 66)])
    fit = lz.fit(
        lz.models.poisson(lz.PointPattern(xy, SQUARE), "~ cover", {"cover": cover}, step=50),
        method="mle",
        seed=0,
    )
    means = fit.summary()["mean"]
    assert means.to_dict() == pytest.approx(
        {"beta[Intercept]": np.log(2 / 5000), "beta[cover[T.field]]": np.log(3)}
    )
    with pytest.raises(lz.InputError, match="'sea' of 'cover' does not occur"):
        fit.predict([10, 10], {"cover": "sea"})
    west = uniform_pattern(9, lz.Window.box(0, 0, 50, 100))
    with pytest.raises(lz.InputError, match="cover is 'wood' all over the window"):
        lz.models.poisson(west, "~ cover", {"cover": cover})


def test_cf_axes_bounds_and_kilometres(tmp_path):
    axes = {
        name: (
            name,
            [0.025, 0.075],
            {
                "standard_name": f"projection_{axis}_coordinate",
                "units": "km",
                "bounds": f"{name}_edges",
            },
        )
        for name, axis in (("i", "x"), ("j", "y"))
    }
    edges = {f"{name}_edges": ((name, "two"), [[0, 0.05], [0.05, 0.1]]) for name in "ij"}
    grid = {
        "z": (("i", "j"), [[1, 2], [3, 4]], {"grid_mapping": "map"}),
        "map": ((), 0, pyproj.CRS(UTM).to_cf()),
    }
    xr.Dataset(grid | edges, axes).to_netcdf(tmp_path / "z.nc", engine="h5netcdf")
    raster = lz.read_raster(tmp_path / "z.nc")
    assert (raster(80, 10), raster.crs) == (3, UTM)


@pytest.mark.parametrize("pointer", ["map", "map: x y"])
@pytest.mark.parametrize("with_wkt", [True, False])
def test_a_grid_mapping_is_never_lost(pointer, with_wkt, tmp_path):
    notes = {
        key: note for key, note in pyproj.CRS(UTM).to_cf().items() if with_wkt or key != "crs_wkt"
    }
    grid = {"z": (("y", "x"), np.eye(2), {"grid_mapping": pointer}), "map": ((), 0, notes)}
    xr.Dataset(grid, AXES).to_netcdf(tmp_path / "z.nc", engine="h5netcdf")
    opened = xr.load_dataset(tmp_path / "z.nc", decode_coords="all")["z"]
    for source in (lz.read_raster(tmp_path / "z.nc"), opened):
        same, other = (lz.PointPattern([], lz.Window(SQUARE, crs)) for crs in (UTM, "EPSG:32633"))
        lz.Observation(same, None, {"z": source})
        with pytest.raises(lz.InputError, match="does not overlap the window"):
            lz.Observation(other, None, {"z": source})
    bare = xr.load_dataset(tmp_path / "z.nc")["z"]
    with pytest.raises(lz.InputError, match="decode_coords='all'.*assign_attrs"):
        lz.Observation(same, None, {"z": bare})
    lz.Observation(same, None, {"z": bare.assign_attrs(crs=UTM)})
    lz.Observation(lz.PointPattern([], SQUARE), None, {"z": bare})  # where no CRS matters


@pytest.mark.parametrize("ending", ["tif", "nc"])
def test_a_map_keeps_its_name_and_its_crs(ending, tmp_path):
    path, name = tmp_path / f"map.{ending}", "gęstość 密度"
    lz.write_map(xr.DataArray(np.eye(2), AXES, name=name), path, crs=UTM)
    assert lz.read_raster(path, band=name).crs == UTM
    if ending == "nc":
        assert lz.Raster.from_xarray(xr.load_dataset(path)[name]).crs == UTM


@pytest.mark.parametrize("ending", ["tif", "nc", "asc"])
def test_a_windows_part_has_the_values_of_the_whole(ending, tmp_path):
    values = np.random.default_rng(0).normal(size=(41, 60)).round(3)
    path = tmp_path / f"z.{ending}"
    if ending == "asc":
        np.savetxt(
            path,
            values,
            "%.3f",
            header="ncols 60\nnrows 41\nxllcorner 0\nyllcorner 0\ncellsize 10",
            comments="",
        )
    else:
        lz.write_map(
            xr.DataArray(values[::-1], {"y": np.arange(5, 410, 10), "x": np.arange(5, 600, 10)}),
            path,
        )
    window = lz.Window.box(230, 150, 270, 200)
    with lz.set_limits(pixels=300):
        with pytest.raises(lz.InputError, match="Pass `window`"):
            lz.read_raster(path)
        part = lz.read_raster(path, window=window)
    x, y = np.meshgrid(np.arange(230, 271, 5), np.arange(150, 201, 5))  # on pixels' edges too
    np.testing.assert_array_equal(part(x, y), lz.read_raster(path)(x, y))
    assert part(235, 155) == values[-16, 23]
    with pytest.raises(lz.InputError, match="does not overlap the window"):
        lz.read_raster(path, window=lz.Window.box(700, 0, 800, 100))


def test_the_other_remedies_of_read_raster_work(tmp_path):
    values = np.array([[1.0, 2], [3, 4]])
    years = xr.DataArray([values, 2 * values], {"year": [1, 2], **AXES})
    xr.Dataset({"rain": years, "elev": years[0].drop_vars("year")}).to_netcdf(
        tmp_path / "z.nc", engine="scipy"
    )
    with pytest.raises(lz.InputError, match="band must be one of 'rain', 'elev'"):
        lz.read_raster(tmp_path / "z.nc")
    assert lz.read_raster(tmp_path / "z.nc", band="elev")(30, 30) == 1
    with pytest.raises(lz.InputError, match="Select or rename it with xarray"):
        lz.read_raster(tmp_path / "z.nc", band="rain")
    assert (
        lz.Raster.from_xarray(xr.load_dataset(tmp_path / "z.nc")["rain"].sel(year=2))(30, 30) == 2
    )

    mislabelled = geotiff(tmp_path / "plain.tif", values, crs="EPSG:4326")
    with pytest.raises(lz.InputError, match="crs='none'"):
        lz.read_raster(mislabelled, window=SQUARE)
    assert lz.read_raster(mislabelled, crs="none").crs is None


def test_links_and_archives(tmp_path):
    blob = geotiff(tmp_path / "0a1b", np.eye(2))
    (tmp_path / "z.tif").symlink_to(blob)
    with zipfile.ZipFile(tmp_path / "z.zip", "w") as archive:
        archive.write(blob, "folder/z.tif")
    for name in ("z.tif", "z.zip"):
        assert lz.read_raster(tmp_path / name)(5, 15) == 1


@pytest.mark.filterwarnings("ignore:.*filled from the nearest pixel")
def test_the_command_lines_flags_for_rasters(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    codes = np.tile(np.repeat(np.uint8([11, 41, 42, 42, 95]), 25), (100, 1))
    codes[0, 0] = 255
    geotiff("cover.tif", codes, pixel=1)
    (tmp_path / "area.wkt").write_text(SQUARE.geometry.wkt)
    np.savetxt("points.csv", uniform_pattern(50).xy, delimiter=",", header="x,y", comments="")
    flags = (
        "--covariate c=cover.tif --levels c=11:wet,41:wood,42:wood,95:sea --nodata c=255 --band c=1"
    )
    command = f"fit points.csv --window area.wkt {flags} --model poisson --method mle --no-cache"
    assert main(command.split()) == 0
    assert re.findall(r"beta\[c\S*", capsys.readouterr().out) == ["beta[c[T.wood]]"]


def test_replacing_a_map_keeps_its_mode_and_drops_its_sidecars(tmp_path):
    maps, path = xr.DataArray(np.ones((2, 2)), AXES), tmp_path / "map.tif"
    lz.write_map(maps, path, crs=32632)
    path.chmod(0o640)
    for ending in (".ovr", ".aux.xml", ".notes"):
        (tmp_path / f"map.tif{ending}").write_text("of the former map")
    lz.write_map(7 * maps, path, crs=32632, overwrite=True)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["map.tif", "map.tif.notes"]
    assert path.stat().st_mode & 0o777 == 0o640
    assert (lz.read_raster(path)(30, 30), lz.read_raster(path).crs) == (7, UTM)


def test_undeclared_classes_get_a_warning_that_either_remedy_ends(tmp_path):
    path = geotiff(tmp_path / "cover.tif", np.tile(np.uint8([1, 2, 3]), (30, 10)))
    with pytest.warns(lz.DataWarning, match="only the values 1, 2, 3.*levels=True.*levels=False"):
        assert lz.read_raster(path).levels is None
    assert lz.read_raster(path, levels=True).levels == ("1", "2", "3")
    assert lz.read_raster(path, levels=False).levels is None
