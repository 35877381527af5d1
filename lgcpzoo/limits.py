"""Limits on sizes, which turn a slip of the units into an error and not a frozen machine."""

import contextlib
import math
from collections.abc import Iterator
from contextvars import ContextVar

from lgcpzoo.errors import InputError, one_of, positive

# Each limit's default, and the bytes that one of its kind takes in a fit.
_KINDS = {
    "cells": (2e7, 1500),
    "nodes": (5e7, 400),
    "points": (2e7, 600),
    "pixels": (1e8, 30),
    "draws": (1e7, 1200),
    "pairs": (2e8, 40),
    "levels": (1e3, 4e6),
    "values": (2e8, 32),
}
_limits = {kind: limit for kind, (limit, _) in _KINDS.items()}
_unlimited = ContextVar("unlimited", default=False)
_trusted = ContextVar("trusted", default=False)


def set_limits(**limits: float) -> contextlib.ExitStack:
    """Change limits, for good or within a `with` block. `math.inf` lifts one altogether.

    Args:
        limits: Any of `cells` (of a grid, mesh or map), `nodes` (of a quadrature), `points`,
            `pixels` (of a raster file), `draws` (over all chains), `pairs` (of a node and a
            source, or of a node and an arrival), `levels` (of a term, at 100,000 nodes) and
            `values` (draws times cells, of `intensity_draws`).
    """
    checked = {
        one_of("A limit", kind, _KINDS): limit if limit == math.inf else positive(kind, limit)
        for kind, limit in limits.items()
    }
    undo = contextlib.ExitStack()
    undo.callback(_limits.update, current_limits())
    _limits.update(checked)
    return undo


def current_limits() -> dict[str, float]:
    """The limits in force, as arguments of `set_limits`."""
    return dict(_limits)


@contextlib.contextmanager
def without_limits() -> Iterator[None]:
    """No limits in this thread, for a copy of something that has passed them."""
    token = _unlimited.set(True)
    try:
        yield
    finally:
        _unlimited.reset(token)


@contextlib.contextmanager
def trusting_data() -> Iterator[None]:
    """Ask nothing in this thread about data that look mistaken, since they have been fitted."""
    token = _trusted.set(True)
    try:
        yield
    finally:
        _trusted.reset(token)


def are_data_trusted() -> bool:
    """Whether the data are those of a saved fit, or of a copy."""
    return _trusted.get() or _unlimited.get()


def require_within(kind: str, count: float, cause: str, remedy: str, weight: float = 1) -> None:
    """Refuse `count` of a kind, each of which takes `weight` times the usual memory.

    The message is `cause`, then the count, and ends with `remedy`.
    """
    if not (count * weight <= _limits[kind] or _unlimited.get()):
        raise InputError(
            f"{cause} {count:.3g} {kind}, which need about "
            f"{count * weight * _KINDS[kind][1] / 1e9:.2g} GB, and the limit is "
            f"{_limits[kind] / weight:.3g}. {remedy}; or lift the limit with "
            f"lz.set_limits({kind}={1.1 * count * weight:.2g}), or on the command line --limit."
        )
