"""The maps are measured as they are drawn: in pixels, and by the boxes of their labels."""

import base64
import io
import pickle
import re
import sys
from itertools import combinations

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from matplotlib.text import Text
from PIL import Image

import lgcpzoo as lz
from lgcpzoo.data.crs import length_unit
from lgcpzoo.display.artists import ScaleBar
from lgcpzoo.display.fits import Frames, plot_intensity, plot_types
from lgcpzoo.display.maps import ground_of

X, Y = 580_000, 6_674_000
TRIANGLE = shapely.Polygon([(X, Y), (X + 6000, Y), (X, Y + 6000)])
HOLED = lz.Window(TRIANGLE - shapely.box(X + 1000, Y + 1000, X + 2000, Y + 2000), "EPSG:32632")
POINTS = lz.PointPattern([(X + 500, Y + 500), (X + 3000, Y + 700)], HOLED)


def maps(values, mean_over_median=1, dims=("y", "x"), **coords):
    variables = {"median": values, "mean": mean_over_median * values, "log_sd": np.log(values)}
    extent = {"extent": [X, X + 6000, Y, Y + 6000]}
    return xr.Dataset({name: (dims, array) for name, array in variables.items()}, coords, extent)


RAMP = np.geomspace(1, 5, 16).reshape(4, 4)


def pixels_at(ax, xy):
    ax.figure.canvas.draw()
    picture = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3]
    columns, rows = ax.transData.transform(xy).astype(int).T
    return picture[rows, columns].astype(int)


def shown_labels(axis):
    low, high = sorted(axis.get_view_interval())
    return [tick.label1 for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]


@pytest.mark.parametrize(("width", "side"), [(2.6, 5500), (4, 5500), (4, 0.8), (9, 3e5)])
def test_utm_ticks_are_whole_coordinates_that_do_not_collide(width, side):
    ax = plt.subplots(figsize=(width, width))[1]
    lz.Window.box(Y, Y, Y + side, Y + side).plot(ax).figure.canvas.draw()
    for axis, along in ((ax.xaxis, 0), (ax.yaxis, 1)):
        labels = shown_labels(axis)
        assert len(labels) >= 2
        for label in labels:
            assert float(label.get_text()) == pytest.approx(label.get_position()[along], abs=1e-6)
        boxes = [label.get_window_extent() for label in labels]
        assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def test_an_image_is_cut_to_the_window_and_its_hole():
    ax = plot_intensity(maps(RAMP), POINTS, points=False).axes[0]
    places = np.add([(500, 3000), (2800, 2800), (1500, 1500), (3300, 3300)], (X, Y))
    assert list((pixels_at(ax, places) == 255).all(axis=1)) == [False, False, True, True]


@pytest.mark.parametrize(("span", "words", "metres"), [(None, "1 km", 1000), (1000, "200 m", 200)])
def test_the_scale_bar_is_as_long_as_it_says(span, words, metres):
    ax = HOLED.plot()
    if span:
        ax.set(xlim=(X, X + span), ylim=(Y, Y + span))
    ax.figure.canvas.draw()
    [bar] = ax.findobj(ScaleBar)
    [line], [text] = bar.findobj(Line2D), bar.findobj(Text)
    ends = ax.transData.inverted().transform(line.get_transform().transform(line.get_xydata()))
    assert text.get_text() == words
    assert ends[1, 0] - ends[0, 0] == pytest.approx(metres)


@pytest.mark.parametrize("height", [10, 100, 250, 900])
def test_the_scale_bar_covers_nothing_and_is_on_the_page(height):
    ax = lz.Window.box(X, Y, X + 100, Y + height, "EPSG:32632").plot()
    ax.figure.canvas.draw()
    box = ax.findobj(ScaleBar)[0].get_window_extent()
    others = [ax, ax.xaxis.label, *shown_labels(ax.xaxis)]
    assert not any(box.overlaps(other.get_window_extent()) for other in others)
    assert all(ax.figure.bbox.contains(*corner) for corner in box.corners())


def test_units_are_named_only_where_the_crs_gives_them(monkeypatch):
    ax = plot_intensity(maps(RAMP), POINTS, points=False).axes[0]
    assert (ax.get_xlabel(), ax.images[0].colorbar.ax.get_xlabel()) == ("x (m)", "Points per m²")
    assert lz.Window.box(0, 0, 1, 1).plot().get_xlabel() == "x"
    systems = 32632, "+proj=utm +zone=30 +units=km", "EPSG:2263", "a local grid"
    pytest.importorskip("pyproj")
    assert list(map(length_unit, systems)) == ["m", "km", "ft", None]
    monkeypatch.setitem(sys.modules, "pyproj", None)
    assert list(map(length_unit, systems)) == ["m", "km", None, None]


