"""Parts and default priors that several models have in common."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy.special import logsumexp

from lgcpzoo.blocks.formulas.design import Design, needs_domain
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.likelihoods.clumps import Clumps
from lgcpzoo.blocks.priors.arguments import require_positive
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.penalised import PCRange, PCSigma
from lgcpzoo.data.covariates import Covariate, evaluate
from lgcpzoo.data.pattern import PointPattern, describe_rows
from lgcpzoo.data.window import Window
from lgcpzoo.domains.grids.grid import Grid
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.spacetime import space_of, with_space
from lgcpzoo.errors import DataWarning, InputError, warn

# The prior sd of the mean log intensity, and of the effect of a level or of one sd of a covariate.
PRIOR_SD = 3.0


def require_terms(design: Design) -> None:
    """Refuse a formula that has no coefficient."""
    if not design.terms:
        raise InputError(f"The formula {design.formula!r} has no terms; '~ 1' is a constant.")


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
    constant_where_searched = np.ptp(design.matrix[obs.weights > 0], axis=0) == 0
    unseen = constant_where_searched & (np.ptp(design.matrix, axis=0) > 0)
    if unseen.any():
        warn(
            f"The term {design.terms[np.argmax(unseen)]} varies over the window but not where the "
            "survey searched, so its effect, and abundance, rest on the prior.",
            DataWarning,
        )
    return Regression.build(name, design, priors, mean_level(design, obs), PRIOR_SD)


def domain_for(domain: Any, window: Window, *formulas: str) -> Any:
    """The domain of a model without a field: the user's, or a default if svc() needs one."""
    if space_of(domain) is None and any(map(needs_domain, formulas)):
        return with_space(domain, Grid(window, window.size / 32, window.size / 2))
    return domain


def in_periods(obs: Observation) -> str:
    """The end of the title of a model without a field, which names any periods."""
    periods = layout_of(obs).periods
    return "" if periods is None else f", in {periods}"


def positive_priors(defaults: Mapping[str, Prior], priors: Mapping[str, Prior]) -> dict[str, Prior]:
    """The priors of some positive parameters: the user's where given, and else the defaults."""
    return {name: require_positive(name, priors.get(name, defaults[name])) for name in defaults}


def field_priors(shortest: float, priors: Mapping[str, Prior]) -> dict[str, Prior]:
    """The priors of a field's `range` and `sigma`. By default `shortest` is an unlikely range."""
    defaults = {"range": PCRange(shortest, 0.05), "sigma": PCSigma(2, 0.05)}
    return positive_priors(defaults, priors)


def nugget_names(nugget: object, name: str = "nugget") -> list[str]:
    """The name of the nugget's variable, if a model's argument `nugget` asks for one."""
    if not isinstance(nugget, bool | np.bool_):
        raise InputError(
            f"nugget must be True or False. To fix it, add priors={{{name!r}: {nugget!r}}}."
        )
    return [name] * bool(nugget)


def nugget_priors(
    names: list[str], obs: Observation, priors: Mapping[str, Prior]
) -> dict[str, Prior]:
    """The prior of a nugget with the name that `nugget_names` gave, if it gave one.

    By default the nugget's root is exponential, as in a PC prior of an sd, with the searched area
    for each point as its unit. Then nine further points to each clump have a probability of 0.05.
    """
    if names:
        Clumps.of(obs)  # refuses nodes that cannot have one
    default = dist.Weibull(float(obs.weights.sum() / max(obs.counts.sum(), 1)), 0.5)
    return positive_priors(dict.fromkeys(names, default), priors)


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
