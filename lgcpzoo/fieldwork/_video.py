"""From a video of spots that appear and grow to an ordered pattern (Kuronen et al., 2021, 2.2)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.window import Window
from lgcpzoo.errors import DataWarning, InputError, one_of, positive, warn, whole
from lgcpzoo.loops import compiled_loop

_compiled = compiled_loop(nogil=True)


@_compiled
def _spread(labels: np.ndarray, queue: np.ndarray, count: int, steps: np.ndarray, free: int) -> int:
    """Breadth first, give each pixel labelled `free` the label of the nearest in the queue."""
    head = 0
    while head < count:
        for step in steps:
            if labels[queue[head] + step] == free:
                labels[queue[head] + step] = labels[queue[head]]
                queue[count] = queue[head] + step
                count += 1
        head += 1
    return count


@_compiled
def grow_spots(
    pixels: np.ndarray, ends: np.ndarray, shape: tuple[int, int], least: int
) -> tuple[np.ndarray, list[tuple[int, int, float, float]]]:
    """The label of each pixel, from 1; and each spot's first frame, area then, column and row.

    `pixels[ends[t - 1] : ends[t]]` turn wet in frame t. They are flat indices in an image of
    `shape`, whose outermost pixels stay dry. A wet patch that touches no spot waits until it has
    `least` pixels.
    """
    width, waiting_label, small_label = shape[1], -1, -2
    steps = np.array([1, -1, width, -width, width + 1, width - 1, 1 - width, -1 - width])
    labels = np.zeros(shape[0] * width, dtype=np.int32)
    queue = np.empty(len(pixels), dtype=np.int64)
    waiting, spots = pixels[:0], [(0, 0, 0.0, 0.0)]
    for frame in range(len(ends)):
        waiting = np.concatenate((waiting, pixels[ends[frame - 1] if frame else 0 : ends[frame]]))
        labels[waiting], count = waiting_label, 0
        owners = np.zeros(len(waiting), dtype=np.int32)
        for k, pixel in enumerate(waiting):
            for step in steps:
                if owners[k] == 0 and labels[pixel + step] > 0:
                    owners[k], queue[count] = labels[pixel + step], pixel
                    count += 1
        labels[queue[:count]] = owners[owners > 0]
        _spread(labels, queue, count, steps, waiting_label)
        for pixel in waiting:
            if labels[pixel] == waiting_label:
                labels[pixel], queue[0] = len(spots), pixel
                patch = queue[: _spread(labels, queue, 1, steps, waiting_label)]
                if len(patch) < least:
                    labels[patch] = small_label
                else:
                    column, row = float(np.mean(patch % width)), float(np.mean(patch // width))
                    spots.append((frame, len(patch), column, row))
        waiting = waiting[labels[waiting] == small_label]
    return np.maximum(labels, 0).reshape(shape), spots[1:]


# Values in one tile, over all frames.
_TILE = 2_000_000
# The corrected background stands for this many dry frames before the first.
_DRY_FRAMES = 3
_MIN_THRESHOLD = 0.05


@dataclass(frozen=True, repr=False)
class Spots:
    """What `find_spots` found. Images are rows by columns, as the frames are.

    Attributes:
        pattern: Each spot's centre when it appeared, in pixels, with x along the columns and y
            along the rows. The marks are its `frame`, from 0, and its `area` then. Earlier spots
            come first, and within a frame larger ones.
        labels: The row of `pattern` that each pixel belongs to in the end, or -1.
        onset: The frame in which each pixel turned wet, or -1.
        change, threshold: Each pixel's relative change in brightness, and the least that counted.
    """

    pattern: PointPattern
    labels: np.ndarray
    onset: np.ndarray
    change: np.ndarray
    threshold: float

    def __repr__(self) -> str:
        return f"Spots({len(self.pattern)} spots, threshold {self.threshold:.3g})"


def _grey(frames: Any, index: int | tuple[slice, slice]) -> np.ndarray:
    values = np.asarray(frames[index], dtype=np.float32)
    if not np.isfinite(values).all():
        raise InputError("The frames have values that are not finite.")
    return values[..., :3].mean(axis=-1) if len(frames.shape) == 4 else values


def _lighting(first: np.ndarray, width: float) -> np.ndarray:
    """The first frame under a wide Gaussian. Its edges are continued with their slopes."""
    step = max(int(width / 8), 1)
    coarse = ndimage.uniform_filter(first, step)[step // 2 :: step, step // 2 :: step]
    sigma, light = width / step, coarse
    for axis in range(2):
        # A local straight line, where a local mean would make dark corners look wet.
        at = np.arange(light.shape[axis])
        gaps = at - at[:, None]
        weights = np.exp(-((gaps / sigma) ** 2) / 2)
        first_moment = np.sum(weights * gaps, axis=1, keepdims=True)
        second_moment = np.sum(weights * gaps**2, axis=1, keepdims=True)
        weights *= second_moment + 1e-9 - gaps * first_moment
        places = (np.arange(first.shape[axis]) - step // 2) / step
        spread = np.array([np.interp(places, at, unit) for unit in np.eye(len(at))]).T
        smoother = spread @ (weights / weights.sum(axis=1, keepdims=True))
        light = np.moveaxis(np.tensordot(smoother, light, (1, axis)), 0, axis)
    if not light.min() > 0:
        raise InputError(
            "The first frame is black in places, so its lighting is unknown. Crop the frames."
        )
    return light.astype(np.float32)


def _change_points(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's change point: the first frame after the best split, and the step in the mean.

    `series` is the relative brightness less 1, with frames along the first axis. The best split
    has the least sum of the variances before and after it.
    """
    sums, squares = np.cumsum(series, axis=0), np.cumsum(series**2, axis=0)
    least = np.full(series.shape[1:], np.inf)
    onset = np.zeros(series.shape[1:], np.int32)
    step = np.zeros_like(series[0])
    for t in range(len(series)):
        total, square = (sums[t - 1], squares[t - 1]) if t else (0, 0)
        dry, wet = t + _DRY_FRAMES, len(series) - t
        before, after = total / dry, (sums[-1] - total) / wet
        cost = square / dry - before**2 + (squares[-1] - square) / wet - after**2
        better = cost < least
        for best, new in ((least, cost), (onset, t), (step, after - before)):
            np.copyto(best, new, where=better)
    return onset, step


