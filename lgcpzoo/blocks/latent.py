"""The building blocks that put a latent Gaussian field or effect into a model."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpyro
import numpyro.distributions as dist

from lgcpzoo.blocks.fields.block import LatentBlock
from lgcpzoo.blocks.fields.choice import build_field, check_smoothness
from lgcpzoo.blocks.fields.evolving import Evolution, EvolvingField
from lgcpzoo.blocks.fields.matern import Matern
from lgcpzoo.blocks.priors.penalised import PCSigma
from lgcpzoo.blocks.term import TERM_KEY, Term
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.spacetime import SpaceTime, are_same, periods_of, space_of
from lgcpzoo.errors import InputError, instance, positive
from lgcpzoo.jax_types import PyTree, Scalar

# The key under which a field's site describes itself to our engines, and its name's ending.
LATENT_KEY = "lgcpzoo_field"
WHITE_SUFFIX = "_white"
# The hyperparameter of those dynamics that have one.
CHANGES = {"ar1": "rho", "random_walk": "sigma_step"}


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
    rho: Scalar | None = None,
    sigma_step: Scalar | None = None,
    lasting: bool = False,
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
        rho: On a SpaceTime with dynamics="ar1", the correlation of one period with the next.
        sigma_step: On one with "random_walk", the sd of the change from one period to the next.
            If the one that is needed is left out, it is drawn from the zoo's default prior. Its
            name is then `rho` or `sigma_step`, followed by `_{name}` unless that is "field".
        lasting: On a SpaceTime, True makes a field that is the same in all periods.
    """
    observations = observations_in(obs)
    given = {"rho": rho, "sigma_step": sigma_step}
    domain = None if lasting else observations[0].domain
    needed = change_priors(domain)
    if idle := [key for key, value in given.items() if value is not None and key not in needed]:
        dynamics = next(kind for kind, key in CHANGES.items() if key == idle[0])
        raise InputError(
            f"{idle[0]} is for a field that changes on a SpaceTime(dynamics={dynamics!r})."
        )
    change: Any = None
    for key, prior in needed.items():
        label = key + f"_{name}" * (name != "field")
        change = numpyro.sample(label, prior) if given[key] is None else given[key]
        require_change(key, name, change)
    at_nodes = matern(
        name, observations, range, sigma, nu, periodic, change=change, lasting=lasting
    )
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


def change_priors(domain: object) -> dict[str, dist.Distribution]:
    """The default prior of the hyperparameter that a domain's dynamics have, if they have one."""
    if not isinstance(domain, SpaceTime) or domain.dynamics not in CHANGES:
        return {}
    if domain.dynamics == "random_walk":
        return {"sigma_step": PCSigma(1, 0.05)}
    # A negative correlation has no meaning over a fraction of a step.
    return {"rho": dist.Uniform(-1.0 if (periods_of(domain).steps() == 1).all() else 0.0, 1.0)}


def require_change(label: str, name: str, value: Scalar) -> None:
    """Refuse a `rho` or a `sigma_step` of the field `name` that is out of its range."""
    if label != "rho" or isinstance(value, jax.Array):
        require_scale(label, name, value)
    elif not (isinstance(value, numbers.Real) and abs(value) < 1):
        raise InputError(f"rho must be a number above -1 and below 1, not {value!r}.")


def matern(
    name: str,
    observations: Sequence[Observation],
    range: Scalar,
    sigma: Scalar,
    nu: Scalar,
    periodic: bool | None = None,
    term: Term | None = None,
    *,
    change: Scalar | None = None,
    lasting: bool = True,
) -> list[jax.Array]:
    """`matern_field` on several observations, perhaps as part of a term.

    `change` is the hyperparameter of a SpaceTime's dynamics, if they have one.
    """
    domain, *others = (observation.domain for observation in observations)
    if not all(are_same(domain, other) for other in others):
        raise InputError(
            f"Observations that share the field {name!r} must share one Grid or Mesh, and any "
            "periods."
        )
    if (space := space_of(domain)) is None:
        grid = "Grid(pattern.window)" if domain is None else "SpaceTime(Grid(pattern.window), ...)"
        raise InputError(f"The field {name!r} needs a domain: use Observation(pattern, {grid}).")
    check_smoothness(nu)
    require_scale("range", name, range)
    require_scale("sigma", name, sigma)
    field, covariance = build_field(space, nu, periodic), Matern(range, sigma, nu)
    if not isinstance(domain, SpaceTime):
        return latent(name, field, covariance, *observations, term=term)
    visits = any(
        layout.periods and layout.periods.are_visits for layout in map(layout_of, observations)
    )
    periods = replace(periods_of(domain), are_visits=visits)
    evolving = EvolvingField.build(field, periods, None if lasting else domain.dynamics)
    return latent(name, evolving, Evolution(covariance, change), *observations, term=term)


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
