import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lgcpzoo as lz

WINDOW = lz.Window.box(-10, 0, 2000, 2000)
CLEAN = "x,y,species,dbh\n1200.5,3.25,Pärla,10.5\n-4,1000,oak,7\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
TABLES = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "semicolons": ("sep=;\r\n" + SEMICOLONS.replace("\n", "\r\n")).encode(),
    "thousands": SEMICOLONS.replace("1200", "1.200")
    .replace("1000", "1 000")
    .replace("-", "\u2212")
    .encode(),
    "quoted commas": CLEAN.replace("1200.5", '"1,200.5"').encode(),
    "title": ("Plot 7 with x and y in m,,,\n\n" + CLEAN + ",,,\n\n# the end\n").encode(),
    "units and a fence": f"```\n{CLEAN}```\n".replace("dbh\n", "dbh\n-,-,,-\n").encode(),
    "old Mac": CLEAN.replace("\n", "\r").encode(),
    "names": CLEAN.replace("x,y", " EASTING (m) , Northing").encode(),
    "write.csv": '"","X","Y","species","dbh"\n'
    '"1",1200.5,3.25,"Pärla",10.5\n"2",-4,1000,"oak",7\n'.encode(),
    "write.table": '"x" "y" "species" "dbh"\n'
    '"1" 1200.5 3.25 "Pärla" 10.5\n"2" -4 1000 "oak" 7\n'.encode(),
}


def read(tmp_path, data, **options):
    (tmp_path / "points.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return lz.read_points(tmp_path / "points.csv", WINDOW, **options)


def assert_clean(pattern):
    np.testing.assert_array_equal(pattern.xy, [(1200.5, 3.25), (-4, 1000)])
    assert pattern.marks.to_dict("list") == {"species": ["Pärla", "oak"], "dbh": [10.5, 7]}


@pytest.mark.parametrize("name", TABLES)
def test_tables_as_people_save_them(name, tmp_path):
    assert_clean(read(tmp_path, TABLES[name]))


def test_a_code_page_is_read_with_a_warning_or_as_told(tmp_path):
    with pytest.warns(lz.DataWarning, match="points.csv .* Windows-1252"):
        assert_clean(read(tmp_path, CLEAN.encode("cp1252")))
    assert_clean(read(tmp_path, CLEAN.encode("mac-roman"), encoding="mac-roman"))


def test_a_sheet_with_a_title_and_a_frame(tmp_path):
    frame = pd.DataFrame(
        {"X": [1200.5, -4], "Y": [3.25, 1000], "species": ["Pärla", "oak"], "dbh": [10.5, 7]},
        [7, 3],
    )
    assert_clean(lz.read_points(frame, WINDOW))
    with pd.ExcelWriter(tmp_path / "points.xlsx") as book:
        for sheet in ("old", "new"):
            frame.to_excel(book, sheet_name=sheet, startrow=2)
    assert_clean(lz.read_points(tmp_path / "points.xlsx", WINDOW, layer="new"))
    with pytest.raises(lz.InputError, match="'old', 'new'"):
        lz.read_points(tmp_path / "points.xlsx", WINDOW)


def test_marks_keep_their_kinds(tmp_path):
    marks = read(
        tmp_path, "x,y,code,n,day,gappy\n1,1,007,3,2020-01-31,NA\n2,2,010,4,2021-02-01,2.5\n"
    ).marks
    assert list(marks["code"]) == ["007", "010"]
    assert [marks[name].dtype.kind for name in ("n", "day", "gappy")] == ["i", "M", "f"]
    assert len(read(tmp_path, "x,y\n")) == 0


@pytest.mark.parametrize("seed", range(20))
def test_any_numbers_come_back_exactly(seed, tmp_path):
    rng = np.random.default_rng(seed)
    xy = np.round(
        rng.uniform(0, 1, (30, 2)) * 10.0 ** rng.integers(-6, 4, (30, 2)), rng.integers(8, 18)
    )
    separator, decimal = [(",", "."), (";", ","), ("\t", ","), ("|", ".")][seed % 4]
    text = pd.DataFrame(xy, columns=["x", "y"]).to_csv(
        sep=separator, decimal=decimal, index=seed % 3 == 0
    )
    np.testing.assert_array_equal(read(tmp_path, text).xy, xy)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x;y\n1,234;5\n", "1,234 may have a decimal mark"),
        ("x;y\n1,5;2.5\n", "both decimal points and decimal commas"),
        ("x,y\n1,5,2,5\n", "Line 2 .* 4 values for 2"),
        ("x,y\n1,2\nabout 3,2\n", "Line 3 .*'about 3' for x"),
        ('a,x,y\n"two\nlines",1,2\nb,?,2\n', "Line 4 .*'\\?' for x"),
        ("a,x,y\nb,1,2\nTotal,1,2\n", "Line 3 .* totals"),
        ("x,y\n1,2\n3,\n", "missing or infinite"),
        ("lon;lat\n9,5;6,1\n", "the window has no CRS"),
        ("1,2\n3,4\n", "no columns x and y"),
        ("", "no columns x and y"),
        ("x,y,x\n1,2,3\n", "could both be"),
        ("x,y,a,a\n1,2,3,4\n", "two columns named 'a'"),
    ],
)
def test_doubt_is_an_error_that_names_its_cause(text, message, tmp_path):
    with pytest.raises(lz.InputError, match=message):
        read(tmp_path, text)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "geopandas", None)
    (tmp_path / "area.gpkg").touch()
    with pytest.raises(lz.InputError, match=r"lgcpzoo\[geo\]"):
        lz.read_window(tmp_path / "area.gpkg")


def test_labels_stay_text_and_files_stay_whole(tmp_path, monkeypatch):
    table, path = pd.DataFrame({"@mean": [-1.5], "note": ["+a"]}, ["=1+1"]), tmp_path / "table.csv"
    lz.write_table(table, path)
    assert path.read_text() == ",'@mean,note\n'=1+1,-1.5,'+a\n"
    with pytest.raises(lz.InputError, match="overwrite=True"):
        lz.write_table(table, path)

    def full(self, scratch):
        scratch.write_text("half")
        raise OSError("No space left on device")

    monkeypatch.setattr(pd.DataFrame, "to_csv", full)
    with pytest.raises(OSError, match="No space"):
        lz.write_table(table, path, overwrite=True)
    assert [own.read_text()[:2] for own in tmp_path.iterdir()] == [",'"]


@pytest.mark.parametrize("decimal", ["", ".,"])
def test_a_decimal_mark_is_a_point_or_a_comma(tmp_path, decimal):
    with pytest.raises(lz.InputError, match="decimal must be one of"):
        read(tmp_path, CLEAN, decimal=decimal)


def test_a_misspelt_column_is_named_alone(tmp_path):
    (path := tmp_path / "points.csv").write_text("east,north\n1,2\n")
    with pytest.raises(lz.InputError, match="has no column eats; it begins with: east, north"):
        lz.read_points(path, lz.Window.box(0, 0, 5, 5), x="eats", y="north")


def test_a_series_is_written_as_a_table(tmp_path):
    series = xr.Dataset({"mean": ("time", [1.5, 2.5])}, {"time": [2020, 2021]})
    lz.write_table(series, tmp_path / "series.csv")
    assert (tmp_path / "series.csv").read_text() == "time,mean\n2020,1.5\n2021,2.5\n"
