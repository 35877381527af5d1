"""The protocol of a likelihood: all that an engine may ask of the data and how they arise."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.handlers import Handlers
from lgcpzoo.blocks.likelihoods.clumps import Clumps
from lgcpzoo.blocks.priors.sampling import KEPT_SUFFIX
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.observations.plates import Plate
from lgcpzoo.errors import InputError
from lgcpzoo.jax_types import Array, PyTree, Scalar

# The keys under which an observed site describes itself, or names its places, to the tracer.
OBSERVE_KEY, ROWS_KEY = "lgcpzoo_observe", "lgcpzoo_rows"


class Predictor(NamedTuple):
    """What one run of a model hands to a likelihood. A batch of runs adds a first axis.

    Attributes:
        log_intensity: The log intensity of the detected points, at the nodes.
        thinning: If points may be missed, the log intensity of all points and the log detection.
        nugget: The overdispersion, if there is any.
        extra: Whatever else the likelihood needs, in a form that it alone reads.
        exponential: That of `log_intensity`, where a batch of runs has already taken it.
        power: The factor that a mask or a scale puts on the log-likelihood, if there is any; for
            a plate, at each node.
    """

    log_intensity: Any
    thinning: tuple[Array, Array] | None = None
    nugget: Any = None
    extra: PyTree = None
    exponential: Any = None
    power: Any = None

    @property
    def counted(self) -> Array:
        """The log intensity, with zeros where a mask leaves it out, since it may be NaN there."""
        logs = self.log_intensity
        return logs if self.power is None else jnp.where(self.power > 0, logs, 0)

    def tempered(self, terms: jax.Array) -> jax.Array:
        """Terms of the log-likelihood, times any `power`."""
        return terms if self.power is None else self.power * terms

    @property
    def intensity(self) -> Floats:
        """In NumPy, the intensity of the detected points."""
        return np.exp(self.log_intensity) if self.exponential is None else self.exponential

    @property
    def parent(self) -> Floats:
        """In NumPy, the intensity of all points."""
        return self.intensity if self.thinning is None else np.exp(self.thinning[0])

    @property
    def log_parent(self) -> Array:
        """The log intensity of all points, whether or not they were detected."""
        return self.log_intensity if self.thinning is None else self.thinning[0]


@dataclass(frozen=True)
class Tuning:
    """How the samplers should go about a posterior. The defaults suit a nearly Gaussian one.

    Attributes:
        draws, warmup: The default lengths of a chain.
        max_duration: The longest that a Hamiltonian trajectory is made, in posterior sds.
        restarts: The number of random starts to try, for a posterior that has local modes.
        sharp: The latent blocks to which the likelihood responds abruptly. They are fitted before
            the others, and get a preconditioner from the curvature averaged over many draws.
        pseudo_count: Those blocks are centred as if they were seen this often with unit noise.
        leap_probability: The share of a random walk's steps that are leaps of any length along
            one axis. Above 0 the density is taken to have jumps, and no mode is sought.
    """

    draws: int = 1000
    warmup: int = 400
    max_duration: float = 6.0
    restarts: int = 0
    sharp: tuple[str, ...] = ()
    pseudo_count: float = 0
    leap_probability: float = 0.0


@dataclass(frozen=True)
class Likelihood(ABC):
    """The data of one observed site, and their density given a `Predictor`.

    A likelihood is registered as a JAX pytree, so that new data compile nothing.

    Attributes:
        counts, weights: The number of events at each node, and the area that it stands for.
        groups: The number of each node's group, if the nodes fall into groups that share no value
            of a latent block; otherwise None.
        clumps: The events as a nugget sees them; None without a nugget.
        sums_out: The discrete variables that the likelihood sums out, in words; empty for none.
            Such a likelihood is not log-concave, so the Laplace engine refuses it.
        is_tempered: Whether its predictor has a `power`.
    """

    counts: Array
    weights: Array
    groups: Array | None
    clumps: Clumps | None
    is_tempered: bool = field(default=False, kw_only=True, metadata={"static": True})

    sums_out: ClassVar[str] = ""

    @abstractmethod
    def log_terms(self, predictor: Predictor, discrete: jax.Array | None = None) -> jax.Array:
        """The log-likelihood as independent terms; with `discrete`, jointly with those values."""

    @abstractmethod
    def sample(self, key: jax.Array, predictor: Predictor, shape: tuple[int, ...]) -> jax.Array:
        """New counts at the nodes, for NumPyro's `Predictive`."""

    @property
    def tuning(self) -> Tuning | None:
        """What this likelihood needs of the samplers, if their defaults will not do."""
        return None

    def pooled(self, predictor: Predictor) -> jax.Array:
        """For each pool of nodes that the data couple, a function that gives that coupling.

        The Hessian of minus the log-likelihood by the log intensity must be diagonal, but for the
        outer product of each such function's gradient with itself. See `Layout.pools`.
        """
        return jnp.zeros(0)

    def draw_discrete(self, key: jax.Array, predictor: Predictor) -> jax.Array | None:
        """A draw of the variables that are summed out, given the data, for a Gibbs sampler."""
        return None

    @property
    def is_poisson(self) -> bool:
        """Whether the total of `counts` is Poisson, with the mean that `weights` integrate."""
        return False

    def totals(self, predictor: Predictor) -> list[Floats]:
        """In NumPy, that total and its mean in each of a batch of runs."""
        expected = predictor.intensity @ np.asarray(self.weights)
        return [np.full_like(expected, np.asarray(self.counts).sum()), expected]

    def as_poisson(self, predictor: Predictor) -> tuple[jax.Array, jax.Array]:
        """Counts and expected counts at the nodes that stand in for the likelihood.

        Their Poisson likelihood has the same slope and curvature as this one, with respect to a
        shift of all log intensities.
        """

        def raised(shift: jax.Array) -> jax.Array:
            return self.log_terms(predictor._replace(log_intensity=predictor.log_intensity + shift))

        origin, tangent = (jnp.zeros(()),), (jnp.ones(()),)
        slope, curvature = jax.jvp(lambda at: jax.jvp(raised, (at,), tangent)[1], origin, tangent)
        return slope - curvature, -curvature

    def prepare(self, predictor: Predictor) -> Predictor:
        """In compiled code, add to one run whatever `complete` will need."""
        return predictor

    def complete(self, predictor: Predictor, draws: list[np.ndarray]) -> Predictor:
        """In NumPy, draw what was summed out of a batch of runs. The rows of `draws` seed that."""
        return predictor

    def among(self, predictor: Predictor, nodes: slice) -> Predictor:
        """The part of a completed batch that belongs to some of the nodes, such as one plot's."""
        names = ["log_intensity", "exponential", "thinning"]
        names += ["power"] if np.ndim(predictor.power) == np.ndim(predictor.log_intensity) else []
        by_node = {name: getattr(predictor, name) for name in names}
        return predictor._replace(**jax.tree.map(lambda values: values[..., nodes], by_node))

    def components(self, predictor: Predictor) -> tuple[Floats, Floats]:
        """The intensities that the discrete variables choose among, and each times its probability.

        The axes are the draw, the choice and the node. `predictor` is a completed batch.
        """
        intensity = predictor.intensity[:, None]
        return intensity, intensity

    def for_new_data(self) -> Self:
        """A copy of the likelihood whose `complete` draws without regard to the observed points."""
        return self

    def without_class(self, name: str) -> Self:
        """A copy of the likelihood whose `complete` never draws the class `name`."""
        raise InputError("without_class needs a model with at least two classes.")