def _otsu(change: np.ndarray) -> float:
    """The value that best splits the changes in two, if that is not within the noise."""
    counts, edges = np.histogram(change, 256, (0, max(float(change.max()), 2 * _MIN_THRESHOLD)))
    below = np.cumsum(counts, dtype=float)
    moment = np.cumsum(counts * edges[1:], dtype=float)
    above = below[-1] - below
    between = (moment[-1] * below - moment * below[-1]) ** 2 / np.maximum(below * above, 1)
    return max(float(edges[1:][between >= 0.999 * between.max()].mean()), _MIN_THRESHOLD)


def find_spots(
    frames: Any,
    *,
    threshold: float | None = None,
    wet: str = "dark",
    background: float | None = None,
    closing: int = 3,
    min_area: int = 20,
) -> Spots:
    """Find spots that appear, grow and merge in front of a fixed camera.

    Each pixel is divided by its lighting, and turns wet at its change point if the change is large
    enough. A new wet pixel joins the spot that is nearest through the wet area, or starts one.

    Args:
        frames: An array of frames by rows by columns, perhaps by colours. It is read in tiles, so
            it may be a memory map. The first frame should be mostly dry.
        threshold: The least relative change of brightness that is wet. The default is Otsu's.
        wet: Whether wet pixels are "dark" or "light".
        background: The sd, in pixels, of the smoothing that gives the lighting. It should exceed
            the spots' spacing. The default is the paper's, 1/22 of the frame's size.
        closing: The side of the square that closes gaps in the wet area; 1 for none.
        min_area: The number of pixels at which a patch becomes a spot.
    """
    from lgcpzoo.fieldwork._video import grow_spots  # Numba is slow to import

    frames = frames if hasattr(frames, "shape") else np.asarray(frames)
    colours_fit = frames.shape[3:] in ((), (1,), (3,), (4,))
    if len(frames.shape) not in (3, 4) or min(frames.shape[:3]) < 2 or not colours_fit:
        raise InputError(
            "frames must be two or more frames by rows by columns, perhaps by colours, not of "
            f"shape {frames.shape}."
        )
    count, rows, columns = frames.shape[:3]
    sign = -1 if one_of("wet", wet, ("dark", "light")) == "dark" else 1
    closing, min_area = whole("closing", closing), whole("min_area", min_area)
    if background is None:
        background = math.sqrt(rows * columns) / 22.4
    light = _lighting(_grey(frames, 0), positive("background", background))
    onset = np.empty((rows, columns), np.int32)
    change = np.empty((rows, columns), np.float32)
    height = max(_TILE // (count * columns), 1)
    for top in range(0, rows, height):
        tile = slice(top, top + height)
        relative = _grey(frames, (slice(None), tile)) / light[tile] - 1
        onset[tile], change[tile] = _change_points(sign * relative)

    threshold = _otsu(change) if threshold is None else positive("threshold", threshold)
    # Opening the image of onsets closes the wet area of every frame at once.
    onset = ndimage.grey_opening(np.where(change > threshold, onset, count), closing)
    framed = np.pad(onset, 1, constant_values=count)
    pixels = np.flatnonzero(framed < count)
    pixels = pixels[np.argsort(framed.flat[pixels], kind="stable")]
    ends = np.searchsorted(framed.flat[pixels], np.arange(count), side="right")
    labels, spots = grow_spots(pixels, ends, framed.shape, min_area)
    frame, area, x, y = np.reshape(spots, (-1, 4)).T
    if not len(frame):
        warn(
            f"No spot was found: the greatest change is {change.max():.3g}, and the threshold "
            f"{threshold:.3g}. Check `wet`, `threshold` and `min_area`.",
            DataWarning,
        )
    order = np.lexsort([-area, frame])
    marks = {"frame": frame[order].astype(int), "area": area[order].astype(int)}
    xy = np.column_stack([x, y])[order] - 0.5
    pattern = PointPattern(xy, Window.box(0, 0, columns, rows), marks)
    spot_of_pixel = np.append(-1, np.argsort(order)).astype(np.int32)[labels[1:-1, 1:-1]]
    return Spots(pattern, spot_of_pixel, np.where(onset < count, onset, -1), change, threshold)
