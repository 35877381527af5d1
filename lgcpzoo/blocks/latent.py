"""The building blocks that put a latent Gaussian field or effect into a model."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from lgcpzoo.blocks.fields.block import LatentBlock
from lgcpzoo.blocks.fields.evolving import Evolution, EvolvingField
from lgcpzoo.blocks.fields.lattice import LatticeField
from lgcpzoo.blocks.fields.matern import Matern, MaternField
from lgcpzoo.blocks.fields.periodic import PeriodicField
from lgcpzoo.blocks.fields.replicated import ReplicatedField
from lgcpzoo.blocks.fields.spde import MeshField
from lgcpzoo.blocks.fields.two_scales import TwoScaleField, TwoScales
from lgcpzoo.blocks.handlers import Handlers, substituted
from lgcpzoo.blocks.priors.distributions import PCSigma
from lgcpzoo.blocks.term import TERM_KEY, Term
from lgcpzoo.domains.domain import Domain, Lattice, Space, as_domain
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.plates import Plate, plate_of
from lgcpzoo.domains.observations.replicates import Replicates
from lgcpzoo.errors import InputError, instance, positive
from lgcpzoo.jax_types import PyTree, Scalar

_on_elements: WeakKeyDictionary[Space, dict[int, MeshField]] = WeakKeyDictionary()


def check_smoothness(nu: object) -> None:
    """Refuse a fixed smoothness that is neither positive nor infinite."""
    if not isinstance(nu, jax.Array) and nu != math.inf:
        positive("nu", nu)


def build_field(
    space: Space,
    nu: Any,
    periodic: bool | None = None,
    *,
    truncated: bool = False,
    inner: tuple[int, ...] | None = None,
) -> MaternField:
    """The representation of a field that suits a domain's matrices and a smoothness.

    `inner` gives a lattice other numbers of rows and columns within its padding.
    """
    fixed = isinstance(nu, numbers.Real)
    markov = fixed and nu in (1, 2) and not periodic
    if not isinstance(matrices := space.matrices(), Lattice):
        if truncated:
            raise InputError("truncated=True needs a Grid as the domain.")
        if not markov:
            raise InputError(
                f"A field on a {type(space).__name__} needs nu=1 or nu=2. For any other field, use "
                "a Grid."
            )
        built = _on_elements.setdefault(space, {})
        if nu not in built:
            built[nu] = MeshField.build(*matrices, int(nu))
        return built[nu]
    inner_shape, margin, cell = matrices
    rows, columns = (length + 2 * margin for length in inner or inner_shape)
    shape = rows, columns
    if markov:
        return LatticeField.build(shape, margin, cell, int(nu))
    if periodic is False:
        raise InputError("A field with free edges needs nu=1 or nu=2; leave `periodic` out.")
    gaussian = fixed and nu == math.inf
    twice_nu = int(2 * nu) if fixed and 2 * nu in range(1, 12) else None
    return PeriodicField.build(
        shape, margin, cell, gaussian=gaussian, truncated=truncated, twice_nu=twice_nu
    )


# The key under which a field's site describes itself to our engines, and its name's ending.
LATENT_KEY = "lgcpzoo_field"
WHITE_SUFFIX = "_white"
# The ending of the name under which `Predictive` may be given a field's values, and not its noise.
VALUES_SUFFIX = "_values"
# The hyperparameter of those dynamics that have one.
CHANGES = {"ar1": "rho", "random_walk": "sigma_step"}


@dataclass
class LatentSite:
    """What a latent block's site tells the tracer, which answers by setting `at_nodes`."""

    block: LatentBlock
    hyperparameters: PyTree
    observations: tuple[Observation, ...]
    handlers: Handlers
    at_nodes: list[jax.Array] | None = None

    def absorb_scale(self, name: str) -> Scalar:
        """Narrow the field as a scale on its noise's log density does, and return what is left.

        The scaled density is that of a normal with the variance 1 / scale, times a constant.
        """
        if (scale := self.handlers.scale_of(name)) is None:
            return 0.0
        factor = 1 / jnp.sqrt(scale)

        def narrowed(own: Any) -> Any:
            if isinstance(own, Matern):
                return own._replace(sigma=own.sigma * factor)
            if isinstance(own, TwoScales):
                return TwoScales(*map(narrowed, own))
            if not isinstance(own, Evolution):
                raise InputError(
                    f"{name!r} is within NumPyro's scale, which of all latent blocks only "
                    "matern_field supports. Scale the observations alone."
                )
            matern, change = own
            is_sd = as_domain(self.observations[0].domain).dynamics == "random_walk"
            return Evolution(
                narrowed(matern), change * factor if is_sd and change is not None else change
            )

        self.hyperparameters = narrowed(self.hyperparameters)
        each = (1 - scale) * math.log(2 * math.pi) - jnp.log(scale)
        return self.block.white_size * jnp.mean(each) / 2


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

    Within `numpyro.plate` each member gets a field of its own, and the result has a row for each,
    as from `lz.stack`. `range`, `sigma` and `nu` may then have a value for each member.

    Args:
        name: The field's name.
        obs: The Observation, Locations or Areas whose domain carries the field. For a list of
            them on one domain, the same field is returned at the nodes of each, in a list.
            Within a plate, a list has one observation for each member; and a list of such lists
            gives the members' fields at the nodes of each.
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
    handlers = Handlers.present()
    is_one = isinstance(obs, Observation)
    observations: Sequence[Observation]
    if handlers.plates:
        is_one = not (isinstance(obs, Sequence) and any(isinstance(own, Sequence) for own in obs))
        groups: Any = [obs] if is_one else obs
        observations = [plate_of(name, own, handlers.count, handlers.words) for own in groups]
    else:
        observations = observations_in(obs)
    given = {"rho": rho, "sigma_step": sigma_step}
    needed = {} if lasting else change_priors(as_domain(observations[0].domain))
    if idle := [key for key, value in given.items() if value is not None and key not in needed]:
        dynamics = next(kind for kind, key in CHANGES.items() if key == idle[0])
        raise InputError(
            f"{idle[0]} is for a field that changes on a SpaceTime(dynamics={dynamics!r})."
        )
    change: Any = None
    for key, prior in needed.items():
        label = key if name == "field" else f"{key}_{name}"
        change = numpyro.sample(label, prior) if given[key] is None else given[key]
        require_change(key, name, change)
    if handlers.plates:
        at_nodes = _in_plates(name, observations, Matern(range, sigma, nu), periodic, handlers)
    else:
        at_nodes = matern(
            name, observations, range, sigma, nu, periodic, change=change, lasting=lasting
        )
    return at_nodes[0] if is_one else at_nodes