class ObservedSite(NamedTuple):
    """What an observed site tells the tracer. `counts` is the value that it gave NumPyro."""

    obs: Observation
    likelihood: Likelihood
    predictor: Predictor
    counts: Array


class PointProcess(dist.Distribution):
    """A likelihood as a NumPyro distribution of the number of events at each node."""

    support = constraints.independent(constraints.nonnegative_integer, 1)
    pytree_data_fields = ("likelihood", "predictor")

    def __init__(self, likelihood: Likelihood, predictor: Predictor) -> None:
        self.likelihood, self.predictor = likelihood, predictor
        super().__init__(event_shape=likelihood.weights.shape, validate_args=False)

    @property
    def log_intensity(self) -> jax.Array:
        """The log intensity of the detections, for those who read a NumPyro trace."""
        return self.predictor.log_intensity

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.likelihood.sample(key, self.predictor, sample_shape)

    def log_prob(self, value: Array) -> jax.Array:
        def of_counts(counts: jax.Array) -> jax.Array:
            return replace(self.likelihood, counts=counts).log_terms(self.predictor).sum()

        return jnp.vectorize(of_counts, signature="(n)->()")(value)


class PlateOfProcesses(dist.Distribution):
    """The same for the members of a plate: a row of counts for each, filled out with zeros."""

    support = PointProcess.support
    pytree_data_fields = ("whole",)
    pytree_aux_fields = ("plate",)

    def __init__(self, whole: PointProcess, plate: Plate, batch_shape: tuple[int, ...]) -> None:
        self.whole, self.plate = whole, plate
        super().__init__(batch_shape, plate.real.shape[1:], validate_args=False)

    def rows(self, values: Any) -> Any:
        """Values at all nodes, along the last axis, in this distribution's shape."""
        xp = values.__array_namespace__()
        rows = xp.where(self.plate.real, self.plate.as_rows(values), 0)
        return rows.reshape(self.shape(values.shape[:-1]))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.rows(self.whole.sample(key, sample_shape))

    def log_prob(self, value: Array) -> jax.Array:
        def of_counts(rows: jax.Array) -> jax.Array:
            likelihood = replace(self.whole.likelihood, counts=self.plate.joined(rows))
            return self.rows(likelihood.log_terms(self.whole.predictor)).sum(axis=-1)

        shape = jnp.broadcast_shapes(jnp.shape(value), self.shape())
        draws = jnp.broadcast_to(value, shape).reshape(-1, *self.shape())
        logs = of_counts(draws[0]) if len(draws) == 1 else jax.vmap(of_counts)(draws)
        return logs.reshape(shape[:-1])


