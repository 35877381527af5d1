"""Whatever a file holds, it is read as it was meant or refused with an InputError."""

import contextlib
import csv
import io
import warnings
from typing import NamedTuple

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import lgcpzoo as lz
from lgcpzoo.data import sentinels

pytestmark = pytest.mark.filterwarnings("ignore::lgcpzoo.LgcpzooWarning")
quick = settings(max_examples=40, derandomize=True, database=None, deadline=None)
many = settings(quick, max_examples=3 * quick.max_examples)
WINDOW, UTM = lz.Window.box(-1e8, -1e8, 1e8, 1e8), "EPSG:32632"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("files")


class Dialect(NamedTuple):
    delimiter: str = ","
    decimal: str = "."
    thousands: str = ""
    places: int = 2
    quoting: int = csv.QUOTE_MINIMAL
    newline: str = "\n"
    encoding: str = "utf-8"
    title: str = ""
    blank: str = ""
    missing: str = ""

    def spell(self, value):
        if value is None:
            return self.missing
        if not isinstance(value, float):
            return value
        marks = {ord("."): self.decimal, ord(","): self.thousands}
        return f"{value:,.{self.places}f}".translate(marks)

    def write(self, columns):
        text = io.StringIO()
        writer = csv.writer(
            text, delimiter=self.delimiter, quoting=self.quoting, lineterminator=self.newline
        )
        text.write(self.title.replace("\n", self.newline))
        for row in [list(columns), *zip(*columns.values(), strict=True)]:
            writer.writerow(map(self.spell, row))
            text.write(self.blank.replace(",", self.delimiter).replace("\n", self.newline))
        return text.getvalue().encode(self.encoding)


dialects = st.builds(
    Dialect,
    st.sampled_from(",;\t| "),
    st.sampled_from(".,"),
    st.sampled_from(["", "", ",", ".", " ", "'", "\u00a0"]),
    st.sampled_from([0, 1, 2, 3, 6]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from(
        ["", "\n\n", "Plot 7\n", "# x and y in m\n\n", "Trees; x, y, 2020\n", '12" cores\n']
    ),
    st.sampled_from(["", "\n", ",,\n"]),
    st.sampled_from(["", "NA", "#N/A"]),
).filter(lambda d: d.decimal != d.thousands and (d.missing or d.delimiter != " "))
numbers = st.floats(-1e7, 1e7) | st.floats(0, 2000) | st.integers(-9, 2000).map(float)
words = st.builds("{}{}k".format, st.sampled_from("aÅé#"), st.text(" ,;|\t\"'#xy1.ä", max_size=5))


def is_no_code(value):
    """Whether a mark cannot be written as one of the codes for a missing value, such as -9999."""
    return not any(abs(value - code) <= 0.5 for code in (*sentinels._CODES, *sentinels._DOUBTFUL))


@st.composite
def tables(draw):
    """Columns by name, in any order: the coordinates, and up to three marks."""
    whole = st.integers(-5, 5000)
    kinds = dict.fromkeys("xy", draw(st.sampled_from([numbers, whole])))
    kinds |= {"size": numbers.filter(is_no_code) | st.none(), "name": words, "n": whole}
    names = ["x", "y", *draw(st.lists(st.sampled_from(["size", "name", "n"]), unique=True))]
    rows = draw(st.integers(0, 5))
    return {
        name: draw(st.lists(kinds[name], min_size=rows, max_size=rows))
        for name in draw(st.permutations(names))
    }


def as_dict(pattern):
    marks = pattern.marks.astype(object).where(pattern.marks.notna(), None)
    return dict(zip("xy", pattern.xy.T.tolist(), strict=True)) | marks.to_dict("list")


def rounded(columns, dialect):
    return {
        name: [round(v, dialect.places) if isinstance(v, float) else v for v in column]
        for name, column in columns.items()
    }


def read(folder, data, name="points.csv", **options):
    (folder / name).write_bytes(data)
    return lz.read_points(folder / name, WINDOW, **options)


@many
@given(tables(), dialects)
def test_any_table_is_read_once_its_decimal_mark_is_named(folder, columns, dialect):
    pattern = read(folder, dialect.write(columns), decimal=dialect.decimal)
    assert as_dict(pattern) == rounded(columns, dialect)


@many
@given(tables(), dialects)
@example({"x": [], "y": []}, Dialect(" ", title="# x and y in m\n"))
@example({"n": [], "x": [], "size": [], "y": []}, Dialect("|", title="Trees; x, y, 2020\n"))
@example({"x": [], "y": []}, Dialect(newline="\r", encoding="utf-16-le"))
@example({"name": ["a\tk"], "x": [1], "y": [2]}, Dialect("\t"))
@example({"x": [1], "y": [2], "size": [1.234]}, Dialect(";", ",", places=3))
@example({"name": ["#1", "#2"], "x": [1, 3], "y": [2, 4], "size": [None, 5.5]}, Dialect())
def test_a_decimal_mark_is_found_or_asked_for(folder, columns, dialect):
    # Where nothing speaks against it, 1.234 has a decimal point.
    assume(dialect.thousands != "." or dialect.places or dialect.delimiter == ";")
    try:
        found = as_dict(read(folder, dialect.write(columns)))
    except lz.InputError as error:
        found = str(error)
    if isinstance(found, str):
        assert "Pass decimal=" in found
        assert dialect.places in (0, 3)
    else:
        assert found == rounded(columns, dialect)


@many
@given(tables(), dialects, st.floats(0, 1))
def test_a_truncated_table_keeps_its_whole_rows(folder, columns, dialect, share):
    data, expected = dialect.write(columns), rounded(columns, dialect)
    data = data[: round(share * len(data))]
    with contextlib.suppress(lz.InputError):
        pattern = read(folder, data, decimal=dialect.decimal)
        # Nothing shows that a last line has lost digits.
        whole = max(len(pattern) - 1, 0)
        assert len(pattern) <= len(expected["x"])
        assert pattern.xy[:whole].T.tolist() == [expected[axis][:whole] for axis in "xy"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x,y,note\n1,2,"big\n3,4,small\n', "Line 2 .* never closed"),
        ('x,y,plots\n1.234,2.345,"1,5"\n', "1.234 may have a decimal mark"),
        ("x,y,size\n#N/A,#N/A,\n1,2,3\n", "1 of 2 points have a missing"),
    ],
)
def test_no_point_is_lost_or_moved_without_a_word(folder, text, message):
    with pytest.raises(lz.InputError, match=message):
        read(folder, text.encode())


