"""Returning freed memory to the system."""

import ctypes
import sys


def release_freed() -> None:
    """Hand back the free pages of glibc's heaps, if that is the C library.

    Each thread has a heap of its own, and what one stage of a large fit has freed there would
    otherwise add to the peak of the next.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
