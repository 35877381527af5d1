"""Rows, cells and labels of real downloads. Each remedy that an error names is followed."""

import gzip
import tracemalloc
import zipfile

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely

import lgcpzoo as lz
from tests.helpers import SQUARE, slope_covariates, uniform_pattern


def read(tmp_path, text, **options):
    (tmp_path / "points.csv").write_text(text, encoding="utf-8", newline="")
    return lz.read_points(tmp_path / "points.csv", SQUARE, **options)


def workbook(tmp_path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.active["Z40000"].font = openpyxl.styles.Font(bold=True)
    book.save(tmp_path / "points.xlsx")
    return tmp_path / "points.xlsx"


@pytest.mark.parametrize("delimiter", ["\t", ","])
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
def test_stray_quotes_lose_no_row(delimiter, order, tmp_path):
    notes = ["note", '"by the mill', "wood", 'a pipe of 5"', '"Big" pond']
    rows = zip(["x", *"1234"], ["y", *"5678"], notes, strict=True)
    text = "\n".join(delimiter.join(row[k] for k in order) for row in rows)
    if delimiter == ",":
        with pytest.raises(lz.InputError, match="Line 2 .* closes only in a later row"):
            read(tmp_path, text)
        return
    pattern = read(tmp_path, text)
    assert (pattern.xy[:, 0].tolist(), list(pattern.marks["note"])) == ([1, 2, 3, 4], notes[1:])


def test_a_stray_byte_spoils_no_other_label(tmp_path):
    (path := tmp_path / "points.csv").write_bytes(
        "x,y,tree\n1,2,Hêtre\n".encode() + b"3,4,H\xeatre"
    )
    with pytest.raises(lz.InputError, match="UTF-8 only in part"):
        lz.read_points(path, SQUARE)


def test_cells_may_be_long_or_hold_lines_and_quotes(tmp_path):
    notes = ['first, "second"\r\nthird 3, 4', "1.0000001 2.0000001, " * 8000 + "end"]
    text = pd.DataFrame({"note": notes, "x": [1, 2], "y": [3, 4]}).to_csv(index=False)
    assert list(read(tmp_path, text).marks["note"]) == notes
    assert list(read(tmp_path, 'x\ty\tnote\n1\t2\t"big\n3\t4\tsmall\n').marks["note"]) == [
        '"big',
        "small",
    ]


def test_a_workbooks_cells_keep_their_types_in_little_memory(tmp_path):
    columns = {"dbh": [1.125, 2.375, 3], "team": ["1,2", "3", "3"], "bed": ["1.1", "1.10", "1E2"]}
    path = workbook(
        tmp_path,
        [["x", "y", *columns], *zip([1.234, 2, 3], [4, 5, 6], *columns.values(), strict=True)],
    )
    tracemalloc.start()
    pattern = lz.read_points(path, SQUARE)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (pattern.xy[0, 0], pattern.marks.to_dict("list")) == (1.234, columns)
    assert peak < 2e7
    texts = workbook(tmp_path, [["x", "y", "dbh"], ["1,5", "2", "3,25"]])
    assert lz.read_points(texts, SQUARE).marks["dbh"][0] == 3.25


def test_identifiers_keep_their_values(tmp_path):
    text = "x,y,{},quadrat,dbh\n1,2,1.1,1E2,7\n3,4,1.10,10E1,7.0\n"
    with pytest.warns(lz.DataWarning, match="1.1 and 1.10.*name it bed_id"):
        assert list(read(tmp_path, text.format("bed")).marks["bed"]) == ["1.1", "1.10"]
    measured = read(tmp_path, "x,y,dbh\n1,1,2.5\n2,2,2.50\n3,3,1.05\n")
    assert list(measured.marks["dbh"]) == [2.5, 2.5, 1.05]
    marks = read(tmp_path, text.format("bed_id")).marks.to_dict("list")
    assert marks == {"bed_id": ["1.1", "1.10"], "quadrat": ["1E2", "10E1"], "dbh": [7, 7]}


def test_labels_that_look_the_same_are_the_same(tmp_path):
    spellings = ["Acer rubé", "Acer\u00a0rubé", "Acer rube\u0301\u200b", " Acer rubé\u202f"]
    table = pd.DataFrame({"x": range(4), "y": range(4), "species": spellings})
    with pytest.warns(lz.DataWarning, match="look the same.*lz.read_points"):
        lz.PointPattern(table, SQUARE, table[["species"]])
    frame = geopandas.GeoDataFrame(table[["species"]], geometry=shapely.points(table[["x", "y"]]))
    for pattern in (
        lz.read_points(table, SQUARE),
        lz.read_points(frame, SQUARE),
        read(tmp_path, table.to_csv()),
    ):
        assert set(pattern.marks["species"]) == {"Acer rubé"}


@pytest.mark.parametrize(
    "names", [("northing", "easting"), ("Y (m)", "X (m)"), ("UTM_N", "UTM_E"), ("pos_y", "pos_x")]
)
def test_columns_are_taken_by_name_on_every_way_in(names):
    table = pd.DataFrame([(90.0, 10.0)], columns=names)
    for given in (table, table.to_dict("list"), table.to_records(index=False)):
        assert lz.PointPattern(given, SQUARE).xy.tolist() == [[10, 90]]
    assert lz.Survey.points(table, 1)._shapes.tolist() == [[10, 90]]


def test_shapes_are_no_points_until_their_centroids_are_taken():
    lines = geopandas.GeoSeries(shapely.linestrings([[(0, 0), (2, 2)], [(5, 5), (7, 9)]]))
    for build in (lz.PointPattern, lz.read_points):
        with pytest.raises(lz.InputError, match="holds a LineString.*centroids"):
            build(lines, SQUARE)
        assert build(lines.centroid, SQUARE).xy.tolist() == [[1, 1], [6, 7]]
        with pytest.raises(lz.InputError, match="1 of 2 points have a missing"):
            build(geopandas.GeoSeries([shapely.Point(1, 1), None]), SQUARE)


def test_absences_are_no_points(tmp_path):
    table = pd.DataFrame(
        {
            "x": [1, 2, 3, 4],
            "y": 1,
            "occurrenceStatus": ["PRESENT", "ABSENT", None, "present"],
            "individualCount": [1, None, None, 0],
        }
    )
    for build in (lz.PointPattern, lz.read_points):
        with pytest.warns(lz.DataWarning, match="2 of 4 points are records of an absence"):
            assert build(table, SQUARE).xy[:, 0].tolist() == [1, 3]
        assert len(build(table, SQUARE, absent="keep")) == 4
    kept = lz.read_points(table, SQUARE, absent="keep")
    lz.fit(lz.models.poisson(kept, step=50), method="mle", seed=0).save(tmp_path / "fit.nc")
    assert len(lz.load(tmp_path / "fit.nc").model.observation.pattern) == 4


def test_a_darwin_core_archive_and_other_downloads(tmp_path):
    text = 'gbifID\tlocality\tdecimalLatitude\tdecimalLongitude\n1\t"mill\t50.0\t9.0\n2\t\t\t\n'
    with zipfile.ZipFile(tmp_path / "gbif.zip", "w") as archive:
        for name in ("occurrence.txt", "verbatim.txt", "rights.txt", "../outside.xml"):
            archive.writestr(name, text if "occ" in name else "no table")
    (tmp_path / "gbif.csv.gz").write_bytes(gzip.compress(text.encode()))
    window = lz.Window.box(499_000, 5.53e6, 501_000, 5.54e6, "EPSG:32632")
    for name in ("gbif.zip", "gbif.csv.gz"):
        with pytest.raises(lz.InputError, match="missing='drop'"):
            lz.read_points(tmp_path / name, window)
        with pytest.warns(lz.DataWarning, match="1 of 2"):
            pattern = lz.read_points(tmp_path / name, window, missing="drop")
        assert (pattern.xy[0, 0], pattern.marks["locality"][0]) == (pytest.approx(500_000), '"mill')


def test_zipped_shapefiles_in_any_encoding(tmp_path):
    frame = geopandas.GeoDataFrame({"sp": ["Érable"]}, geometry=[shapely.Point(1, 1)], crs=32632)
    with zipfile.ZipFile(tmp_path / "both.zip", "w") as archive:
        for name in ("utf-8", "cp850"):
            frame.to_file(tmp_path / f"{name}.shp", encoding=name)
            for ending in ("shp", "shx", "dbf", "prj"):  # and no .cpg
                archive.write(tmp_path / f"{name}.{ending}", f"data/{name}.{ending}")
    with pytest.raises(lz.InputError, match="layer must be one of 'data/utf-8.shp'"):
        lz.read_points(tmp_path / "both.zip", SQUARE)
    for options in ({"layer": "data/utf-8.shp"}, {"layer": "cp850", "encoding": "cp850"}):
        assert lz.read_points(tmp_path / "both.zip", SQUARE, **options).marks["sp"][0] == "Érable"
    (tmp_path / "cut.zip").write_bytes((tmp_path / "both.zip").read_bytes()[:300])
    with pytest.raises(lz.InputError, match="not a readable archive"):
        lz.read_points(tmp_path / "cut.zip", SQUARE)


# A table, what its error advises, and the table and the options once that advice is followed.
REMEDIES = [
    ("x;y\n1,500;2\n", "decimal=','", None, {"decimal": ","}),
    ("x;y\n1,5;2.0\n", "Use one", "x;y\n1,5;2,0\n", {}),
    ("x,y\n1,5,2\n1,5,2\n", "quote numbers with decimal commas", 'x,y\n"1,5",2\n', {}),
    ("x,y\n1,5,2\n3,4\n", "Quote any value", 'x,y\n"1,5",2\n', {}),
    ("x,y\n1.5,2\nTotal,2\n", "Remove it", "x,y\n1.5,2\n", {}),
    ("x,y\n1.5,2\nlost,2\n", "Correct the line, or remove it", "x,y\n1.5,2\n", {}),
    ('x,y,a\n1.5,2,"b\n', "Close it", 'x,y,a\n1.5,2,"b"\n', {}),
    ("a,b\n1.5,2\n", "with x= and y=", None, {"x": "a", "y": "b"}),
    ("1.5,2\n", "or add a header", "x,y\n1.5,2\n", {}),
    ("X (m),X (ft),y\n1.5,5,2\n", "name yours with x= and y=", None, {"x": "X (m)", "y": "y"}),
    ("x,y,a,a\n1.5,2,3,4\n", "Rename one", "x,y,a,b\n1.5,2,3,4\n", {}),
    ("lon,lat\n1.5,2\n", "read with crs='none'", None, {"crs": "none"}),
    ("lon,lat\n1.5,2\n", "rename them", "x,y\n1.5,2\n", {}),
]


@pytest.mark.parametrize(("text", "advice", "mended", "options"), REMEDIES)
def test_the_remedies_for_a_table_work(text, advice, mended, options, tmp_path):
    with pytest.raises(lz.InputError, match=advice):
        read(tmp_path, text)
    assert read(tmp_path, mended or text, **options).xy.tolist() == [[1.5, 2]]


def test_the_remedies_for_options_work(tmp_path):
    text = "x,y,sp\n1,2,é\n300,4,a\n"
    for options, advice in (
        ({}, "outside='drop'"),
        ({"layer": "a"}, "Leave out `layer`"),
        ({"encoding": "ascii"}, "Pass the right `encoding`"),
    ):
        with pytest.raises(lz.InputError, match=advice):
            read(tmp_path, text, **options)
    with pytest.warns(lz.DataWarning, match="dropped"):
        assert list(read(tmp_path, text, encoding="utf-8", outside="drop").marks["sp"]) == ["é"]
    with lz.set_limits(points=1), pytest.raises(lz.InputError, match=r"set_limits\(points=2.2\)"):
        read(tmp_path, "x,y\n1,2\n3,4\n")
    with lz.set_limits(points=2.2):
        assert len(read(tmp_path, "x,y\n1,2\n3,4\n")) == 2


def test_the_remedies_for_shapes_work(tmp_path):
    spiked = shapely.Polygon([(0, 0), (10, 0), (10, 5), (15, 5), (10, 5), (10, 10), (0, 10)])
    geopandas.GeoSeries([spiked], crs=32632).to_file(tmp_path / "site.gpkg", layer="area")
    geopandas.GeoSeries([shapely.Point(1, 2)], crs=32632).to_file(
        tmp_path / "site.gpkg", layer="trees"
    )
    with pytest.raises(lz.InputError, match="layer must be one of 'area', 'trees'"):
        lz.read_window(tmp_path / "site.gpkg")
    window = lz.read_window(tmp_path / "site.gpkg", layer="area")
    assert window.area == lz.read_window(geopandas.GeoSeries([spiked]).make_valid()).area == 100
    with pytest.raises(lz.InputError, match="Pick another `layer`"):
        lz.read_points(tmp_path / "site.gpkg", window, layer="area")
    assert len(lz.read_points(tmp_path / "site.gpkg", window, layer="trees")) == 1


def test_a_fit_takes_frames_as_regions_and_as_places():
    window = lz.Window(geopandas.GeoSeries([SQUARE.geometry], crs=32632))
    pattern = lz.PointPattern(uniform_pattern(50).xy, window)
    fit = lz.fit(
        lz.models.poisson(pattern, "~ east", slope_covariates(), step=50), method="mle", seed=0
    )
    halves = geopandas.GeoDataFrame(
        geometry=[shapely.box(0, y, 50, y + 50) for y in (0, 50)], crs=32632
    )
    np.testing.assert_allclose(fit.count(halves), fit.count(shapely.box(0, 0, 50, 100)))
    with pytest.raises(lz.InputError, match="does not overlap the window"):
        fit.count(halves.set_crs(32633, allow_override=True))
    table = pd.DataFrame({"northing": [10, 10], "easting": [20, 20], "east": [0, 1]})
    with pytest.warns(lz.DataWarning, match="was fitted from"):
        low, high = fit.predict(table)["median"].values
    assert high / low == pytest.approx(np.exp(fit.summary().loc["beta[east]", "mean"]), rel=1e-3)
    assert fit.predict(halves.centroid)["y"].values.tolist() == [25, 75]
