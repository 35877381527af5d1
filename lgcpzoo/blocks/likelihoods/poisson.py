"""The building block that ties a model's intensity to the points, or to their counts."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from lgcpzoo.arrays import Indices
from lgcpzoo.blocks.handlers import Handlers
from lgcpzoo.blocks.likelihoods.censoring import Censoring, coupling
from lgcpzoo.blocks.likelihoods.clumps import Clumps, Nugget
from lgcpzoo.blocks.likelihoods.likelihood import Likelihood, Predictor, observe_with
from lgcpzoo.domains.observations.areas import Areas, bounds_of
from lgcpzoo.domains.observations.cases import Cases
from lgcpzoo.domains.observations.locations import Locations
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.plates import Plate, plate_of
from lgcpzoo.domains.observations.replicates import Replicates, plots_of
from lgcpzoo.errors import InputError, instance, positive
from lgcpzoo.jax_types import Array, Scalar
from lgcpzoo.linalg.sparsity import add_at


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PolygonCounts(Likelihood):
    """A Poisson count for each polygon, which is the sum of `counts` over its nodes.

    Attributes:
        polygon, size: The polygon of each node, and the number of polygons.
        censoring: The counts that are known only between bounds, if there are any.
    """

    polygon: Indices
    censoring: Censoring | None
    size: int = jax.tree.static()

    @classmethod
    def of(cls, areas: Areas) -> "PolygonCounts":
        """The likelihood of the counts that some Areas hold."""
        pools, censoring = layout_of(areas).pools, Censoring.of(bounds_of(areas))
        assert pools is not None
        return cls(areas.counts, areas.weights, None, None, pools.of_node, censoring, pools.size)

    @property
    def is_poisson(self) -> bool:
        return self.censoring is None and not self.is_tempered

    def _sums(self, at_nodes: Array) -> jax.Array:
        return add_at(jnp.zeros(self.size), self.polygon, jnp.asarray(at_nodes))

    def _by_polygon(self, predictor: Predictor) -> tuple[jax.Array, ...]:
        """The counts, their means, and the logs of those means that a count needs."""
        counts = self._sums(self.counts)
        means = self._sums(self.weights * jnp.exp(predictor.counted))
        return counts, means, jnp.log(jnp.where(counts > 0, means, 1))

    def log_terms(self, predictor: Predictor, discrete: jax.Array | None = None) -> jax.Array:
        counts, means, logs = self._by_polygon(predictor)
        terms = counts * logs - means
        if self.censoring is not None:
            terms = self.censoring.replaced(terms, means)
        return predictor.tempered(terms)

    def pooled(self, predictor: Predictor) -> jax.Array:
        counts, means, logs = self._by_polygon(predictor)
        if self.censoring is None:
            return jnp.sqrt(predictor.tempered(counts)) * logs
        logs = coupling(self.censoring, counts, jnp.log(jnp.where(means > 0, means, 1)))
        return jnp.sqrt(predictor.tempered(jnp.ones(()))) * logs

    def sample(self, key: jax.Array, predictor: Predictor, shape: tuple[int, ...]) -> jax.Array:
        means = self.weights * jnp.exp(predictor.log_intensity)
        return jax.random.poisson(key, means, (*shape, len(self.weights)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PoissonLikelihood(Likelihood):
    """Poisson counts at the nodes; or, with a nugget, negative binomial ones."""

    @classmethod
    def of(cls, obs: Observation, nugget: Array | None, **more: Any) -> Self:
        """The likelihood of an observation's points. `more` has a subclass's other attributes."""
        # The members of a plate may share a field.
        groups = obs.plot if isinstance(obs, Replicates) and not isinstance(obs, Plate) else None
        clumps = None if nugget is None else Clumps.of(obs)
        return cls(obs.counts, obs.weights + layout_of(obs).guards, groups, clumps, **more)

    def log_terms(self, predictor: Predictor, discrete: jax.Array | None = None) -> jax.Array:
        """Each node's part: the log intensity at its events, less its integral.

        A nugget lists the events itself, so the result is NaN for counts of another total.
        """
        log_intensity = predictor.counted
        if self.clumps is None:
            at_events = self.counts * jnp.where(self.counts > 0, log_intensity, 0)
            return predictor.tempered(at_events - self.weights * jnp.exp(log_intensity))
        nugget = Nugget(self.clumps, predictor.nugget, predictor.thinning and predictor.thinning[1])
        at_events, at_nodes = nugget.terms(self.weights, log_intensity)
        same_total = jnp.sum(self.counts) == jnp.sum(self.clumps.present)
        terms = predictor.tempered(add_at(at_nodes, self.clumps.hosts, at_events))
        return jnp.where(same_total, terms, jnp.nan)

    @property
    def is_poisson(self) -> bool:
        return self.clumps is None and not (self.sums_out or self.is_tempered)

    def as_poisson(self, predictor: Predictor) -> tuple[jax.Array, jax.Array]:
        if not self.is_poisson:
            return super().as_poisson(predictor)
        return jnp.asarray(self.counts), jnp.exp(predictor.log_intensity) * self.weights

    def sample(self, key: jax.Array, predictor: Predictor, shape: tuple[int, ...]) -> jax.Array:
        expected = self.weights * jnp.exp(predictor.log_intensity)
        expected = jnp.broadcast_to(expected, (*shape, len(self.weights)))
        if self.clumps is not None:
            key, effects_key = jax.random.split(key)
            expected *= Nugget(self.clumps, predictor.nugget).effects(effects_key, expected.shape)
        return jax.random.poisson(key, expected)


def _at_members(what: str, plate: Plate, values: Any, handlers: Handlers) -> jax.Array:
    """A user's values for the members of a plate, at all their nodes."""
    count, nodes = plate.real.shape
    if isinstance(values, Sequence) and len(values) == count:
        pairs = zip(plate.plots.values(), values, strict=True)
        cut = ((obs, own[: len(obs)] if jnp.shape(own) == (nodes,) else own) for obs, own in pairs)
        return jnp.concatenate([_at_nodes(what, obs, own, handlers) for obs, own in cut])
    values = jnp.asarray(values, dtype=float)
    if values.shape == (count,) == (nodes,) and count > 1:
        raise InputError(
            f"The {what} has {count} values, which may be one for each member of the plate or "
            "one for each node. Write values[:, None] for members, or values[None] for nodes."
        )
    values = values[..., None] if values.shape == handlers.sizes else values
    for shape in (handlers.sizes, handlers.batch_shape):
        with contextlib.suppress(ValueError):
            return plate.joined(jnp.broadcast_to(values, (*shape, nodes)))
    raise InputError(
        f"The {what} has shape {values.shape}, but within {handlers.words} it needs a row for each "
        f"member, in the shape {(*handlers.sizes, nodes)}. matern_field and lz.stack give such "
        "rows, and level[:, None] adds a number to each."
    )