@quick
@given(tables(), dialects, st.sampled_from(["", "# checked\n"]))
@example({"x": [1], "y": [2]}, Dialect(), "# checked\n")
def test_joined_files_keep_all_their_rows(folder, columns, dialect, remark):
    dialect = dialect._replace(encoding="utf-8", title="")
    data, newline = dialect.write(columns), dialect.newline.encode()
    remarked = data.replace(newline, newline + remark.encode() * (dialect.delimiter != " "), 1)
    twice = {name: 2 * column for name, column in rounded(columns, dialect).items()}
    assert as_dict(read(folder, remarked + data, decimal=dialect.decimal)) == twice


scraps = st.lists(
    st.sampled_from([*'0159,,;\t "\n\n\r.-e#xy\0', "NA", "1e999", "9" * 20, "2020-13-01", "٣", "²"])
).map(lambda parts: "".join(parts).encode())


@many
@given(
    st.sampled_from([b"", b"x,y\n", b"x;y;a\n1;2;", b"a x y\n", b"\xff\xfe"]), scraps | st.binary()
)
@example(b"x;y;a\n1;2;", b"-" + b"9" * 20)
def test_any_bytes_are_a_pattern_or_an_input_error(folder, start, rest):
    with contextlib.suppress(lz.InputError):
        pattern = read(folder, start + rest)
        assert len(pattern.marks) == len(pattern) < max(len((start + rest).splitlines()), 1)


XY = np.random.default_rng(0).uniform(5e5, 6e5, (8, 2)).round()
VALUES = np.arange(1.0, 601).reshape(20, 30)
PLOTS = shapely.box(*XY.T, *(XY.T + 10))


def points_of(path):
    pattern = lz.read_points(path.with_suffix(".shp") if path.suffix == ".dbf" else path, WINDOW)
    return np.column_stack([pattern.xy, pattern.marks])


