"""The building blocks that put a latent Gaussian field or effect into a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpyro
import numpyro.distributions as dist

from lgcpzoo.errors import InputError, instance, positive
from lgcpzoo.fields.block import LatentBlock
from lgcpzoo.fields.choice import build_field, check_smoothness
from lgcpzoo.fields.matern import Matern
from lgcpzoo.jax_types import PyTree, Scalar
from lgcpzoo.latent.term import TERM_KEY, Term
from lgcpzoo.observations.observation import Observation

# The key under which a field's site describes itself to our engines, and its name's ending.
LATENT_KEY = "lgcpzoo_field"
WHITE_SUFFIX = "_white"


@dataclass
class LatentSite:
    """What a latent block's site tells the tracer, which answers by setting `at_nodes`."""

    block: LatentBlock
    hyperparameters: PyTree
    observations: tuple[Observation, ...]
    at_nodes: list[jax.Array] | None = None


def matern_field(
    name: str,
    obs: Observation | Sequence[Observation],
    *,
    range: Scalar,
    sigma: Scalar,
    nu: Scalar = 1,
    periodic: bool | None = None,
) -> Any:
    """Draw a zero-mean Matérn field on an observation's domain; return its values at the nodes.

    Under NumPyro's own samplers the field is non-centred: the site `{name}_white` is standard
    normal, and the deterministic site `name` holds the field's values on the domain.

    Args:
        name: The field's name.
        obs: The Observation, Locations or Areas whose domain carries the field. For a list of
            them on one domain, the same field is returned at the nodes of each, in a list.
        range: sqrt(8 nu) / kappa, in the coordinates' units. The correlation there is about 0.14.
        sigma: The standard deviation.
        nu: The smoothness. 1 and 2 give a Markov field, which every engine serves. On a Grid, any
            other positive value, or a random variable, gives the periodic spectral field: 0.5 is
            the exponential covariance and `math.inf` the Gaussian.
        periodic: True uses the periodic field for nu = 1 and 2 as well.
    """
    at_nodes = matern(name, observations_in(obs), range, sigma, nu, periodic)
    return at_nodes[0] if isinstance(obs, Observation) else at_nodes


def observations_in(obs: Any) -> tuple[Observation, ...]:
    """A user's observation or list of them, as a tuple."""
    observations = tuple(obs) if isinstance(obs, Sequence) and obs else (obs,)
    for observation in observations:
        instance("obs", observation, Observation)
    return observations


def require_scale(label: str, name: str, value: Scalar) -> None:
    """Refuse a hyperparameter of the block `name` that is not one positive number."""
    if not isinstance(value, jax.Array):
        positive(label, value)
    elif value.shape:
        raise InputError(f"The {label} of {name!r} must be a scalar, not shape {value.shape}.")


def matern(
    name: str,
    observations: Sequence[Observation],
    range: Scalar,
    sigma: Scalar,
    nu: Scalar,
    periodic: bool | None = None,
    term: Term | None = None,
) -> list[jax.Array]:
    """`matern_field` on several observations, perhaps as part of a term."""
    domain, *others = (observation.domain for observation in observations)
    if any(other is not domain for other in others):
        raise InputError(f"Observations that share the field {name!r} must share one Grid or Mesh.")
    if domain is None:
        remedy = "use Observation(pattern, Grid(pattern.window))"
        raise InputError(f"The field {name!r} needs a domain: {remedy}.")
    check_smoothness(nu)
    require_scale("range", name, range)
    require_scale("sigma", name, sigma)
    field = build_field(domain, nu, periodic)
    return latent(name, field, Matern(range, sigma, nu), *observations, term=term)


def latent(
    name: str,
    block: LatentBlock,
    hyperparameters: PyTree,
    *observations: Observation,
    term: Term | None = None,
) -> list[jax.Array]:
    """Draw any latent block, and return its values at the nodes of each observation.

    Under NumPyro's own engines the site `{name}_white` is standard normal, and `name` holds the
    block's values. Our engines draw the block themselves. `term` is the one that it serves, if any.
    """
    site = LatentSite(block, hyperparameters, observations)
    noise = dist.Normal().expand((block.white_size,)).to_event(1)
    infer = {LATENT_KEY: site} | ({} if term is None else {TERM_KEY: term})
    white: Any = numpyro.sample(name + WHITE_SUFFIX, noise, infer=infer)
    if site.at_nodes is not None:
        return site.at_nodes
    values: Any = numpyro.deterministic(name, block.colour(hyperparameters, white)[0])
    return [block.projection(obs)(values) for obs in observations]
