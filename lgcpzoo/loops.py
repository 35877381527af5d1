"""Loops that Numba compiles."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiled_loop(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's `njit`, with its cache on disk wherever there is a folder that it can write to."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:
            return njit(**options)(function)

    return decorate