# For each file, how it is read and what it holds.
FILES = {
    **{
        f"points.{e}": (points_of, np.c_[XY, :8]) for e in ("geojson", "gpkg", "shp", "dbf", "xlsx")
    },
    **{
        f"plots.{e}": (lambda path: lz.read_window(path).area, 800)
        for e in ("geojson", "shp", "wkt")
    },
    **{f"map.{e}": (lambda path: lz.read_raster(path).values, VALUES) for e in ("tif", "nc")},
}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """A folder with the files."""
    folder = tmp_path_factory.mktemp("sound")
    for name, shapes in (("points", shapely.points(XY)), ("plots", PLOTS)):
        frame = geopandas.GeoDataFrame({"n": range(8)}, geometry=shapes, crs=UTM)
        for ending in ("geojson", "gpkg", "shp"):
            frame.to_file(folder / f"{name}.{ending}")
    pd.DataFrame(np.c_[XY, :8], columns=["x", "y", "n"]).to_excel(folder / "points.xlsx")
    (folder / "plots.wkt").write_text(shapely.multipolygons(PLOTS).wkt)
    for ending in ("tif", "nc"):
        array = xr.DataArray(VALUES, {"y": np.arange(20.0), "x": np.arange(30.0)})
        lz.write_map(array, folder / f"map.{ending}")
    return folder


@contextlib.contextmanager
def damaged(path, change):
    data = path.read_bytes()
    path.write_bytes(change(data))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the libraries' own remarks on the damage
            yield
    finally:
        path.write_bytes(data)


shares = st.integers(0, 999).map(lambda k: k / 1000)


@pytest.mark.parametrize("name", FILES)
@settings(quick, max_examples=quick.max_examples // 4)
@given(share=shares)
@example(share=0.003)
@example(share=0.5)
def test_a_truncated_file_is_refused_or_whole(sound, name, share):
    reader, expected = FILES[name]
    np.testing.assert_array_equal(reader(sound / name), expected)
    with (
        damaged(sound / name, lambda data: data[: int(share * len(data))]),
        contextlib.suppress(lz.InputError),
    ):
        np.testing.assert_array_equal(reader(sound / name), expected)


@pytest.mark.parametrize("name", ["points.xlsx", "plots.geojson", "plots.shp", "plots.wkt"])
@settings(quick, max_examples=quick.max_examples // 4)
@given(share=shares, byte=st.binary(min_size=1, max_size=1))
@example(share=0.05, byte=b"\xff")
@example(share=0.134, byte=b"1")
def test_a_wrong_byte_raises_nothing_but_an_input_error(sound, name, share, byte):
    def change(data):
        at = int(share * len(data))
        return data[:at] + byte + data[at + 1 :]

    with damaged(sound / name, change), contextlib.suppress(lz.InputError):
        FILES[name][0](sound / name)


def test_a_feature_without_a_shape_is_pointed_out():
    with pytest.warns(lz.DataWarning, match="1 of 9 features have no shape"):
        assert lz.read_window(geopandas.GeoDataFrame(geometry=[*PLOTS, None])).area == 800


@st.composite
def maps(draw):
    """A map whose axes run either way and come in either order."""
    axes = {
        name: draw(st.sampled_from([0, -17.3, 6761234.5]))
        + draw(st.sampled_from([1, -1, 0.01, -0.3048, 30, -2500]))
        * np.arange(draw(st.integers(2, 6)))
        for name in draw(st.permutations("xy"))
    }
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    values = rng.normal(size=[len(axis) for axis in axes.values()])
    return xr.DataArray(np.where(values > 1, np.nan, values), axes, name="z")


def with_gdal(array, path):
    array = array.transpose("y", "x")
    (x, dx), (y, dy) = ((array[n].values[0], np.diff(array[n]).mean()) for n in "xy")
    transform = rasterio.Affine(dx, 0, x - dx / 2, 0, dy, y - dy / 2)
    with rasterio.open(
        path, "w", "GTiff", *array.shape[::-1], 1, UTM, transform, "float64", -99
    ) as file:
        file.write(array.fillna(-99).values, 1)


WRITERS = {
    "ours.tif": lambda array, path: lz.write_map(array, path, overwrite=True),
    "ours.nc": lambda array, path: lz.write_map(array, path, overwrite=True),
    "gdal.tif": with_gdal,
    "xarray.nc": lambda array, path: array.to_netcdf(path, engine="scipy"),
}


@quick
@given(maps(), st.sampled_from(list(WRITERS)))
def test_every_value_of_a_map_comes_back_at_its_place(folder, array, name):
    WRITERS[name](array, folder / name)
    raster, table = lz.read_raster(folder / name), array.to_dataframe().reset_index()
    np.testing.assert_array_equal(raster(table["x"], table["y"]), table["z"])
    for axis in "xy":
        np.testing.assert_allclose(getattr(raster, axis), np.sort(array[axis]), rtol=0, atol=1e-7)
