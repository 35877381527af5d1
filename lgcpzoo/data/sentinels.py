"""Numbers such as -9999 that stand for a missing value, whether or not anything says so."""

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Bools, Floats
from lgcpzoo.errors import DataWarning, InputError, warn

# Codes for missing values. False says that every number is a true value.
NoData: TypeAlias = ArrayLike | Literal[False] | None

_CODES = (
    *(-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -9999999),
    *(-32768, -32767, 32767, 65535, 999999, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1),
)
# These are also what a count or a cap could truly be.
_DOUBTFUL = 255, 9999, 99999
_GREATEST = 255, 32767, 65535
# Beyond this lie the greatest floats, and the fill value of climate models.
_HUGE = 1e19


def among(values: Floats, codes: ArrayLike) -> Bools:
    """Which values are one of some codes, in double precision or rounded to single."""
    numbers = np.ravel(codes).astype(float)
    with np.errstate(over="ignore"):
        return np.isin(values, np.union1d(numbers, numbers.astype(np.float32)))


def named_missing(values: Floats, nodata: NoData) -> Bools:
    """Which values a user's `nodata` names."""
    codes: Any = [] if nodata is None or nodata is False else nodata
    if np.asarray(codes).dtype.kind not in "iuf":
        raise InputError(f"nodata must be a number or several, or False, and not {nodata!r}.")
    return among(values, codes)


def _is_apart(code: float, low: float, high: float) -> bool:
    """Whether a code lies far from the other values, which run from `low` to `high`."""
    gap = max(low - code, code - high)
    if code in _DOUBTFUL:  # a mask of 0 and 255 has no missing values
        return gap > high - low and (code, low, high) != (255, 0, 0)
    return gap > (high - low) / 2 or (code < 0 and low > code / 10)


def undeclared_missing(values: Floats, what: str, *, table: bool = False) -> Bools:
    """Which values are a customary code for a missing one, and lie far from all the others.

    They are reported, and a code that may well be a true value is refused. The columns of a
    `table` have no greatest integer, and are never refused, since they may go unused.
    """
    known = values[np.isfinite(values)]
    ends = np.array([known.min(initial=0), known.max(initial=0)])
    is_code = np.abs(known) >= 99
    is_code[is_code] = among(known[is_code], [*_CODES, *_DOUBTFUL, *ends[np.abs(ends) >= _HUGE]])
    codes, rest = np.unique(known[is_code]).tolist(), known[~is_code]
    codes = [code for code in codes if not (table and code in _GREATEST)]
    if len(rest):
        low, high = rest.min(), rest.max()
        codes = [code for code in codes if _is_apart(code, low, high)]
        others = f", far from the others, which run from {low:.4g} to {high:.4g}"
    else:
        codes, others = [code for code in codes if code not in _DOUBTFUL], ""
    for code in codes:
        fault = f"{what} has {code:.9g} in {np.mean(values == code):.2%} of its values{others}."
        if code in _DOUBTFUL and not table:
            raise InputError(
                f"{fault} If that code means missing, make it NaN, or read a raster with "
                f"nodata={code!r}. If it is a true value, read the raster with nodata=False."
            )
        remedy = f" For a raster, nodata={code!r} says so, and nodata=False keeps them as numbers."
        warn(f"{fault} They were taken as missing.{'' if table else remedy}", DataWarning)
    return np.isin(values, codes)