def test_types_and_periods_share_one_scale():
    values = np.array([RAMP, 100 * RAMP])
    by_type = maps(values, dims=("type", "y", "x"), type=["a", "b"])
    frames = Frames(by_type, ground_of(HOLED), ["1", "2"], "", None, False)
    for figure in (
        plot_types(by_type, {"a": POINTS, "b": POINTS}, points=True),
        frames.small_multiples(),
    ):
        first, second = (image for ax in figure.axes for image in ax.images)
        assert first.norm is second.norm
        assert isinstance(first.norm, LogNorm)
        assert first.get_clim() == pytest.approx((1, 500), rel=0.01)


@pytest.mark.parametrize(("ratio", "title", "factor"), [(2, "Mean", 2), (50, "Median", 1)])
def test_a_heavy_tail_is_mapped_by_its_median(ratio, title, factor):
    ax = plot_intensity(maps(RAMP, ratio), POINTS, points=True).axes[0]
    assert ax.get_title() == f"{title} intensity"
    np.testing.assert_array_equal(ax.images[0].get_array(), factor * RAMP)


def test_a_crowd_of_points_does_not_hide_the_colour_under_it():
    centre = np.array([X + 1000, Y + 3500])
    crowd = lz.PointPattern(centre + np.random.default_rng(0).uniform(-300, 300, (1500, 2)), HOLED)
    by_type = maps(RAMP[None], dims=("type", "y", "x"), type=["a"])
    places = centre + np.random.default_rng(1).uniform(-200, 200, (100, 2))
    bare, dotted = (
        pixels_at(plot_types(by_type, {"a": crowd}, points=points).axes[0], places).mean()
        for points in (False, True)
    )
    assert 0.6 * bare < dotted < bare


def test_a_users_axes_keep_what_the_user_set():
    figure, ax = plt.subplots()
    ax.set_xlabel("Easting", fontsize=17)
    ax.set_xticks([X + 1234])
    assert POINTS.plot(ax, color="red") is ax
    assert plt.get_fignums() == [figure.number]
    assert (ax.get_xlabel(), ax.xaxis.label.get_size(), ax.get_ylabel()) == ("Easting", 17, "y (m)")
    assert list(ax.get_xticks()) == [X + 1234]
    assert ax.spines["top"].get_visible()
    assert not ax.findobj(ScaleBar)


def test_figures_are_saved_for_print_and_change_no_setting(tmp_path):
    def width(figure, **options):
        figure.savefig(tmp_path / "map.png", **options)
        with Image.open(tmp_path / "map.png") as image:
            return image.width / figure.get_figwidth()

    before = matplotlib.rcParams.copy()
    figure = pickle.loads(pickle.dumps(plot_intensity(maps(RAMP), POINTS, points=True)))
    assert (width(figure), width(figure, dpi=50)) == (300, 50)
    assert matplotlib.rcParams.copy() == before
    with plt.rc_context({"savefig.dpi": 60}):
        assert width(figure) == 60


@pytest.mark.parametrize(
    ("marks", "labels"),
    [
        (["$1 to $2", None], ["\\$1 to \\$2", "missing"]),
        ([True, False], ["False", "True"]),
        (np.array(["2020-01-01", "2021-01-01"], "datetime64[s]"), None),
        ([0, 7.5], None),
    ],
)
def test_every_point_is_drawn_whatever_its_mark(marks, labels):
    ax = lz.PointPattern(POINTS.xy, HOLED, {"mark": marks}).plot(mark="mark")
    assert (pixels_at(ax, POINTS.xy) < 255).any(axis=1).all()
    key = ax.get_legend()
    assert (key and [text.get_text() for text in key.get_texts()]) == labels


def test_a_pattern_shows_in_a_notebook_with_its_text_escaped():
    page = lz.PointPattern(POINTS.xy, HOLED, {"<script>": [1, 2]})._repr_html_()
    assert not plt.get_fignums()
    assert "<script>" not in page
    assert all(text in page for text in ("&lt;script&gt;", "2 points", "EPSG:32632", "1.7e+07 m²"))
    picture = Image.open(io.BytesIO(base64.b64decode(re.search('base64,(.*?)"', page)[1])))
    assert np.asarray(picture.convert("L")).min() < 50
    assert "0 points" in POINTS[:0]._repr_html_()