def _in_plates(
    name: str,
    plates: Sequence[Any],
    given: Matern,
    periodic: bool | None,
    handlers: Handlers,
) -> list[jax.Array]:
    """Draw a field for each member, and return the members' rows on each `Plate`."""
    values = []
    for label, value in given._asdict().items():
        if isinstance(value, jax.Array) or np.ndim(value):
            for number in () if isinstance(value, jax.Array) else np.ravel(value):
                positive(label, number)
            value = handlers.by_member(f"The {label} of {name!r}", value)
        elif label == "nu":
            check_smoothness(value)
        else:
            positive(label, value)
        values.append(value)
    matern = Matern(*values)
    domains = [[obs.domain for obs in plate.plots.values()] for plate in plates]
    for member in plates[0].plots.values():
        require_domain(name, member)
    if domains.count(domains[0]) < len(domains):
        raise InputError(f"Observations that share the field {name!r} must share one Grid or Mesh.")
    for plate in plates:
        plate.require_one_batch(name)
    field: Any = field_on(name, plates[0], matern.nu, periodic)
    if any(map(jnp.ndim, jax.tree.leaves([matern, handlers.scale]))):
        field = field.grouped(np.arange(handlers.count))
    return _draw(name, LatentSite(field, matern, tuple(plates), handlers))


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


def change_priors(domain: Domain, scale: float = 1) -> dict[str, dist.Distribution]:
    """The default prior of the hyperparameter that a domain's dynamics have, if they have one."""
    if (periods := domain.periods) is None or domain.dynamics not in CHANGES:
        return {}
    if domain.dynamics == "random_walk":
        return {"sigma_step": PCSigma(scale, 0.05)}
    # A negative correlation has no meaning over a fraction of a step.
    return {"rho": dist.Uniform(-1.0 if (periods.steps() == 1).all() else 0.0, 1.0)}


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
    check_smoothness(nu)
    field = field_on(name, observations[0], nu, periodic)
    require_scale("range", name, range)
    require_scale("sigma", name, sigma)
    return draw_field(name, field, Matern(range, sigma, nu), observations, change, lasting, term)


