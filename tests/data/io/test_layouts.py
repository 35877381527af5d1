"""Tables of counts, of shapes, of segments and of pixels, and long files."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import lgcpzoo as lz
from lgcpzoo.data.surveys.detections import find_sightings
from tests.helpers import SQUARE

UTM = "EPSG:32632"
BOX = shapely.box(500_000, 5e6, 501_000, 5.001e6)
COUNTS = "district,year,cases,score\n01001,2019,1200,0.5\nÅby,2020,7,-1.25\n"


@pytest.fixture
def save(tmp_path):
    def written(text, name="table.csv"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return written


@pytest.mark.parametrize(
    "text",
    [
        COUNTS,
        COUNTS.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        COUNTS.replace(",", "\t").replace("1200", "1,200"),
        COUNTS.replace(",", " "),
        "Cases by district\nExported:,2024\n\n" + COUNTS + ",,,\n# the end\n",
        "where,,what,\n" + COUNTS.replace("2019", "2019.0"),
    ],
)
def test_a_table_without_coordinates(save, text):
    assert lz.read_table(save(text)).to_dict("list") == {
        "district": ["01001", "Åby"],
        "year": [2019, 2020],
        "cases": [1200, 7],
        "score": [0.5, -1.25],
    }


def test_a_wide_table_keeps_its_first_row_and_its_unnamed_labels(save):
    table = lz.read_table(save(",2019,2020\nAby,1,2\nBro,3,4\n"))
    assert table.to_dict("list") == {"column_1": ["Aby", "Bro"], "2019": [1, 3], "2020": [2, 4]}


def test_shapes_in_a_column_of_wkt(save):
    window = lz.read_window(save(f'name,x,y,geom\na,1,2,"SRID=32632;{BOX.wkt}"\n'))
    assert (window.area, window.crs) == (1e6, UTM)
    pattern = lz.read_points(save("WKT;dbh\nPOINT (1.5 2);3,5\nPOINT Z (4 5 6);7\n"), SQUARE)
    assert (pattern.xy.tolist(), list(pattern.marks["dbh"])) == ([[1.5, 2], [4, 5]], [3.5, 7])
    lines = pd.DataFrame({"Name": ["a"], "wkt": ["LINESTRING (0 0, 0 10, 5 10)"]})
    assert lz.read_transects(lines, 1, ids="name").total_effort == pytest.approx(30)
    with pytest.raises(lz.InputError, match="'wkt' is not WKT"):
        lz.read_window(save(f'wkt\n"{BOX.wkt[:-9]}"\n'))


@pytest.mark.parametrize(
    "header",
    ["x0,y0,x1,y1", "X1,Y1,X2,Y2", "start_x,start_y,end_x,end_y", "x_from,y_from,x_to,y_to"],
)
def test_transects_as_segments_match_the_names_of_their_points(save, header):
    rows = "1.1,20,0,20,100\n1.10,80,0,80,50\n"
    survey = lz.read_transects(save(f"transect,{header}\n{rows}"), 5, ids="Transect")
    assert (list(survey.ids), survey.total_effort) == (["1.1", "1.10"], 1500)
    for column in ("line", "walk"):  # the second is read as the number 1.1
        pattern = lz.read_points(save(f"x,y,{column}\n79,40,1.10\n"), SQUARE)
        lz.Observation(pattern, survey=survey, transect=column)
    astray = lz.read_points(save("x,y,line\n21,40,1.10\n"), SQUARE)
    with pytest.raises(lz.InputError, match="their own transect"):
        lz.Observation(astray, survey=survey, transect="line")


def test_a_number_names_a_transect_unless_it_fits_two():
    crossing, seen = [[50, 0, 50, 100], [0, 50, 100, 50]], [(51, 52)]
    for ids, name in ((["007", "008"], 7), ([7, 8], "007"), ([7, 8], 7.0)):
        pattern = lz.PointPattern(seen, SQUARE, {"line": [name]})
        survey = lz.Survey.lines(crossing, 5, ids=ids)
        assert find_sightings(survey, pattern, None, "line").distance.tolist() == [1]
    pattern = lz.PointPattern(seen, SQUARE, {"line": [1.1]})
    with pytest.raises(lz.InputError, match="1.1 and 1.10"):
        find_sightings(lz.Survey.lines(crossing, 5, ids=["1.1", "1.10"]), pattern, None, "line")


@pytest.mark.parametrize("crs", [4326, 3857, 32633])
def test_a_survey_in_another_crs_is_brought_to_the_windows(save, crs):
    window = lz.Window(BOX, UTM)
    line = geopandas.GeoSeries.from_wkt(["LINESTRING (500200 5000100, 500200 5000900)"], crs=UTM)
    surveys = [lz.Survey.lines(line.to_crs(crs), 10)]
    ends = ",".join(map(str, line.to_crs(4326).get_coordinates().to_numpy().ravel()))
    surveys.append(lz.read_transects(save(f"start_lon,start_lat,end_lon,end_lat\n{ends}\n"), 10))
    for survey in surveys:
        obs = lz.Observation(lz.PointPattern([(500_203, 5_000_500)], window), survey=survey)
        assert obs.weights.sum() == pytest.approx(2 * 10 * 800)


def test_labelled_marks_and_visits_follow_their_labels():
    table = pd.DataFrame({"x": [10, 20, 30], "y": 5, "n": [1, 2, 3]}, ["a", "b", "c"])
    for marks in (table["n"][::-1], {"n": table["n"][::-1]}, table[["n"]][::-1]):
        assert list(lz.PointPattern(table, SQUARE, marks).marks["n"]) == [1, 2, 3]
    by_index = lz.Survey.points(table, 1, visits=table["n"][::-1], covariates=table[["n"]][::-1])
    assert list(by_index.visits) == list(by_index.covariates["n"]) == [1, 2, 3]
    visits = pd.Series({3: 30, 1: 10, 2: 20})
    by_id = lz.Survey.points(table[["x", "y"]].to_numpy(), 1, ids=[1, 2, 3], visits=visits)
    assert list(by_id.visits) == [10, 20, 30]


def test_rows_on_a_lattice_are_a_raster(save):
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(40) * 100 / 3, [0, 7, 14, 28]))
    table = pd.DataFrame({"X": x.round(1), "Y": y, "elev": x + 1000 * y, "soil": "wet"})
    table.loc[y > 10, "soil"] = "dry"
    path = save(table[1:].sample(frac=1, random_state=0).to_csv(index=False))
    raster = lz.read_raster(path, band="ELEV")
    np.testing.assert_allclose(raster(x, y), [np.nan, *table["elev"][1:]])
    assert np.isnan(raster(50, 21))
    soil = lz.read_raster(path, band="soil")
    assert [soil.levels[int(code)] for code in soil([50, 50], [7, 14])] == ["wet", "dry"]
    scattered = pd.DataFrame(np.random.default_rng(0).integers(0, 999, (50, 3)), columns=[*"xyz"])
    for rows, message in (
        (scattered, "not those of a lattice"),
        (table.iloc[[*range(90), 3], :3], "two rows"),
    ):
        with pytest.raises(lz.InputError, match=message):
            lz.read_raster(save(rows.to_csv(index=False)))


def test_numbers_that_a_gis_stored_as_text(tmp_path):
    columns = {"score": ["1,5", "2"], "FIPS": ["39001", "39003"], "ward": ["01", "02"]}
    frame = geopandas.GeoDataFrame(columns, geometry=shapely.points([1, 2], [1, 2]), crs=UTM)
    frame.to_file(tmp_path / "points.gpkg")
    marks = lz.read_points(tmp_path / "points.gpkg", SQUARE).marks
    assert marks.to_dict("list") == columns | {"score": [1.5, 2]}


def test_a_fill_code_is_missing_and_a_large_count_is_not(save):
    table = pd.DataFrame({"x": [1, 2, 3], "y": 1, "dbh": [3.5, -9999, 8], "n": [1, 2, 255]})
    for source in (table, save(table.to_csv())):
        with pytest.warns(lz.DataWarning, match="'dbh' has -9999"):
            marks = lz.read_points(source, SQUARE).marks
        np.testing.assert_array_equal(marks, [[3.5, 1], [np.nan, 2], [8, 255]])
    lattice = save("x,y,z\n0,0,1\n0,1,2\n1,0,3\n1,1,-9999\n")
    assert lz.read_raster(lattice, nodata=False)(1, 1) == -9999


def test_measurements_with_a_stray_word_are_no_factor():
    wind = ["1.5", "2.5", "calm", "4"]
    with pytest.raises(lz.InputError, match="3 numbers, but also 'calm'"):
        lz.Survey.points(np.eye(4, 2), 1, covariates={"wind": wind})
    lz.Survey.points(np.eye(4, 2), 1, covariates={"wind": pd.Categorical(wind)})


def long_table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 100, (900, 3)).round(4), columns=["x", "y", "dbh"])
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 400, 900), "D")
    return table.assign(tree=np.arange(900) + 1000, day=days, note="fine")


@pytest.mark.parametrize(("separator", "decimal"), [(",", "."), (";", ","), (",", ",")])
@pytest.mark.parametrize("late", [None, ("tree", "007"), ("day", "2020"), ("dbh", np.nan)])
def test_what_comes_late_in_a_long_file_counts(save, separator, decimal, late):
    table = long_table()
    if late:
        name, value = late
        table[name] = table[name].astype(str) if isinstance(value, str) else table[name]
        table.loc[800, name] = value
    text = table.to_csv(sep=separator, decimal=decimal, index=False, na_rep="NA")
    header = text.partition("\n")[0]
    pattern = lz.read_points(save(f"{text}\n# checked\n{header}\n" if late else text), SQUARE)
    np.testing.assert_array_equal(pattern.xy, table[["x", "y"]])
    pd.testing.assert_frame_equal(pattern.marks, table.iloc[:, 2:], check_dtype=False)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,2,3,4,,a,b\n", "Line 903 .* 7 values for 6"),
        ("1,2,3,4,,a,b,c,d\n", "too long.* line 903"),
        ('1,2,3,4,,"a\n5,6,7,8,,b"\n', "Line 903 .* closes only in a later row"),
        ('1,2,3,4,,"a\n5,6,7,8,,b\n', "Line 903 .* never closed"),
        ("1,two,3,4,,a\n", "Line 903 .* 'two' for y"),
    ],
)
def test_a_fault_late_in_a_long_file_is_named_by_its_line(save, rows, message):
    with pytest.raises(lz.InputError, match=message):
        lz.read_points(save(f"Trees\n{long_table().to_csv(index=False)}{rows}"), SQUARE)


@pytest.mark.parametrize("label", ["ÉÈÀ", "6 ℃, 6 µm", "charset=cp1252 é", "Бело", "阂济"])
def test_utf8_is_never_taken_for_another_encoding(save, label):
    assert list(lz.read_points(save(f"x;y;a\n1;2;{label}\n"), SQUARE).marks["a"]) == [label]
