"""Parts and default priors that several models have in common."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from lgcpzoo.blocks.formulas.design import Design
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.priors.arguments import require_positive
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.data.covariates import Covariate, evaluate
from lgcpzoo.data.pattern import PointPattern, describe_rows, named_mark
from lgcpzoo.data.studies import PATTERN
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.observations.replicates import Replicates
from lgcpzoo.errors import DataWarning, InputError, warn

# The prior sd of the mean log intensity, and of the effect of a level or of one sd of a covariate.
PRIOR_SD = 3.0
# A Poisson fit warns if its intervals are so many times too narrow, by a test at this level.
MAX_RATIO, LEVEL = 1.3, 1e-3
# Why a model of a regular pattern takes none of the options of a field.
REGULAR = "It is a model of one pattern whose points repel each other, and has no field or clumps."


def require_terms(design: Design) -> None:
    """Refuse a formula that has no coefficient."""
    if not design.terms:
        raise InputError(f"The formula {design.formula!r} has no terms; '~ 1' is a constant.")


def _require_replication(design: Design, obs: Observation) -> None:
    """Refuse columns of `data` that leave nothing from which to learn how patterns vary."""
    if not (isinstance(obs, Replicates) and PATTERN in [own.covariate for own in design.effects]):
        return
    rows = design.matrix[np.searchsorted(obs.plot, np.arange(len(obs.plots)))]
    is_whole = (design.matrix == rows[obs.plot]).all(axis=0)
    if is_whole.sum() >= len(rows):
        raise InputError(
            f"There are {len(rows)} patterns, and as many coefficients of whole patterns, so those "
            "cannot be told from the patterns' own levels. Some group needs a second pattern. To "
            "describe these patterns alone, pass random_level=False."
        )


def mean_level(design: Design, obs: Observation, weights: np.ndarray | None = None) -> float:
    """The log of the points for each unit of `weights`, by default of area, less any offset."""
    weights = obs.weights if weights is None else weights
    exposure = logsumexp(0 * weights if design.offset is None else design.offset, b=weights)
    return math.log(max(obs.counts.sum(), 0.5)) - exposure


def trend(
    design: Design, obs: Observation, priors: Mapping[str, Prior], name: str = "beta"
) -> Regression:
    """The regression of the log intensity, centred on the observed density of points."""
    require_terms(design)
    _require_replication(design, obs)
    constant_where_searched = np.ptp(design.matrix[obs.weights > 0], axis=0) == 0
    unseen = constant_where_searched & (np.ptp(design.matrix, axis=0) > 0)
    if unseen.any():
        warn(
            f"The term {design.terms[np.argmax(unseen)]} varies over the window but not where the "
            "survey searched, so its effect, and abundance, rest on the prior.",
            DataWarning,
        )
    return Regression.build(name, design, priors, mean_level(design, obs), PRIOR_SD)


def positive_priors(defaults: Mapping[str, Prior], priors: Mapping[str, Prior]) -> dict[str, Prior]:
    """The priors of some positive parameters: the user's where given, and else the defaults."""
    return {name: require_positive(name, priors.get(name, defaults[name])) for name in defaults}


def value_at(mean: Covariate | float, xy: np.ndarray) -> np.ndarray:
    """The values at (n, 2) locations of a number, a Raster or a function of x and y."""
    return evaluate("mean", mean, xy) if callable(mean) else np.full(len(xy), float(mean))


def require_distinct(pattern: PointPattern, what: str, remedy: str) -> None:
    """Refuse points that share a location, for a model that gives them no likelihood."""
    repeated = pd.DataFrame(pattern.xy).duplicated().to_numpy()
    if repeated.any():
        raise InputError(
            f"{describe_rows(pattern.xy, repeated, 'repeat an earlier location')}. {what} rules "
            f"that out: remove them, or {remedy}."
        )


def no_likelihood(*_: object, **__: object) -> None:
    """Stand in for the NumPyro function of a model without a likelihood, and refuse to run."""
    raise InputError("This model has no likelihood that NumPyro could evaluate. Pass it to lz.fit.")


_MAX_TYPES = 24


# The types are sites of the NumPyro model, beside these.
_RESERVED = {"beta", "bound", "correlation", "covariance", "field", "intensity", "range", "sigma"}


def type_codes(
    pattern: PointPattern,
    types: str | None,
    levels: Sequence[object] | None,
    has_factors: bool = False,
) -> tuple[list[str], np.ndarray]:
    """The types' names, and each point's number among them. Shared factors allow more types."""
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
    if len(chosen) > (most := _MAX_TYPES if has_factors else _MAX_TYPES // 2):
        raise InputError(
            f"This model takes 1 to {most} distinct types, but {types!r} gives {len(chosen)}. "
            "Group the points, or select some."
        )
    codes = chosen.get_indexer(marks.astype(object))
    if (codes < 0).any():
        raise InputError(
            f"The {types} {marks[codes < 0].iloc[0]!r} is not among `levels`. Add it, or leave its "
            "points out."
        )
    return [str(level) for level in chosen], codes
