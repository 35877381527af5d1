"""Sharing out wet pixels among spots, frame by frame, in a compiled loop."""

import numpy as np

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