def _data_or_draw(law: dist.Distribution, values: Array, handlers: Handlers) -> Array:
    """The observed values; or under `Predictive` new ones, as no argument can ask for those."""
    key: Any = numpyro.prng_key() if handlers.is_predicting else None
    if key is None:
        return values
    shape = np.shape(values)[: np.ndim(values) - law.event_dim]
    return law.expand(jnp.broadcast_shapes(shape, law.batch_shape)).sample(key)


def observe_with(name: str, obs: Observation, likelihood: Likelihood, predictor: Predictor) -> None:
    """In a NumPyro model, state that an observation's counts have a likelihood."""
    handlers, counts = Handlers.present(), obs.counts
    process: Any = PointProcess(likelihood, predictor)
    if isinstance(obs, Plate):
        process = PlateOfProcesses(process, obs, handlers.batch_shape)
        counts = process.rows(counts)
    # NumPyro applies masks and scales to the site. Our engines read the predictor.
    if (power := handlers.power_of(name)) is not None:
        if isinstance(obs, Plate):
            power = jnp.broadcast_to(power, handlers.count)[obs.plot]
        likelihood, predictor = (
            replace(likelihood, is_tempered=True),
            predictor._replace(power=power),
        )
    infer = {OBSERVE_KEY: ObservedSite(obs, likelihood, predictor, counts)}
    numpyro.sample(name, process, obs=_data_or_draw(process, counts, handlers), infer=infer)


def observe_rows(name: str, places: Observation, law: dist.Distribution, values: Array) -> None:
    """In a NumPyro model, state the distribution of a value at each of some Locations."""
    values = _data_or_draw(law, values, Handlers.present())
    numpyro.sample(name, law, obs=values, infer={ROWS_KEY: places})


# The unreported variables that hold each arrival's log density, and its probability of being noise.
ARRIVALS, NOISE = "_arrivals" + KEPT_SUFFIX, "_noise" + KEPT_SUFFIX


def with_noise(logs: jax.Array, noise: Scalar, log_area: Scalar) -> jax.Array:
    """The arrivals' log densities once a share of them is uniform."""
    if not isinstance(noise, jax.Array) and noise == 0:
        return logs
    return jnp.logaddexp(jnp.log1p(-noise) + logs, jnp.log(noise) - log_area)


def observe_arrivals(name: str, logs: jax.Array, noise: Scalar = 0.0, log_area: Scalar = 0) -> None:
    """State the likelihood of some arrivals, from their log densities without the noise."""
    logs = with_noise(logs, noise, log_area)
    numpyro.factor(name, logs)
    numpyro.deterministic(ARRIVALS, logs)
    if isinstance(noise, jax.Array) or noise:
        numpyro.deterministic(NOISE, noise * jnp.exp(-log_area - logs))
