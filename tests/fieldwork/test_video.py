import numpy as np
import pytest
from scipy import ndimage

import lgcpzoo as lz
from benchmarks.sweat import score, video
from lgcpzoo.fieldwork._video import _change_points


@pytest.fixture(scope="module")
def filmed():
    return video(900, 700, 30)


def test_glands_are_found_in_their_order(filmed):
    frames, xy, first = filmed
    spots = lz.fieldwork.find_spots(frames, background=100)
    result, marks = score(spots, xy, first), spots.pattern.marks
    print(result)
    assert result["in their frame"] >= 0.95
    assert result["false"] <= 0.02
    assert ndimage.label(spots.onset >= 0)[1] < 0.8 * len(xy)  # many have merged by the end
    assert marks.equals(
        marks.sort_values(["frame", "area"], ascending=[True, False], kind="stable")
    )
    columns, rows = spots.pattern.xy.astype(int).T
    np.testing.assert_array_equal(spots.labels[rows, columns], np.arange(len(marks)))


def test_tiles_colours_and_memory_maps_change_nothing(filmed, tmp_path, monkeypatch):
    frames = filmed[0][:12, :200, :300]
    whole = lz.fieldwork.find_spots(frames, background=100)
    np.save(tmp_path / "video.npy", np.stack([frames] * 3, axis=-1))
    monkeypatch.setattr("lgcpzoo.fieldwork._video._TILE", 25_000)
    tiled = lz.fieldwork.find_spots(np.load(tmp_path / "video.npy", mmap_mode="r"), background=100)
    assert len(whole.pattern) > 1
    np.testing.assert_array_equal(tiled.labels, whole.labels)


def test_the_change_point_has_the_least_sum_of_variances():
    series = np.random.default_rng(0).normal(size=(9, 40))
    padded = np.vstack([np.zeros((3, 40)), series])
    best = np.argmin(
        [padded[: t + 3].var(axis=0) + series[t:].var(axis=0) for t in range(9)], axis=0
    )
    onset, step = _change_points(series)
    np.testing.assert_array_equal(onset, best)
    np.testing.assert_allclose(
        step, [series[t:, i].mean() - padded[: t + 3, i].mean() for i, t in enumerate(best)]
    )


def test_a_new_pixel_joins_the_spot_that_is_nearest_through_the_wet():
    frames = np.full((6, 40, 40), 100.0)
    frames[1:, 5:10, 5:10] = frames[2:, 12:17, 25:30] = 200
    frames[3:, 6:9, 10:30] = 200  # an arm of the first, which ends nearer to the second
    spots = lz.fieldwork.find_spots(frames, wet="light", closing=1)
    np.testing.assert_allclose(spots.pattern.xy, [(7.5, 7.5), (27.5, 14.5)])
    assert (spots.labels[7, 29], spots.onset[7, 29], spots.labels[0, 0]) == (0, 3, -1)


def test_a_dry_video_and_bad_input():
    dry = np.random.default_rng(0).normal(200, 4, (10, 100, 100))
    with pytest.warns(lz.DataWarning, match="No spot"):
        assert not len(lz.fieldwork.find_spots(dry, background=20).pattern)
    for frames, message in (
        (dry[0], "two or more frames"),
        (0 * dry, "black"),
        (np.nan * dry, "not finite"),
    ):
        with pytest.raises(lz.InputError, match=message):
            lz.fieldwork.find_spots(frames)
