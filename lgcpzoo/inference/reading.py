"""Reading a NumPyro function into a `Problem`."""

import gc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to
from numpyro.primitives import Messenger
from scipy.special import ndtr

from lgcpzoo.errors import InputError
from lgcpzoo.fields import Matern
from lgcpzoo.inference.compiling import Frozen, Kernel, unseen
from lgcpzoo.inference.program import Outcome, Problem, Program, Use
from lgcpzoo.inference.threads import TRACING
from lgcpzoo.sites.distributions import typical
from lgcpzoo.sites.field import FIELD_KEY, WHITE_SUFFIX, FieldRequest, Projection
from lgcpzoo.sites.mixture import MixedProcess
from lgcpzoo.sites.model import Model
from lgcpzoo.sites.observe import OBSERVE_KEY, Observed, PoissonProcess
from lgcpzoo.sites.priors import HINT_KEY, KEPT_SUFFIX, START_KEY, describe
from lgcpzoo.sites.sequence import ARRIVALS

# A deterministic site larger than this is not kept for every draw.
LARGEST_VARIABLE = 1000

Message = dict[str, Any]


class _Reader(Messenger):
    """Supplies a model's unknowns, and notes what the model does with them."""

    def __init__(
        self,
        unconstrained: Callable[[Message, Any], jax.Array],
        at_nodes: Callable[[int], jax.Array],
    ) -> None:
        super().__init__()
        self._unconstrained, self._at_nodes = unconstrained, at_nodes
        self._names: set[str] = set()
        self.log_prior = self.log_other = jnp.zeros(())
        self.free: dict[str, jax.Array] = {}
        self.held: set[str] = set()
        self.hints: dict[str, str] = {}
        self.priors: dict[str, str] = {}
        self.variables: dict[str, jax.Array] = {}
        self.fields: dict[str, FieldRequest] = {}
        self.observed: dict[str, Observed] = {}

    def process_message(self, msg: Message) -> None:
        name = msg.get("name")
        if msg["type"] == "param" and msg["value"] is None:
            raise InputError(f"numpyro.param({name!r}) would not be estimated. Give it a prior.")
        if msg["type"] == "control_flow":
            msg["kwargs"]["substitute_stack"].append(("substitute", _refuse_within_scan))
        if msg["type"] not in ("sample", "deterministic"):
            return
        if name in self._names:
            raise InputError(f"The model has two sites named {name!r}; give each its own name.")
        self._names.add(msg["name"])
        if msg["type"] == "deterministic":
            self._report(msg["name"], msg["value"])
        elif FIELD_KEY in msg["infer"] and msg["value"] is None:
            self._field(msg)
        elif OBSERVE_KEY in msg["infer"]:
            _require_plain(msg, isinstance(msg["fn"], PoissonProcess | MixedProcess))
            site = self.observed[msg["name"]] = msg["infer"][OBSERVE_KEY]
            if msg["value"] is not site.obs.counts:
                raise InputError(
                    f"A handler such as `condition` has replaced the points of {name!r}. lz.fit "
                    "takes them from the Observation, so make one of the other points."
                )
        elif msg["value"] is None:
            self._parameter(msg)
        else:
            self.log_other += _log_prob(msg)

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] == "prng_key" and msg["value"] is None:
            raise InputError(
                "numpyro.prng_key() would make the model's density random. Use a fixed key, such "
                "as jax.random.key(0), or wrap the model in numpyro.handlers.seed."
            )

    def _field(self, msg: Message) -> None:
        _require_plain(msg, isinstance(msg["fn"], dist.Independent) and not msg["fn"].batch_shape)
        request = self.fields[msg["name"].removesuffix(WHITE_SUFFIX)] = msg["infer"][FIELD_KEY]
        request.at_nodes = [
            self._at_nodes(request.components * len(obs)) for obs in request.observations
        ]
        msg["value"] = np.zeros(())

    def _parameter(self, msg: Message) -> None:
        name, prior = msg["name"], msg["fn"]
        if prior.support.is_discrete:
            raise InputError(f"The site {name!r} is discrete. Sum it out of the model.")
        transform = biject_to(prior.support)
        free = self.free[name] = self._unconstrained(msg, transform)
        msg["value"] = transform(free)
        jacobian = jnp.sum(transform.log_abs_det_jacobian(free, msg["value"]))
        self.log_prior += _log_prob(msg) + jacobian
        self.priors[name] = describe(prior)
        if START_KEY in msg["infer"]:
            self.held.add(name)
        if HINT_KEY in msg["infer"]:
            self.hints[name] = msg["infer"][HINT_KEY]
        if _is_public(name):
            self.variables[name] = msg["value"]

    def _report(self, name: str, value: Any) -> None:
        if name.endswith(KEPT_SUFFIX) or (_is_public(name) and jnp.size(value) <= LARGEST_VARIABLE):
            self.variables[name] = jnp.asarray(value, dtype=float)

    def outcome(self) -> Outcome:
        """What the run produced."""
        materns = [
            Matern(*(jnp.asarray(value, dtype=float) for value in request.matern))
            for request in self.fields.values()
        ]
        intensities = [site.log_intensity for site in self.observed.values()]
        mixtures = [site.mixture for site in self.observed.values()]
        thinnings = [site.thinning for site in self.observed.values()]
        return Outcome(
            self.log_prior,
            self.log_other,
            intensities,
            thinnings,
            [site.nugget and site.nugget.area for site in self.observed.values()],
            mixtures,
            materns,
            self.variables,
        )