def require_domain(name: str, obs: Observation) -> Space:
    """The space in which an observation carries the field `name`."""
    if (space := layout_of(obs).domain) is None:
        grid = "SpaceTime(Grid(pattern.window), ...)" if obs.domain else "Grid(pattern.window)"
        raise InputError(f"The field {name!r} needs a domain: use Observation(pattern, {grid}).")
    return space


def field_on(
    name: str,
    obs: Observation,
    nu: Scalar,
    periodic: bool | None = None,
    truncated: bool = False,
    broad: bool = False,
) -> MaternField:
    """The block of a Matérn field in an observation's space, with a copy for each of any plots.

    With `broad` it has two scales.
    """
    space = require_domain(name, obs)
    inner = obs.stacked.shape if isinstance(obs, Replicates) else None
    field = build_field(space, nu, periodic, truncated=truncated, inner=inner)
    field = TwoScaleField.build(field, space, inner) if broad else field
    return for_each_plot(field, obs)


def for_each_plot(field: MaternField, obs: Observation) -> MaternField:
    """A copy of a field for each of an observation's plots, if it has any."""
    if not isinstance(obs, Replicates):
        return field
    copies = ReplicatedField(field, len(obs.plots))
    return copies if obs.groups is None else copies.grouped(obs.groups.codes)


def draw_field(
    name: str,
    field: MaternField,
    matern: Matern | TwoScales,
    observations: Sequence[Observation],
    change: Scalar | None,
    lasting: bool,
    term: Term | None = None,
) -> list[jax.Array]:
    """Draw a field, which evolves over any periods of the first observation unless it lasts."""
    domain, *others = (as_domain(observation.domain) for observation in observations)
    if not all(map(domain.serves, others)):
        raise InputError(
            f"Observations that share the field {name!r} must share one Grid or Mesh, and any "
            "periods."
        )
    if (periods := domain.periods) is None:
        return latent(name, field, matern, *observations, term=term)
    layouts = map(layout_of, observations)
    visits = any(layout.periods and layout.periods.are_visits for layout in layouts)
    dynamics = None if lasting else domain.dynamics
    evolving = EvolvingField.build(field, replace(periods, are_visits=visits), dynamics)
    return latent(name, evolving, Evolution(matern, change), *observations, term=term)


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
    if (handlers := Handlers.present()).plates:
        raise InputError(
            f"{name!r} is within {handlers.words}, which of all latent blocks only matern_field "
            "supports. Move it out of the plate, or use a loop with a new name for each."
        )
    return _draw(name, LatentSite(block, hyperparameters, observations, handlers), term)


def _draw(name: str, site: LatentSite, term: Term | None = None) -> list[jax.Array]:
    block, handlers = site.block, site.handlers
    values = substituted(name + VALUES_SUFFIX)
    if values is None:
        noise = dist.Normal().expand((block.white_size // handlers.count,)).to_event(1)
        infer: dict[str, Any] = {LATENT_KEY: site} | ({} if term is None else {TERM_KEY: term})
        white: Any = numpyro.sample(name + WHITE_SUFFIX, noise, infer=infer)
        if site.at_nodes is None:
            values = block.colour(site.hyperparameters, jnp.ravel(white))[0]
    elif jnp.size(values) != block.value_size:
        raise InputError(
            f"The samples have {jnp.size(values)} values of the field {name!r}, and its domain has "
            f"{block.value_size}. Use the model that was fitted, which is fit.model."
        )
    if (at_nodes := site.at_nodes) is None:
        values = jnp.asarray(values, dtype=float).reshape(*handlers.sizes, -1)
        values = jnp.ravel(numpyro.deterministic(name, values))
        at_nodes = [block.projection(obs)(values) for obs in site.observations]
    return [
        obs.as_rows(own).reshape(*handlers.sizes, -1) if isinstance(obs, Plate) else own
        for obs, own in zip(site.observations, at_nodes, strict=True)
    ]
