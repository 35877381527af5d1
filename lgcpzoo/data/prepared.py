"""Shapes prepared for quick tests, each of which belongs to one thread.

GEOS writes to a prepared shape's index in every test, and Shapely releases Python's lock meanwhile.
Two threads that test one prepared shape can kill the process, so only copies are ever prepared.
"""

import threading
from typing import Any

import shapely

from lgcpzoo.arrays import Bools, Floats

_MAX_KEPT = 8


class _Copies(threading.local):
    """A thread's latest copies. Each original is kept too, so that its `id` is not used again."""

    def __init__(self) -> None:
        self.by_id: dict[int, tuple[shapely.Geometry, shapely.Geometry]] = {}


_copies = _Copies()


def prepared_copy(shapes: Any) -> Any:
    """A new, prepared copy of a shape or of an array of shapes. Do not store it."""
    copy = shapely.from_wkb(shapely.to_wkb(shapes))
    shapely.prepare(copy)
    return copy


def prepared(shape: shapely.Geometry) -> shapely.Geometry:
    """This thread's prepared copy of a shape. Do not store it."""
    kept = _copies.by_id
    if id(shape) not in kept:
        if len(kept) == _MAX_KEPT:
            del kept[next(iter(kept))]
        kept[id(shape)] = shape, prepared_copy(shape)
    return kept[id(shape)][1]


def covers_xy(shape: shapely.Geometry, x: Floats, y: Floats) -> Bools:
    """Which locations are in a shape or on its boundary."""
    return shapely.intersects_xy(prepared(shape), x, y)


def contains_xy(shape: shapely.Geometry, x: Floats, y: Floats) -> Bools:
    """Which locations are in a shape and not on its boundary."""
    return shapely.contains_xy(prepared(shape), x, y)
