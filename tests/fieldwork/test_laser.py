import numpy as np
import pytest
import shapely

import lgcpzoo as lz

STAND = lz.Window.box(-12, -12, 12, 12)
RULES = ("visible", "center", "proportional", "complete")


def hidden(places, xy, radii):
    """By rays: behind a stem that the line of sight crosses, and not in that stem."""
    length = np.linalg.norm(places, axis=-1)[..., None]
    along = places @ xy.T / length
    half_chord = radii**2 - (np.sum(xy**2, axis=1) - along**2)
    return np.any(
        (half_chord > 0) & (along > 0) & (length > along + np.sqrt(np.abs(half_chord)) + 1e-6),
        axis=-1,
    )


def by_rays(centres, radii, stems):
    ring = np.exp(2j * np.pi * np.arange(96) / 96)
    outline = ~hidden(
        centres[:, None] + radii[:, None, None] * np.column_stack([ring.real, ring.imag]), *stems
    )
    center = ~hidden(centres, *stems)
    return {
        "visible": outline.any(axis=1),
        "center": center,
        "proportional": outline.mean(axis=1),
        "complete": outline.all(axis=1) & center,
    }


@pytest.fixture(scope="module")
def stand():
    rng = np.random.default_rng(0)
    xy = lz.simulate.ssi(STAND, 1.6, seed=rng).xy
    xy = xy[np.hypot(*xy.T) > 1]
    return lz.PointPattern(xy, STAND, {"dbh": rng.uniform(20, 60, len(xy))})


@pytest.mark.validate
def test_the_rules_and_their_areas_match_ray_tracing(stand):
    scan, stems = (
        lz.fieldwork.LaserScan(stand, (0, 0), 10, diameter="dbh", diameter_scale=0.01),
        (stand.xy, stand.marks["dbh"].to_numpy() / 200),
    )
    inside, traced = np.hypot(*stand.xy.T) < 10, by_rays(*stems, stems)
    turn = np.arange(2500) + 0.5
    places = (
        10
        * np.sqrt(turn / 2500)[:, None]
        * np.column_stack([np.cos(2.399963 * turn), np.sin(2.399963 * turn)])
    )
    trial = by_rays(places, np.full(2500, 0.15), stems)
    for rule in RULES:
        assert np.abs(scan.detection(rule) - traced[rule] * inside).sum() < 1.1
        assert scan.detectable_area(rule, 0.3) == pytest.approx(
            100 * np.pi * trial[rule].mean(), rel=0.03
        )
    assert scan.visible_region.area == pytest.approx(scan.detectable_area("center"))
    assert (
        len({round(scan.detection(rule).sum()) for rule in ("visible", "center", "complete")}) == 3
    )
    assert scan.plot().get_title() == "Detection: visible"


def test_one_stem_in_utm_has_the_closed_form():
    trees = lz.PointPattern(
        [(500_004, 6e6)], lz.Window.box(499_980, 5_999_980, 500_020, 6_000_020), {"diameter": [0.8]}
    )
    scan, opening = lz.fieldwork.LaserScan(trees, (500_000, 6e6), 10), np.arcsin(0.1)
    visible = 100 * np.pi - (
        100 * opening - 0.4 * np.sqrt(16 - 0.16) - 0.16 * (np.pi / 2 + opening)
    )
    np.testing.assert_allclose(
        scan.estimate("center"), [[1 / visible, 0.16 * np.pi / visible]] * 2, rtol=2e-4
    )
    assert scan.estimate("complete", leave_out=True).loc["corrected", "density"] == pytest.approx(
        1 / (100 * np.pi), rel=2e-4
    )
    assert not scan.visible_region.intersects(shapely.Point(500_006, 6e6))
    assert (
        scan.estimate("visible").loc["corrected", "density"]
        < 1 / visible
        < scan.estimate("complete").loc["corrected", "density"]
    )


def test_an_empty_plot_and_bad_input(stand):
    empty = lz.fieldwork.LaserScan(stand[:0], (0, 0), 10, diameter="dbh")
    assert not any(empty.estimate(rule).to_numpy().any() for rule in RULES)
    with pytest.raises(lz.InputError, match="cover the scanner.*diameter_scale"):
        lz.fieldwork.LaserScan(stand, (0, 0), 10, diameter="dbh")
    with pytest.raises(lz.InputError, match="scanner must be"):
        lz.fieldwork.LaserScan(stand, (50, 0), 10, diameter="dbh")


def test_a_scanner_is_moved_clear_of_the_stems():
    def scanner(xy, clearance):
        trees = lz.PointPattern(xy, STAND, {"diameter": np.full(len(xy), 0.2)})
        return lz.fieldwork.LaserScan(trees, (0, 0), 5, clearance=clearance).scanner.tolist()

    assert scanner([(1.2, 0)], 1) == [0, 0]
    assert scanner([(0.05, 0), (0, 1.2), (0, -1.2)], 1) == [-1, 0]
    with pytest.raises(lz.InputError, match="Lower `clearance`"):
        scanner([(0.05, 0)], 20)
