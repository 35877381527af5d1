import numpy as np
import pandas as pd
import pytest

import lgcpzoo as lz

WINDOW = lz.Window.box(0, 0, 10, 2)


@pytest.mark.parametrize(
    ("row", "option", "message"),
    [([11, 1], "outside", "outside the window"), ([np.nan, 1], "missing", "have a missing")],
)
def test_bad_rows_are_an_error_unless_dropped(row, option, message):
    xy, marks = [[1, 1], row, [2, 1]], {"tag": ["a", "b", "c"]}
    with pytest.raises(lz.InputError, match=rf"1 of 3 points .*{message}.*row 1.*{option}='drop'"):
        lz.PointPattern(xy, WINDOW, marks)
    with pytest.warns(lz.DataWarning, match="dropped"):
        pattern = lz.PointPattern(xy, WINDOW, marks, **{option: "drop"})
    assert pattern.xy.tolist() == [[1, 1], [2, 1]]
    assert pattern.marks["tag"].tolist() == ["a", "c"]


def test_wrong_units_show_both_extents():
    with pytest.raises(lz.InputError, match="x 1000 to 9000, y 500 to 1500.*x 0 to 10, y 0 to 2"):
        lz.PointPattern([[1000, 500], [9000, 1500]], WINDOW)


def test_swapped_axes_are_recognised():
    with pytest.raises(lz.InputError, match="x and y swapped"):
        lz.PointPattern([[1, 5], [0.5, 9]], WINDOW)


def test_columns_named_as_degrees_need_a_window_with_a_crs():
    with pytest.raises(lz.InputError, match="longitude and latitude, and the window has no CRS"):
        lz.PointPattern(pd.DataFrame({"Lon": [1.0], "lat": [1.0]}), WINDOW)


def test_table_is_read_by_name_and_marks_by_position():
    table = pd.DataFrame({"Y": [1, 2], "X": [7, 8], "size": [3, 4]}, index=[5, 0])
    pattern = lz.PointPattern(table, WINDOW, table[["size"]])
    assert pattern.xy.tolist() == [[7, 1], [8, 2]]
    assert pattern.marks["size"].tolist() == [3, 4]


def test_duplicates_give_one_warning_and_are_kept():
    with pytest.warns(lz.DuplicatePointsWarning, match="2 of 4") as caught:
        pattern = lz.PointPattern([[1, 1], [1, 1], [2, 1], [1, 1]], WINDOW)
    assert (len(caught), len(pattern[:3]), caught[0].filename) == (1, 3, __file__)


def test_subsets_keep_the_window_and_their_marks():
    lansing = lz.datasets.lansing().pattern
    maples = lansing[lansing.marks["species"] == "maple"]
    assert (len(maples), maples.window) == (514, lansing.window)
    assert set(maples.marks["species"]) == {"maple"}
    assert len(lansing[[]]) == len(lz.PointPattern([], WINDOW)) == 0


def test_the_callers_array_is_copied():
    xy = np.array([[1.0, 1.0]])
    pattern = lz.PointPattern(xy, WINDOW)
    xy[0] = 99
    assert pattern.xy.tolist() == [[1, 1]]


@pytest.mark.parametrize(
    ("xy", "marks", "message"),
    [
        ([[1, 1, 1]], None, r"shape \(n, 2\)"),
        ([["a", "b"]], None, "must be numbers"),
        ([[1, 1]], {"size": [1, 2]}, "2 values for 1 points"),
    ],
)
def test_malformed_input(xy, marks, message):
    with pytest.raises(lz.InputError, match=message):
        lz.PointPattern(xy, WINDOW, marks)


def test_plot_has_a_set_of_points_for_each_level():
    ax = lz.datasets.lansing().pattern.plot(mark="species")
    assert sorted(len(c.get_offsets()) for c in ax.collections)[-2:] == [514, 703]
