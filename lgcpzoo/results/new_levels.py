"""Levels of a random effect that a user predicts for, and that the fit has not seen."""

import copy
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from lgcpzoo.blocks.terms.random_effect import RandomEffect
from lgcpzoo.domains.observations.observation import Observation, with_nodes
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.errors import DataWarning, warn


def _random(problem: Problem) -> dict[str, RandomEffect]:
    terms = problem.terms.values()
    return {term.covariate: term for term in terms if isinstance(term, RandomEffect)}


def admitting(problem: Problem, obs: Observation, values: Mapping[str, Any]) -> Observation:
    """A fitted observation in which the factors of random effects have the levels of `values` too.

    The values are level names, or maps that have levels. The fitted levels keep their codes.
    """
    levels = dict(obs.levels)
    for name in values.keys() & levels.keys() & _random(problem).keys():
        given = getattr(values[name], "levels", None) or values[name]
        if not (callable(given) or isinstance(given, xr.DataArray)):
            levels[name] = tuple(dict.fromkeys([*levels[name], *map(str, np.ravel(given))]))
    if levels == obs.levels:
        return obs
    obs = copy.copy(obs)
    obs.levels = levels
    return with_nodes(obs)


def warn_of_new_levels(problem: Problem, extended: Observation, names: Collection[str]) -> None:
    """Say which of some covariates have new levels, since a misspelt one would pass for such."""
    for name, term in _random(problem).items():
        if name in names and (new := term.block.unknown(extended)[0]):
            warn(
                f"The fit has not seen {len(new)} of these levels of {name!r} (first: {new[0]!r}). "
                f"Each gets a new effect from the distribution of re({name}).",
                DataWarning,
            )
