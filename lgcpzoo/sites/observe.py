"""The building block that ties a model's intensity to the points."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import logsumexp
from numpyro.distributions import constraints

from lgcpzoo.errors import InputError, instance
from lgcpzoo.sites.observation import Observation

# The key under which an observed site describes itself to our engines.
OBSERVE_KEY = "lgcpzoo_observe"


def poisson_log_likelihood(counts: Any, weights: Any, log_intensity: jax.Array) -> jax.Array:
    """The sum of the log intensity at the events, less the intensity's integral."""
    at_events = counts * jnp.where(counts > 0, log_intensity, 0)
    return jnp.sum(at_events - weights * jnp.exp(log_intensity))


class PoissonProcess(dist.Distribution):
    """The number of events at each node. A draw has Poisson counts on the quadrature's nodes."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.independent(constraints.nonnegative_integer, 1)
    pytree_data_fields = ("weights", "log_intensity")

    def __init__(self, weights: Any, log_intensity: jax.Array) -> None:
        self.weights, self.log_intensity = weights, log_intensity
        super().__init__(event_shape=log_intensity.shape, validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        expected = self.weights * jnp.exp(self.log_intensity)
        return jax.random.poisson(key, expected, sample_shape + self.event_shape)

    def log_prob(self, value: Any) -> jax.Array:
        one = jnp.vectorize(poisson_log_likelihood, signature="(n),(n),(n)->()")
        return one(value, self.weights, self.log_intensity)


class Observed(NamedTuple):
    """What an `observe` call tells our engines.

    Attributes:
        log_intensity: Of the detections.
        thinning: The log intensity of all points and the log detection, if there is one.
        mixture, cells, classes, dividers: Those of `observe_mixture`.
    """

    obs: Observation
    log_intensity: jax.Array
    thinning: tuple[jax.Array, jax.Array] | None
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


def observe(name: str, obs: Observation, log_intensity: Any, *, log_detection: Any = None) -> None:
    """State that an observation's points are a Poisson process with the given intensity.

    Args:
        name: A name for the points.
        obs: The observation.
        log_intensity: The log of the expected number of points for each unit of area, at each
            of the observation's nodes; or one number for all.
        log_detection: The log of the probability that a point there is detected in one search,
            such as `lz.detection.HalfNormal()(obs)`. Without it, detection is certain.
    """
    instance("obs", obs, Observation)
    detected = _at_nodes(f"log intensity of {name!r}", obs, log_intensity)
    thinning = None
    if log_detection is not None:
        detection = _at_nodes(f"log detection of {name!r}", obs, log_detection)
        thinning = detected, detection
        if obs._nodes.rivals is not None:
            # A point in several strips may have been seen from any of their transects.
            ways, log_shares = obs._nodes.rivals
            detection = detection.at[ways[:, 0]].set(
                logsumexp(detection[ways] + log_shares, axis=1)
            )
        detected = detected + detection
    process = PoissonProcess(obs.weights, detected)
    told = Observed(obs, detected, thinning)
    numpyro.sample(name, process, obs=obs.counts, infer={OBSERVE_KEY: told})
