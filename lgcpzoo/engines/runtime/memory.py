"""Returning freed memory to the system, and sparing the garbage collector."""

import contextlib
import ctypes
import gc
import sys
from collections.abc import Iterator

# The new objects after which the collector runs during a fit. Python's default is 700 or 2000.
_NEW_OBJECTS = 100_000


def release_freed() -> None:
    """Hand back the free pages of glibc's heaps, if that is the C library.

    Each thread has a heap of its own, and what one stage of a large fit has freed there would
    otherwise add to the peak of the next.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@contextlib.contextmanager
def collecting_rarely() -> Iterator[None]:
    """Run Python's garbage collector less often, for a while.

    Tracing makes so many objects that the collector would sweep all those of the imported
    libraries too, which takes a tenth of a small fit.
    """
    usual = gc.get_threshold()
    if not 0 < usual[0] < _NEW_OBJECTS:  # the user or another thread has seen to it
        yield
        return
    gc.set_threshold(_NEW_OBJECTS, *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)
