"""The building block that ties a model's intensity to the points."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import logsumexp
from numpyro.distributions import constraints

from lgcpzoo.errors import InputError, instance, positive
from lgcpzoo.linalg.sparsity import add_at
from lgcpzoo.sites.clumps import Clumps, Nugget
from lgcpzoo.sites.observation import Observation

# The key under which an observed site describes itself to our engines.
OBSERVE_KEY = "lgcpzoo_observe"


def node_log_likelihoods(
    counts: Any, weights: Any, log_intensity: jax.Array, nugget: Nugget | None = None
) -> jax.Array:
    """Each node's part of the log-likelihood: the log intensity at events, less its integral.

    A nugget lists the events itself, so the result is NaN for counts of another total.
    """
    if nugget is None:
        at_events = counts * jnp.where(counts > 0, log_intensity, 0)
        return at_events - weights * jnp.exp(log_intensity)
    at_events, at_nodes = nugget.terms(weights, log_intensity)
    same = jnp.sum(counts) == jnp.sum(nugget.clumps.present)
    return jnp.where(same, add_at(at_nodes, nugget.clumps.hosts, at_events), jnp.nan)


def draw_counts(key: Any, expected: jax.Array, nugget: Nugget | None) -> jax.Array:
    """Poisson counts, or with a nugget negative binomial ones."""
    if nugget is not None:
        key, other = jax.random.split(key)
        expected = expected * nugget.effects(other, expected.shape)
    return jax.random.poisson(key, expected)


class PoissonProcess(dist.Distribution):
    """The number of events at each node. A draw has its counts on the quadrature's nodes."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.independent(constraints.nonnegative_integer, 1)
    pytree_data_fields = ("weights", "log_intensity", "nugget")

    def __init__(
        self, weights: Any, log_intensity: jax.Array, nugget: Nugget | None = None
    ) -> None:
        self.weights, self.log_intensity, self.nugget = weights, log_intensity, nugget
        super().__init__(event_shape=log_intensity.shape, validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        expected = self.weights * jnp.exp(self.log_intensity)
        return draw_counts(key, jnp.broadcast_to(expected, self.shape(sample_shape)), self.nugget)

    def log_prob(self, value: Any) -> jax.Array:
        one = functools.partial(node_log_likelihoods, nugget=self.nugget)
        each = jnp.vectorize(one, signature="(n),(n),(n)->(n)")
        return each(value, self.weights, self.log_intensity).sum(axis=-1)


class Observed(NamedTuple):
    """What an `observe` call tells our engines.

    Attributes:
        log_intensity: Of the detections.
        thinning: The log intensity of all points and the log detection, if there is one.
        nugget: Its overdispersion, if it has any.
        mixture, cells, classes, dividers: Those of `observe_mixture`.
    """

    obs: Observation
    log_intensity: jax.Array
    thinning: tuple[jax.Array, jax.Array] | None
    nugget: Nugget | None = None
    mixture: Any = None
    cells: Any = None
    classes: tuple[str, ...] = ()
    dividers: tuple[str, ...] = ()


def _at_nodes(what: str, obs: Observation, values: Any) -> jax.Array:
    if jnp.shape(values) not in ((), (1,), (len(obs),)):
        raise InputError(
            f"The {what} has shape {jnp.shape(values)}, but the observation has {len(obs)} nodes. "
            "Build it from obs.covariates, obs.x, obs.y and matern_field(..., obs), which all "
            "have one value for each node."
        )
    return jnp.broadcast_to(jnp.asarray(values, dtype=float), (len(obs),))


def nugget_on(obs: Observation, area: Any, log_detection: Any = None) -> Nugget | None:
    """A user's nugget on an observation; None for None, and for a plain zero."""
    if area is None or not (isinstance(area, jax.Array) or positive("nugget", area, zero=True)):
        return None
    if jnp.shape(area):
        raise InputError(f"The nugget must be one number, not of shape {jnp.shape(area)}.")
    return Nugget(Clumps.of(obs), jnp.asarray(area, dtype=float), log_detection)


def observe(
    name: str,
    obs: Observation,
    log_intensity: Any,
    *,
    log_detection: Any = None,
    nugget: Any = None,
) -> None:
    """State that an observation's points are a Poisson process with the given intensity.

    Args:
        name: A name for the points.
        obs: The observation.
        log_intensity: The log of the expected number of points for each unit of area, at each
            of the observation's nodes; or one number for all.
        log_detection: The log of the probability that a point there is detected in one search,
            such as `lz.detection.HalfNormal()(obs)`. Without it, detection is certain.
        nugget: Lets the points clump below the resolution of any field. It is an area: a count
            with mean m, in an area a, has the variance m + m**2 * nugget / a.
    """
    instance("obs", obs, Observation)
    detected = _at_nodes(f"log intensity of {name!r}", obs, log_intensity)
    thinning = detection = None
    if log_detection is not None:
        detection = _at_nodes(f"log detection of {name!r}", obs, log_detection)
        if obs._nodes.rivals is not None:
            # A point in several strips may have been seen from any of their transects, and one in
            # a distance class at any of its distances.
            ways, log_shares = obs._nodes.rivals
            detection = detection.at[ways[:, 0]].set(
                logsumexp(detection[ways] + log_shares, axis=1)
            )
        thinning = detected, detection
        detected = detected + detection
    told = Observed(obs, detected, thinning, nugget_on(obs, nugget, detection))
    process = PoissonProcess(obs._guarded_weights, detected, told.nugget)
    numpyro.sample(name, process, obs=obs.counts, infer={OBSERVE_KEY: told})