def _at_nodes(what: str, obs: Observation, values: Scalar, handlers: Handlers) -> jax.Array:
    if isinstance(obs, Plate):
        return _at_members(what, obs, values, handlers)
    if jnp.shape(values) not in ((), (1,), (len(obs),)):
        raise InputError(
            f"The {what} has shape {jnp.shape(values)}, but the observation has {len(obs)} nodes. "
            "Build it from obs.covariates, obs.x, obs.y and matern_field(..., obs), which all "
            "have one value for each node."
        )
    return jnp.broadcast_to(jnp.asarray(values, dtype=float), (len(obs),))


def _over_rivals(obs: Observation, detection: jax.Array) -> jax.Array:
    """The log detection, averaged at each point over the ways in which it may have been seen.

    A point in several strips may have been seen from any of their transects, and one in a distance
    class at any of its distances.
    """
    first = 0
    for part in plots_of(obs).values() or [obs]:
        if (rivals := layout_of(part).nodes.rivals) is not None:
            ways, log_shares = first + rivals[0], rivals[1]
            overall = logsumexp(detection[ways] + log_shares, axis=1)
            detection = detection.at[ways[:, 0]].set(overall)
        first += len(part)
    return detection


def checked_nugget(area: Scalar | None) -> jax.Array | None:
    """A user's nugget as a JAX number; None for None, and for a plain zero."""
    if area is None or not (isinstance(area, jax.Array) or positive("nugget", area, zero=True)):
        return None
    if jnp.shape(area):
        raise InputError(f"The nugget must be one number, not of shape {jnp.shape(area)}.")
    return jnp.asarray(area, dtype=float)


def observe(
    name: str,
    obs: Observation | Sequence[Observation],
    log_intensity: Any,
    *,
    log_detection: Scalar | None = None,
    nugget: Scalar | None = None,
) -> None:
    """State that an observation's points are a Poisson process with the given intensity.

    Under NumPyro's `Predictive` the site holds simulated counts at the nodes; see `to_patterns`.

    Args:
        name: A name for the points.
        obs: The Observation; or Areas, whose points were only counted. Within
            `numpyro.plate`, it may be a list with an Observation for each member.
        log_intensity: The log of the expected number of points for each unit of area, at each
            of the observation's nodes; or one number for all. On Areas with a population it is
            the log of the risk, the expected number for each member. Within a plate it has a row
            or a number for each member of that, or is a list of those.
        log_detection: The log of the probability that a point there is detected in one search,
            such as `lz.detection.HalfNormal()(obs)`. Without it, detection is certain.
        nugget: Lets the points clump below the resolution of any field. It is an area: a count
            with mean m, in an area a, has the variance m + m**2 * nugget / a.
    """
    if (handlers := Handlers.present()).plates:
        obs = plate_of(name, obs, handlers.count, handlers.words)
    elif isinstance(obs, Sequence):
        raise InputError(
            f"{name!r} has a list of observations. Put the call within "
            f"numpyro.plate('plot', {len(obs)}), or call it for each with a new name."
        )
    instance("obs", obs, Observation)
    if any(isinstance(part, Locations) for part in (obs, *plots_of(obs).values())):
        raise InputError(
            "Locations are chosen places, and no point pattern. Give the values there a "
            f"distribution: numpyro.sample({name!r}, distribution, obs=values)."
        )
    detected = _at_nodes(f"log intensity of {name!r}", obs, log_intensity, handlers)
    if isinstance(obs, Areas) and nugget is not None:
        raise InputError("Areas take no nugget. Add a lz.random_effect for each polygon.")
    if isinstance(obs, Areas | Cases):
        with np.errstate(divide="ignore"):
            detected += np.log(obs.density)
    thinning = None
    if log_detection is not None:
        detection = _at_nodes(f"log detection of {name!r}", obs, log_detection, handlers)
        detection = _over_rivals(obs, detection)
        thinning = detected, detection
        detected = detected + detection
    area = checked_nugget(nugget)
    likelihood = (
        PolygonCounts.of(obs) if isinstance(obs, Areas) else PoissonLikelihood.of(obs, area)
    )
    observe_with(name, obs, likelihood, Predictor(detected, thinning, area))
