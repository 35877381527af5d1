"""The types of a pattern's points, as one of its marks gives them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lgcpzoo.data.pattern import PointPattern, describe_rows, named_mark
from lgcpzoo.errors import InputError

_MAX_TYPES = 12


# The types are sites of the NumPyro model, beside these.
_RESERVED = {"beta", "bound", "correlation", "covariance", "field", "intensity", "range", "sigma"}


def type_codes(
    pattern: PointPattern, types: str | None, levels: Sequence[object] | None
) -> tuple[list[str], np.ndarray]:
    """The types' names, and each point's number among them."""
    if types is None:
        if levels is not None:
            raise InputError("`levels` needs `types`, the mark that they are values of.")
        return ["points"], np.zeros(len(pattern), dtype=int)
    marks = named_mark(pattern, "types", types)
    if marks.isna().any():
        raise InputError(
            f"{describe_rows(pattern.xy, marks.isna().to_numpy(), f'have no {types}')}. Leave them "
            "out, or give them a type."
        )
    if levels is None:
        chosen = pd.Index(pd.Categorical(marks).remove_unused_categories().categories)
    else:
        chosen = pd.Index(list(levels))
    if chosen.empty or chosen.has_duplicates:
        raise InputError("`levels` must name each type once, and is needed if there are no points.")
    if taken := [name for name in map(str, chosen) if name in _RESERVED or name.startswith("_")]:
        raise InputError(
            f"The name {taken[0]!r} is kept for the model's own variables. Rename that type."
        )
    if len(chosen) > _MAX_TYPES:
        raise InputError(
            f"A model takes 1 to {_MAX_TYPES} distinct types, but {types!r} gives {len(chosen)}. "
            "Group the points, or select some."
        )
    codes = chosen.get_indexer(marks.astype(object))
    if (codes < 0).any():
        raise InputError(
            f"The {types} {marks[codes < 0].iloc[0]!r} is not among `levels`. Add it, or leave its "
            "points out."
        )
    return [str(level) for level in chosen], codes
