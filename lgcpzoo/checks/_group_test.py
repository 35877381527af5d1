"""The studentised permutation test between groups of replicated patterns (Hahn, 2012).

For each pair of groups, the squared difference of their mean curves over its variance is
integrated along the distances. Whole patterns, or whole subjects, are dealt anew among the groups.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from lgcpzoo import stats
from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.pattern import PointPattern, named_mark
from lgcpzoo.data.studies import PATTERN, NamedPatterns, Patterns
from lgcpzoo.data.window import Window
from lgcpzoo.domains.observations.rows import as_column
from lgcpzoo.errors import InputError, whole
from lgcpzoo.stats._arguments import distances, replicates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AT_ONCE = 500


@dataclass(frozen=True, repr=False)
class GroupTest:
    """The result of `group_test`.

    Attributes:
        statistic: The sum over the pairs of groups. About the distances' span is usual for each.
        p_value: The share of all dealings, the real one too, whose statistic is as great.
        curves: Those that were tested, along `pattern`, with the coordinate `group`.
        left_out: The patterns that had too few points.
        permuted: The statistic of each new dealing.
    """

    statistic: float
    p_value: float
    curves: xr.DataArray
    left_out: list[str]
    permuted: np.ndarray
    _window: Window

    def plot(self, ax: "Axes | None" = None, *, centred: bool | None = None) -> "Axes":
        """Draw each group's mean curve with two standard errors, and return the Matplotlib axes.

        Args:
            centred: Whether curves are drawn less the mean of all. By default K and L are.
        """
        from lgcpzoo.display.checks import plot_groups

        return plot_groups(self.curves, self.p_value, self._window, ax, centred)

    def __repr__(self) -> str:
        sizes = self.curves["group"].to_series().value_counts(sort=False)
        groups = ", ".join(f"{count} {name}" for name, count in sizes.items())
        left_out = f"; {len(self.left_out)} with too few points left out" if self.left_out else ""
        return (
            f"GroupTest({self.curves.name} of {groups}{left_out}: statistic {self.statistic:.4g}, "
            f"p = {self.p_value:.3g} from {len(self.permuted)} permutations)"
        )


def _statistics(curves: Floats, dealings: Ints, axis: Floats) -> Floats:
    """The statistic for each row of group numbers. Where a pair has no variance it is left out."""
    curves, floor = curves - curves.mean(axis=0), 1e-12 * curves.var(axis=0) + 1e-300
    members = dealings[:, None] == np.arange(dealings.max() + 1)[:, None]
    sizes = members.sum(axis=2, keepdims=True)
    means = members @ curves / sizes
    errors = (members @ curves**2 / sizes - means**2) / (sizes - 1)
    total = np.zeros(len(dealings))
    for g, h in combinations(range(members.shape[1]), 2):
        varies = (variances := errors[:, g] + errors[:, h]) > floor
        ratios = varies * (means[:, g] - means[:, h]) ** 2 / np.where(varies, variances, 1)
        widths = np.diff(axis) * (varies[:, 1:] & varies[:, :-1])
        areas = widths * (ratios[:, 1:] + ratios[:, :-1]) / 2
        total += areas.sum(axis=1) if len(axis) > 1 else ratios[:, 0]
    return total


def _labels(what: str, values: Any, named: NamedPatterns) -> pd.Categorical:
    """A label for each pattern, from a list, or by name from a mapping or a Series."""
    if isinstance(values, pd.Series):
        values = named.table(what, values.rename(what))[what]
    elif not isinstance(values, np.ndarray | pd.Categorical | pd.Index):
        values = named.each(what, values)
    return pd.Categorical(as_column(what, values, len(named))).rename_categories(str)


def _of_types(
    patterns: list[PointPattern], mark: str | None, types: Any
) -> list[list[PointPattern]]:
    """Each pattern by itself; or its points of the first type, and of any second one."""
    if (mark is None) != (types is None):
        raise InputError("Give `mark` and `types` together, as in mark='kind', types=('a', 'b').")
    if mark is None:
        return [[pattern] for pattern in patterns]
    names = list(dict.fromkeys(map(str, types if isinstance(types, list | tuple) else [types])))
    marks: list[Any] = [
        named_mark(own, "mark", mark).astype(str) if len(own) else [] for own in patterns
    ]
    known = sorted(set().union(*marks))
    if len(names) > 2 or not set(names) <= set(known):
        raise InputError(
            f"types must be one or two of {', '.join(map(repr, known))}, not {types!r}."
        )
    pairs = zip(patterns, marks, strict=True)
    return [[own[np.isin(labels, [name])] for name in names] for own, labels in pairs]


def _curves(statistic: Any, parts: list[list[PointPattern]], r: Any) -> xr.DataArray:
    """The statistic of each pattern, at distances that suit all their windows."""
    function = statistic.func if isinstance(statistic, partial) else statistic
    is_ours = function in [getattr(stats, name) for name in stats.__all__]
    if r is None and is_ours and "r" not in getattr(statistic, "keywords", ()):
        takes_r = "r" in inspect.signature(function).parameters
        r = distances(None, replicates([own[0] for own in parts])) if takes_r else None
    options = {} if r is None else {"r": r}
    curves = [
        xr.DataArray(statistic(first, **options, **({"other": other[0]} if other else {})))
        for first, *other in parts
    ]
    if any(curve.ndim != 1 for curve in curves):
        raise InputError("The statistic must give a curve, such as K along the distances.")
    try:
        joined = xr.concat(curves, PATTERN, join="exact")
    except ValueError:
        raise InputError("The statistic must have the same distances for all patterns.") from None
    return joined.rename(joined.name or "statistic")


def group_test(
    patterns: Patterns,
    groups: Any,
    statistic: Callable[..., Any] = stats.k_function,
    *,
    seed: int,
    r: Any = None,
    mark: str | None = None,
    types: str | Sequence[str] | None = None,
    subjects: Any = None,
    permutations: int = 9999,
    least_points: int = 20,
) -> GroupTest:
    """Test whether groups of patterns differ in a summary function. It needs no model.

    Args:
        patterns: A list, or a mapping by their names.
        groups: The group of each: a list, or a mapping or a Series by the patterns' names.
        statistic: Maps a pattern to a curve, as the functions of `lz.stats` do.
        seed: The same seed gives the same result.
        r: The statistic's distances. Those of `lz.stats` run by default to a quarter of the
            shortest side of any window.
        mark, types: The mark that has the points' types, and one type; or two, of which the second
            is the statistic's `other`, for a cross-type function.
        subjects: As `groups`, if several patterns come from one subject. Their curves are then
            averaged, since they are not independent.
        permutations: The number of new dealings. No p-value is below 1 / (permutations + 1).
        least_points: A pattern with fewer points, of either type, is left out, as its curve is
            mostly noise.
    """
    named, rng = NamedPatterns.of(patterns), np.random.default_rng(whole("seed", seed, least=0))
    table = pd.DataFrame({"group": _labels("groups", groups, named)}, named.names)
    table["unit"] = named.names if subjects is None else _labels("subjects", subjects, named)
    by_unit = table.groupby("unit", observed=True, sort=False)["group"].nunique()
    if (by_unit > 1).any():
        raise InputError(
            f"The subject {by_unit.idxmax()!r} is in several groups, so it cannot be dealt to one. "
            "Fit lz.models.lgcp with re(subject)."
        )
    parts, least = _of_types(named.patterns, mark, types), whole("least_points", least_points)
    is_kept = np.array([min(map(len, own)) >= least for own in parts])
    kept, names = table[is_kept], table["group"].cat.remove_unused_categories().cat.categories
    sizes = kept.groupby("group", observed=False)["unit"].nunique()[names]
    if len(sizes) < 2 or sizes.min() < 2:
        listed = ", ".join(f"{name} has {count}" for name, count in sizes.items())
        units = "patterns" if subjects is None else "subjects"
        raise InputError(
            f"The test needs two groups or more, each with two {units} or more of at least {least} "
            f"points, and {listed}. Join groups, leave one out, or lower least_points."
        )
    curves = _curves(statistic, [parts[k] for k in np.flatnonzero(is_kept)], r)
    numbers, first = pd.factorize(kept["unit"].astype(str))
    means = np.array([curves.values[numbers == k].mean(axis=0) for k in range(len(first))])
    labels = kept.drop_duplicates("unit")["group"].astype(str).to_numpy()
    curves = curves[: len(means)].copy(data=means)
    curves = curves.assign_coords({PATTERN: list(first), "group": (PATTERN, labels)})
    if not (is_defined := np.isfinite(means).all(axis=0)).any():
        raise InputError("There is no distance at which the statistic is defined for all patterns.")
    axis, codes = curves[curves.dims[1]].values, names.get_indexer(labels)
    axis = (axis if axis.dtype.kind in "iuf" else np.arange(len(axis)))[is_defined]
    dealings = rng.permuted(np.tile(codes, (whole("permutations", permutations), 1)), axis=1)
    batches = np.split(np.vstack([codes, dealings]), np.arange(_AT_ONCE, permutations, _AT_ONCE))
    found = np.concatenate([_statistics(means[:, is_defined], own, axis) for own in batches])
    p_value, left_out = np.mean(found >= found[0] * (1 - 1e-9)), list(table.index[~is_kept])
    window = named.patterns[0].window
    return GroupTest(float(found[0]), float(p_value), curves, left_out, found[1:], window)
