"""Units of length, and labels in other scripts."""

import warnings

import matplotlib.pyplot as plt
import pytest
from matplotlib.text import Text

import lgcpzoo as lz


def words(figure):
    figure.draw_without_rendering()
    return {text.get_text() for text in figure.findobj(Text)}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("bei", {"x (m)", "200 m"}),
        ("clmfires", {"x (km)", "50 km"}),
        ("humberside", {"x (100 m)", "10 km"}),
        ("lansing", {"184.8 ft"}),
    ],
)
def test_the_shipped_data_have_their_units(name, expected):
    data = getattr(lz.datasets, name)()
    for thing in (data.pattern.window, *list(data.covariates.values())[:1]):
        assert expected <= words(thing.plot().figure)


def test_a_unit_is_named_or_comes_from_the_crs():
    named = lz.Window.box(0, 0, 1, 1, unit="Kilometres")
    assert (named.unit, lz.Window(named).unit, lz.Window(named, unit="µm").unit) == (
        "km",
        "km",
        "µm",
    )
    assert repr(named).endswith("area 1, in km)")
    utm = 5e5, 0, 5.1e5, 1e4, "EPSG:32632"
    assert lz.Window.box(*utm).unit == lz.Window.box(*utm, unit="metres").unit == "m"
    with pytest.raises(lz.InputError, match="has its lengths in m, and not in km"):
        lz.Window.box(*utm, unit="km")
    with pytest.raises(lz.InputError, match="A unit is a name"):
        lz.Window.box(0, 0, 1, 1, unit=1000)


@pytest.mark.parametrize("is_own", [True, False])
def test_a_letter_that_the_font_lacks_is_taken_from_another(is_own, tmp_path):
    # Of the fonts that come with Matplotlib, only STIX has this letter.
    pattern = lz.PointPattern(
        [(0.2, 0.3), (0.6, 0.7)], lz.Window.box(0, 0, 1, 1), {"の": ["の", "b"]}
    )
    figure = pattern.plot(None if is_own else plt.subplots()[1], mark="の").figure
    if is_own:
        figure.suptitle("のの")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        figure.savefig(tmp_path / "map.png", dpi=30)
    with pytest.warns(UserWarning, match="missing from"):
        plt.figure().text(0, 0, "の").figure.draw_without_rendering()