def _refuse_within_scan(site: Message) -> None:
    if site["value"] is None or OBSERVE_KEY in site["infer"]:
        raise InputError(
            f"The site {site['name']!r} is inside NumPyro's scan or cond, where lz.fit cannot "
            "reach it. Sample all the steps' innovations before the loop, as one site, and pass "
            "them in; or use a Python loop."
        )


def _is_public(name: str) -> bool:
    return not name.rpartition("/")[2].startswith("_")


def _require_plain(msg: Message, unwrapped: bool) -> None:
    if not unwrapped or msg["scale"] is not None:
        raise InputError(
            f"{msg['name'].removesuffix(WHITE_SUFFIX)!r} is inside a plate, mask or scale, which "
            "matern_field and observe do not support. For replicates, call them in a loop."
        )


def _log_prob(msg: Message) -> jax.Array:
    density = msg["fn"].log_prob(msg["value"])
    return jnp.sum(density if msg["scale"] is None else msg["scale"] * density)


def _shape(msg: Message) -> tuple[int, ...]:
    return msg["fn"].shape(msg["kwargs"].get("sample_shape") or ())


def _typical(msg: Message, transform: Any, score: jax.Array, share: jax.Array) -> jax.Array:
    """The unconstrained value `score` standard deviations into a site's prior."""
    if START_KEY in msg["infer"]:
        free = transform.inv(jnp.asarray(msg["infer"][START_KEY], dtype=float))
        return jnp.where(jnp.isfinite(free), free, 0) + score
    value = typical(msg["fn"], score, share)
    if value is None:
        return jnp.full(transform.inverse_shape(_shape(msg)), score)
    free = transform.inv(jnp.broadcast_to(value, _shape(msg)))
    return jnp.where(jnp.isfinite(free), free, score)


def _source(model: Any) -> Any:
    return getattr(model, "__code__", type(model))


_call = Kernel(lambda frozen, *args: frozen(*args))


