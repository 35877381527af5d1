"""The terms of formulas, as building blocks for a user's own function."""

from collections.abc import Sequence
from typing import Any

import jax
import numpyro
import numpyro.distributions as dist

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.latent import observations_in, require_scale
from lgcpzoo.blocks.term import as_fitted, keep_slope, moments, numbers_at
from lgcpzoo.blocks.terms.random_effect import RandomEffect
from lgcpzoo.blocks.terms.smooth import SPLINES, Smooth
from lgcpzoo.blocks.terms.varying import VaryingCoefficient
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.jax_types import Scalar

Observations = Observation | Sequence[Observation]


def _learning(observations: Sequence[Observation]) -> tuple[Observation, Floats]:
    """The nodes that a term learns from, and their areas."""
    fitted = as_fitted(observations[0])
    return fitted, layout_of(fitted).areas


def _like(obs: Observations, at_nodes: list[jax.Array]) -> Any:
    return at_nodes[0] if isinstance(obs, Observation) else at_nodes


def smooth(
    covariate: str,
    obs: Observations,
    *,
    sigma: Scalar,
    k: int = SPLINES,
    cyclic: bool | str = False,
    period: float | None = None,
    name: str | None = None,
) -> Any:
    """Draw a smooth curve of a covariate, whose mean over the window is 0; return it at the nodes.

    Its straight part has a normal prior, with an sd of 3 for one sd of the covariate.
    `fit.effect(covariate)` gives the curve.

    Args:
        covariate: The name of one of the observation's covariates, or "x" or "y".
        obs: The observation. For a list, the same curve is returned at the nodes of each.
        sigma: The sd over the window of the curve's departure from a straight line.
        k: The number of splines, which limits how fine a bend can be.
        cyclic: True has no straight part, and lets the least value follow the greatest by one of
            the covariate's steps, as for months. "ends" makes those two values one and the same.
        period: The length of a cyclic covariate's cycle, such as 360 for an aspect in degrees.
        name: The term's name, by default `s_` and the covariate's.
    """
    observations = observations_in(obs)
    first, areas = _learning(observations)
    term = Smooth.of(covariate, first, areas, k, cyclic, period)
    name = name or term.name
    require_scale("sigma", name, sigma)
    at_nodes = term(name, observations, sigma=sigma)
    if not term.cyclic:
        sd = moments(numbers_at(first, covariate), areas)[1]
        slope: Any = numpyro.sample(f"_{name}_slope", dist.Normal(0, 3)) / sd
        keep_slope(name, slope)
        for number, observation in enumerate(observations):
            at_nodes[number] += slope * (numbers_at(observation, covariate) - term.mean)
    return _like(obs, at_nodes)


def random_effect(
    covariate: str, obs: Observations, *, sigma: Scalar, name: str | None = None
) -> Any:
    """Draw a zero-mean normal effect for each level of a covariate; return them at the nodes.

    `fit.effect(covariate)` gives their table. In a prediction or a forecast, a level that the fit
    has not seen gets a new effect.

    Args:
        covariate: The name of a factor, or of a covariate of whole numbers.
        obs: The observation. In a list, the others may have no level that the first lacks.
        sigma: The effects' sd.
        name: The term's name, by default `re_` and the covariate's.
    """
    observations = observations_in(obs)
    term = RandomEffect.of(covariate, *_learning(observations))
    require_scale("sigma", name or term.name, sigma)
    return _like(obs, term(name or term.name, observations, sigma=sigma))


def varying_coefficient(
    covariate: str,
    obs: Observations,
    *,
    range: Scalar,
    sigma: Scalar,
    mean: Scalar = 0.0,
    name: str | None = None,
) -> Any:
    """Draw a coefficient that varies over space; return it times the centred covariate.

    `fit.effect(covariate)` maps the coefficient.

    Args:
        covariate: The name of one of the observation's covariates.
        obs: The observation, or a list of observations on one domain.
        range: That of the Matérn field, with nu = 1, by which the coefficient varies.
        sigma: The sd over space of the effect of one sd of the covariate.
        mean: The coefficient's mean, for one unit of the covariate.
        name: The term's name, by default `svc_` and the covariate's.
    """
    observations = observations_in(obs)
    term = VaryingCoefficient.of(covariate, *_learning(observations))
    name = name or term.name
    keep_slope(name, mean)
    at_nodes = term(name, observations, range=range, sigma=sigma)
    for number, observation in enumerate(observations):
        at_nodes[number] += mean * (numbers_at(observation, covariate) - term.mean)
    return _like(obs, at_nodes)
