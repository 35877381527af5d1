"""SciPy's BLAS and LAPACK, called so that other threads can run. Its own wrappers stop them."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import LowLevelCallable
from scipy.linalg import cython_blas, cython_lapack

_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@functools.cache
def _routine(name: str) -> Callable[..., None]:
    module: Any = cython_blas if name in getattr(cython_blas, "__pyx_capi__", ()) else cython_lapack
    routine = LowLevelCallable.from_cython(module, name)
    return ctypes.CFUNCTYPE(None)(_address(routine.function, routine.signature.encode()))


def _pointer(value: bytes | int | float | np.ndarray) -> Any:
    if isinstance(value, int):
        # Little-endian, this serves a library with integers of 32 bits too.
        return ctypes.byref(ctypes.c_int64(value))
    if isinstance(value, float):
        return ctypes.byref(ctypes.c_double(value))
    return value if isinstance(value, bytes) else value.ctypes


def call(name: str, *args: bytes | int | float | np.ndarray) -> None:
    """Call a routine with Fortran's arguments. An array stands for the address of its start."""
    _routine(name)(*map(_pointer, args))
