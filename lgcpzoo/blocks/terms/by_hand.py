"""The terms of formulas, as building blocks for a user's own function."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.latent import observations_in, require_scale
from lgcpzoo.blocks.term import Term, as_fitted, keep_slope, moments, numbers_at
from lgcpzoo.blocks.terms.random_effect import RandomEffect
from lgcpzoo.blocks.terms.smooth import SPLINES, Smooth
from lgcpzoo.blocks.terms.thin_plate import COMPONENTS, ThinPlate
from lgcpzoo.blocks.terms.varying import VaryingCoefficient
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.errors import InputError
from lgcpzoo.jax_types import Scalar

Observations = Observation | Sequence[Observation]


def _learning(observations: Sequence[Observation]) -> tuple[Observation, Floats]:
    """The nodes that a term learns from, and their areas."""
    fitted = as_fitted(observations[0])
    return fitted, layout_of(fitted).areas


def _like(obs: Observations, at_nodes: list[jax.Array]) -> Any:
    return at_nodes[0] if isinstance(obs, Observation) else at_nodes


def smooth(
    covariate: str | Sequence[str],
    obs: Observations,
    *,
    sigma: Scalar,
    k: int | None = None,
    cyclic: bool | str = False,
    period: float | None = None,
    isotropic: bool | None = None,
    name: str | None = None,
) -> Any:
    """Draw a smooth curve or surface, whose mean over the window is 0; return it at the nodes.

    Its straight part has a normal prior, with an sd of 3 for one sd of a covariate.
    `fit.effect(covariate)` gives the curve.

    Args:
        covariate: The name of one of the observation's covariates, or "x" or "y"; or for a
            surface, a pair of names.
        obs: The observation. For a list, the same curve is returned at the nodes of each.
        sigma: The sd over the window of the departure from a straight line or a plane.
        k: The size of the basis, which limits how fine a bend can be. The default is 15 for a
            curve, and 40 for a surface.
        cyclic: True has no straight part, and lets the least value follow the greatest by one of
            the covariate's steps, as for months. "ends" makes those two values one and the same.
        period: The length of a cyclic covariate's cycle, such as 360 for an aspect in degrees.
        isotropic: Whether a surface's two covariates share one unit, as by default only x and y
            do. Otherwise each is measured in its own sd.
        name: The term's name, by default `s_` and the covariates'.
    """
    observations = observations_in(obs)
    first, areas = _learning(observations)
    term: Term
    if isinstance(covariate, str):
        term = Smooth.of(covariate, first, areas, SPLINES if k is None else k, cyclic, period)
    elif len(covariate) != 2 or cyclic or period is not None:
        raise InputError("A smooth takes one covariate, or two and no cycle.")
    else:
        term = ThinPlate.of(
            tuple(covariate), first, areas, COMPONENTS if k is None else k, isotropic
        )
    name = name or term.name
    require_scale("sigma", name, sigma)
    at_nodes = term(name, observations, sigma=sigma)
    if term.sloped:
        means, sds = np.transpose([moments(numbers_at(first, own), areas) for own in term.sloped])
        prior = dist.Normal(0, 3).expand(np.shape(covariate)).to_event()
        slopes: Any = numpyro.sample(f"_{name}_slope", prior) / sds.reshape(prior.shape())
        keep_slope(name, slopes)
        for number, observation in enumerate(observations):
            columns = [numbers_at(observation, own) for own in term.sloped]
            at_nodes[number] += jnp.ravel(slopes) @ (columns - means[:, None])
    return _like(obs, at_nodes)


def random_effect(
    covariate: str,
    obs: Observations,
    *,
    sigma: Scalar,
    by: str | None = None,
    name: str | None = None,
) -> Any:
    """Draw a zero-mean normal effect for each level of a covariate; return them at the nodes.

    `fit.effect(covariate)` gives their table. In a prediction or a forecast, a level that the fit
    has not seen gets a new effect.

    Args:
        covariate: The name of a factor, or of a covariate of whole numbers.
        obs: The observation. In a list, the others may have no level that the first lacks.
        sigma: The effects' sd.
        by: The name of a covariate of which the effects are slopes. They then multiply it, after
            it is centred and scaled, and have no mean: add that slope yourself.
        name: The term's name, by default `re_` and the covariate's.
    """
    observations = observations_in(obs)
    term = RandomEffect.of(covariate, *_learning(observations), by)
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