def read_model(model: Any, args: tuple[Any, ...]) -> Problem:
    """Trace `model(*args)` twice: once to find its sites, and once as a function of them."""
    # A zoo model has its leaves traced, so that their values compile nothing.
    is_zoo = isinstance(model, Model)
    data = model if is_zoo else None
    readers: list[_Reader] = []

    def run(data: Any, reader: _Reader) -> Outcome:
        with TRACING, reader:
            (data if is_zoo else model)(*args)
        return reader.outcome()

    def explore(data: Any, score: jax.Array, share: jax.Array) -> tuple[jax.Array, list[Any]]:
        reader = _Reader(lambda msg, transform: _typical(msg, transform, score, share), jnp.zeros)
        readers.append(reader)
        ranges = [matern.range.mean() for matern in run(data, reader).materns]
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, reader.free.values())]), ranges

    explored = Frozen.trace(explore, _source(model), data, np.float64(0), np.float64(0.5))
    found = readers.pop()
    if not found.observed and ARRIVALS not in found.variables:
        raise InputError("The model never calls lz.observe, so it has no points to fit.")
    if not found.free and not found.fields:
        raise InputError("The model has no parameter and no field, so there is nothing to fit.")
    ends = np.cumsum([0, *(free.size for free in found.free.values())]).tolist()
    sites = {name: slice(*ends[i : i + 2]) for i, name in enumerate(found.free)}
    shapes = {name: free.shape for name, free in found.free.items()}

    def evaluate(data: Any, parameters: jax.Array, at_nodes: list[jax.Array]) -> Outcome:
        def unconstrained(msg: Message, _: Any) -> jax.Array:
            return parameters[sites[msg["name"]]].reshape(shapes[msg["name"]])

        waiting = iter(at_nodes)
        return run(data, _Reader(unconstrained, lambda _: next(waiting)))

    uses, projections = _uses(list(found.fields.values()))
    inputs = np.zeros(ends[-1]), [np.zeros(use.nodes) for use in uses]
    observations = {name: site.obs for name, site in found.observed.items()}
    cells = [site.cells for site in found.observed.values()]
    program = Program(
        Frozen.trace(evaluate, _source(model), data, *inputs),
        [request.field for request in found.fields.values()],
        projections,
        [obs.counts for obs in observations.values()],
        [obs._guarded_weights for obs in observations.values()],
        cells,
        [site.nugget and site.nugget.clumps for site in found.observed.values()],
        uses,
    )

    def in_float32() -> Frozen:
        # JAX reuses its copy of an array, in either precision, while a trace that used it lives.
        with TRACING, jax.enable_x64(False):
            gc.collect()
            frozen = Frozen.trace(evaluate, _source(model), data, *inputs)
            gc.collect()
        return frozen

    score = 1.2816  # the 90% point
    low, middle, high = (
        _call.host(explored, np.float64(z), ndtr(np.float64(z))) for z in (-score, 0, score)
    )
    spread = np.abs(high[0] - low[0]) / (2 * score)
    return Problem(
        program=jax.device_put(unseen(program)),
        sites=sites,
        start=middle[0],
        spread=np.where(spread > 1e-13 * (np.abs(low[0]) + np.abs(high[0])), spread, 1.0),
        variables={name: value.shape for name, value in found.variables.items()},
        observations={
            n: plot
            for name, obs in observations.items()
            for n, plot in (obs._plots or {name: obs}).items()
        },
        sites_observed=list(observations.values()),
        thinned=[name for name, site in found.observed.items() if site.thinning],
        fields={name: request.observations[0] for name, request in found.fields.items()},
        prior_ranges=[
            (float(min(a, c)), float(b)) for a, b, c in zip(low[1], middle[1], high[1], strict=True)
        ],
        priors=model.priors if is_zoo else found.priors,
        dims=model.dims if is_zoo else {},
        classes={name: site.classes for name, site in found.observed.items() if site.classes},
        cells=cells,
        dividers=[name for site in found.observed.values() for name in site.dividers],
        held=sorted(found.held),
        hints=found.hints,
        in_float32=in_float32,
    )


def _uses(requests: list[FieldRequest]) -> tuple[tuple[Use, ...], list[Projection]]:
    numbers: dict[int, int] = {}
    uses, projections = [], []
    for number, request in enumerate(requests):
        for obs in request.observations:
            uses.append(
                Use(
                    number, numbers.setdefault(id(obs), len(numbers)), request.components * len(obs)
                )
            )
            projections.append(request.projection(obs))
    return tuple(uses), projections
