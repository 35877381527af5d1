"""The package's errors and warnings, and the checks on plain arguments that raise them."""

import contextlib
import inspect
import math
import numbers
import threading
import warnings
from collections.abc import Collection, Iterator
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any, Literal


class InputError(ValueError):
    """The data, the model or an argument cannot be used as given."""


class FitError(RuntimeError):
    """An engine could not produce a result."""


class LgcpzooWarning(UserWarning):
    """Base class of every warning that the package gives."""


class DuplicatePointsWarning(LgcpzooWarning):
    """Two or more points share a location."""


class DataWarning(LgcpzooWarning):
    """Input was dropped or filled in."""


class ResolutionWarning(LgcpzooWarning):
    """The field's range is too short for its cells or too long for its padding."""


class ConvergenceWarning(LgcpzooWarning):
    """A fit finished, but its numbers should not be trusted yet."""


class ApproximationWarning(LgcpzooWarning):
    """An approximate engine ran as it should, but is known to be off for this kind of fit."""


class ConfoundingWarning(LgcpzooWarning):
    """The data cannot tell a low probability of detection from a low intensity."""


_Warnings = list[tuple[str, type[Warning]]]
_collected: ContextVar[_Warnings | None] = ContextVar("collected", default=None)
# Python has one list of filters for the process, so threads take turns to change it.
_FILTERS = threading.RLock()


@contextlib.contextmanager
def filtering(action: Literal["error", "ignore"], category: type[Warning]) -> Iterator[None]:
    """Raise or ignore one kind of warning, within a block that waits for no other thread."""
    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter(action, category)
        yield


@contextlib.contextmanager
def collecting() -> Iterator[_Warnings]:
    """List this thread's warnings, in place of giving them."""
    collected: _Warnings = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Give a warning that points at the caller's line, not at ours."""
    if (collected := _collected.get()) is not None:
        collected.append((message, category))
        return
    package = str(Path(__file__).parent)
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def positive(name: str, value: Any, *, zero: bool = False) -> float:
    """Return `value` as a float if it is a finite number above zero (or zero, if allowed)."""
    try:
        number = math.nan if isinstance(value, bool | str) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero):
        kind = "zero or a positive number" if zero else "a positive number"
        raise InputError(f"{name} must be {kind}, not {value!r}.")
    return number


def whole(name: str, value: object, *, least: int = 1) -> int:
    """Return `value` as an int if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def instance(name: str, value: object, *kinds: type) -> None:
    """Refuse a `value` that is none of `kinds`."""
    if not isinstance(value, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"{name} must be of type {wanted}, not {type(value).__name__}.")
