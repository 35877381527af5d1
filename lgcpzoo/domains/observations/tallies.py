"""Counts as they are published: exact, suppressed as in "<5", or missing.

Each is known to lie between two *bounds*, which are the first axis of an array.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from lgcpzoo.arrays import Floats
from lgcpzoo.data.changing import Changing
from lgcpzoo.data.columns import tidy_label
from lgcpzoo.data.io.numbers import number
from lgcpzoo.domains.observations.rows import as_counts, refuse_rows
from lgcpzoo.errors import InputError

# Each way to write a range, and its bounds from the numbers in it. NaN is the least hidden count.
_RANGES: dict[str, Any] = {
    r"(?:<|less than|fewer than|under) ?(\d+)": lambda limit: (np.nan, limit - 1),
    r"(?:<=|\u2264) ?(\d+)": lambda limit: (np.nan, limit),
    r"(\d+) or (?:less|fewer)": lambda limit: (np.nan, limit),
    r"(\d+) ?(?:[-\u2010-\u2014]|to) ?(\d+)": lambda low, high: (low, high),
    r"(?:>|more than|over) ?(\d+)": lambda limit: (limit + 1, np.inf),
    r"(?:>=|\u2265) ?(\d+)": lambda limit: (limit, np.inf),
    r"(\d+) ?(?:\+|or more)": lambda limit: (limit, np.inf),
    r"missing|unknown": lambda: (0, np.inf),
}
_BLANK = re.compile(r"|na|#?n/a|nan|null|none")
# The likelihood of a range is a sum of at most so many terms.
_WIDEST = 2000
# Blanks may be zeros if a table has none, though its ones and twos call for more than so many.
_ABSENT_ZEROS = 4


def _is_blank(cell: Any) -> bool:
    return bool(
        _BLANK.fullmatch(tidy_label(cell).lower()) if isinstance(cell, str) else pd.isna(cell)
    )


def _read(cell: Any) -> tuple[float, float]:
    """The bounds of one cell."""
    if _is_blank(cell):
        return 0, np.inf
    text = tidy_label(str(cell)).lower()
    for form, bounds in _RANGES.items():
        if match := re.fullmatch(form, text):
            low, high = bounds(*map(int, match.groups()))
            if high >= np.nan_to_num(low):
                return low, high
    value = number(text, ".") if isinstance(cell, str) else pd.to_numeric(cell, errors="coerce")
    if value is None or not np.isfinite(value):
        raise InputError(
            f"The counts have {cell!r}, which is neither a number nor a range. Replace it with "
            "what it stands for: 0; a range such as '<5', '1-4' or '>=10'; or 'missing'."
        )
    return value, value


def _cells(values: Any) -> np.ndarray:
    return np.asarray(values, dtype=object)


def _bounds(cells: np.ndarray) -> Floats:
    codes, distinct = pd.factorize(cells.ravel())
    return np.array([*map(_read, distinct), _read(None)], float)[codes].T.reshape(2, *cells.shape)


def _text(low: float, high: float) -> str:
    if low == high:
        return f"{low:.15g}"
    if np.isinf(high):
        return f">={low:.0f}" if low else "missing"
    return f"{low:.0f}-{high:.0f}"


def written(bounds: Floats) -> Any:
    """Counts as a file holds them: numbers if all are exact, and otherwise text."""
    if (bounds[0] == bounds[1]).all():
        return bounds[0]
    texts = np.vectorize(_text, [object])(*bounds)
    return (pd.Series if texts.ndim == 1 else pd.DataFrame)(texts, dtype=object)


def settled(counts: Any) -> Any:
    """A user's counts, with what only the whole table can tell about its ranges written out.

    Where zeros are shown, and nothing else that is as small as "<5", that stands for 1 to 4.
    """
    is_changing = isinstance(counts, Changing)
    cells = np.column_stack(list(map(_cells, counts.slices))) if is_changing else _cells(counts)
    if not cells.ndim:
        return counts
    low, high = bounds = _bounds(cells)
    if (low == high).all():
        return counts
    shown = low[low == high]
    zeros, ones, twos = (np.sum(shown == count) for count in range(3))
    blanks = np.vectorize(_is_blank, [bool])(cells).sum()
    if blanks and not zeros and ones * (ones - 1) / (2 * (twos + 1)) > _ABSENT_ZEROS:
        raise InputError(
            f"The counts are blank in {blanks} cells, and have {ones} ones but no zero. If the "
            "blanks are zeros, use .fillna(0); if they are unknown, .fillna('missing')."
        )
    is_open = np.isnan(low)
    low[is_open] = (
        (zeros > 0) & (high[is_open] > 0) & (high[is_open] < shown[shown > 0].min(initial=np.inf))
    )
    return np.asarray(written(bounds))


def count_bounds(counts: Any, rows: int) -> Floats:
    """The bounds of a count in each of some rows, checked."""
    if np.shape(counts) != (rows,):
        raise InputError(
            f"The count needs {rows} values, one for each row, not {np.shape(counts)}."
        )
    low, high = _bounds(_cells(counts))
    low = as_counts("The count", np.nan_to_num(low), rows)
    too_wide = np.where(np.isinf(high), low, high - low) > _WIDEST
    remedy = "Write 'missing' there, or the best guess of the count."
    refuse_rows("The count", too_wide, f"is a range of over {_WIDEST} numbers", remedy)
    return np.array([low, high])


def hidden_in_words(bounds: Floats) -> str:
    """How many counts are not exact, as in "12 counts known only as 1-4, and 2 missing"."""
    texts = pd.Series([_text(low, high) for low, high in bounds.T if low != high], dtype=object)
    ranges, missing = texts[texts != "missing"], int((texts == "missing").sum())
    named = " or ".join(ranges.unique()) if ranges.nunique() < 3 else "ranges"
    parts = [f"{len(ranges)} known only as {named}"] if len(ranges) else []
    return " and ".join([*parts, f"{missing} missing"] if missing else parts)
