import numpy as np
import pytest
import shapely
from scipy import stats
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

import lgcpzoo as lz

HOLED = lz.Window(
    shapely.Polygon(
        [(5e5, 0), (5e5 + 20, 2), (5e5 + 12, 17)], [[(5e5 + 9, 4), (5e5 + 14, 5), (5e5 + 11, 9)]]
    )
)


def test_saturation_covers_the_known_share_of_the_plane():
    window = lz.Window.box(0, 0, 200, 200)
    shares = [
        len(lz.simulate.ssi(window, 1, seed=seed, stationary=True)) * np.pi / 4 / window.area
        for seed in range(8)
    ]
    print(f"{np.mean(shares):.5f} +- {stats.sem(shares):.5f}")
    assert np.mean(shares) == pytest.approx(0.547, abs=0.001)


@pytest.mark.parametrize(
    "window", [lz.Window.box(0, 0, 13.3, 9), HOLED, lz.Window.box(0, 0, 0.2, 0.2)]
)
def test_no_room_is_left_and_no_two_are_close(window):
    for seed in range(5):
        xy = lz.simulate.ssi(window, 1, seed=seed).xy
        assert window.contains(xy).all()
        assert pdist(xy).min(initial=1) >= 1
        # The places farthest from all points are corners of their Voronoi cells within the window.
        cells = (
            shapely.get_parts(
                shapely.voronoi_polygons(shapely.multipoints(xy), extend_to=window.geometry)
            )
            if len(xy) > 1
            else window.geometry
        )
        corners = shapely.get_coordinates(shapely.intersection(cells, window.geometry))
        assert KDTree(xy).query(corners)[0].max() < 1


def test_the_first_points_are_those_of_plain_rejection():
    def plain(rng):
        kept = []
        while len(kept) < 9:
            point = rng.uniform(0, 4, 2)
            kept += [point] * all(np.hypot(*(point - other)) >= 1 for other in kept)
        return np.array(kept)

    def features(xy):
        return [
            pdist(xy).min(),
            np.abs(xy[-1] - 2).max(),
            np.hypot(*(xy[:-1] - xy[-1]).T).min(),
            xy[0, 0],
        ]

    rng, window = np.random.default_rng(0), lz.Window.box(0, 0, 4, 4)
    ours = [features(lz.simulate.ssi(window, 1, seed=rng).xy[:9]) for _ in range(1500)]
    assert stats.ks_2samp(ours, [features(plain(rng)) for _ in range(1500)]).pvalue.min() > 0.002


def test_displacement_and_thinning():
    window = lz.Window.box(0, 0, 100, 100)
    sharp, blurred = (
        lz.simulate.disturbed_ssi(window, 1, sigma, 0.4, seed=0) for sigma in (0, 0.1)
    )
    assert len(blurred) == pytest.approx(0.4 * 0.547 * 4 / np.pi * 1e4, rel=0.04)
    shifts = KDTree(sharp.xy).query(blurred.xy[(np.abs(blurred.xy - 50) < 49).all(axis=1)])[0]
    assert np.sqrt(np.mean(shifts**2) / 2) == pytest.approx(0.1, rel=0.03)
    with pytest.raises(lz.InputError, match="radius=0.001 gives"):
        lz.simulate.ssi(window, 0.001, seed=0)
