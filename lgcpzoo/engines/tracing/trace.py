"""Tracing a NumPyro function into a `Problem`."""

import functools
import gc
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform, biject_to
from numpyro.handlers import block
from numpyro.primitives import Messenger
from scipy.special import ndtr

from lgcpzoo.arrays import Dims, Indices
from lgcpzoo.blocks.fields.block import LatentBlock
from lgcpzoo.blocks.handlers import QUESTION_KEY, Handlers
from lgcpzoo.blocks.latent import LATENT_KEY, WHITE_SUFFIX, LatentSite
from lgcpzoo.blocks.likelihoods.likelihood import ARRIVALS, OBSERVE_KEY, ObservedSite, Tuning
from lgcpzoo.blocks.priors.distributions import typical
from lgcpzoo.blocks.priors.sampling import HINT_KEY, KEPT_SUFFIX, Hint
from lgcpzoo.blocks.priors.words import describe
from lgcpzoo.blocks.term import TERM_KEY, Term
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.plates import Plate
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.engines.runtime.compiling import SmallJit, fresh_views
from lgcpzoo.engines.runtime.threads import TRACING
from lgcpzoo.engines.tracing.arguments import call
from lgcpzoo.engines.tracing.jaxprs import Frozen
from lgcpzoo.engines.tracing.plates import plate_axes, require_idle, without_masks
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.program import Outcome, Program, RowOutcome, Use
from lgcpzoo.engines.tracing.row_sites import RowSite
from lgcpzoo.errors import InputError
from lgcpzoo.jax_types import PyTree

# A deterministic site larger than this is not kept for every draw.
MAX_VARIABLE = 1000

Message = dict[str, Any]
Unconstrained = Callable[[Message, Transform], jax.Array]


class Bundled(ABC):
    """A model that holds its data as the leaves of a pytree, so that new values compile nothing.

    Attributes:
        priors, dims: As in `Problem`, which takes them from here.
    """

    priors: dict[str, str]
    dims: Dims

    @abstractmethod
    def __call__(self) -> None:
        """Run the NumPyro function."""


class _Tracer(Messenger):
    """Supplies a model's unknowns, and notes what the model does with them.

    Args:
        unconstrained: Gives a sampled site's unconstrained value, from its message and the
            transform to its support.
        at_nodes: Gives a latent block's values at the next observation's nodes, from their number.
        args: The model's arguments.
        reads: As for `RowSite.find`.
    """

    def __init__(
        self,
        unconstrained: Unconstrained,
        at_nodes: Callable[[int], jax.Array],
        args: tuple[object, ...],
        reads: Callable[[str, Observation], bool] | None = None,
    ) -> None:
        super().__init__()
        self._reads = reads
        self._given: list[object] = jax.tree.leaves(args)
        self._unconstrained, self._at_nodes = unconstrained, at_nodes
        self._names: set[str] = set()
        self.log_prior = self.log_other = jnp.zeros(())
        self.free: dict[str, jax.Array] = {}
        self.hints: dict[str, Hint] = {}
        self.priors: dict[str, str] = {}
        self.variables: dict[str, jax.Array] = {}
        self.fields: dict[str, LatentSite] = {}
        self.observed: dict[str, ObservedSite] = {}
        self.rows: dict[str, RowSite] = {}
        self.others: dict[str, tuple[RowOutcome, jax.Array]] = {}
        self.terms: dict[str, Term] = {}
        self.dims: Dims = {}
        self.masks: dict[str, jax.Array] = {}

    def process_message(self, msg: Message) -> None:
        name = msg.get("name")
        if msg["type"] == "param" and msg["value"] is None and not _may_stay_fixed(msg):
            raise InputError(f"numpyro.param({name!r}) would not be estimated. Give it a prior.")
        if msg["type"] == "plate" and msg["value"] is None:
            raise InputError(
                f"The plate {name!r} takes a random subsample, and lz.fit needs all the data. "
                "Leave out subsample_size, or use NumPyro's SVI and lz.from_numpyro."
            )
        if msg["type"] == "inspect" and msg["mask"] is not None:
            msg["mask"] = (
                True & msg["mask"]
            )  # so that no mask of the user's passes for Predictive's
        if msg["type"] == "control_flow":
            msg["kwargs"]["substitute_stack"].append(("substitute", _refuse_within_scan))
        if msg["type"] not in ("sample", "deterministic"):
            return
        if name in self._names:
            raise InputError(f"The model has two sites named {name!r}; give each its own name.")
        self._names.add(msg["name"])
        if msg["type"] == "deterministic":
            self._report(msg["name"], msg["value"])
        elif LATENT_KEY in msg["infer"] and msg["value"] is None:
            self._field(msg)
        elif OBSERVE_KEY in msg["infer"]:
            site = self.observed[msg["name"]] = msg["infer"][OBSERVE_KEY]
            if site.likelihood.is_tempered and site.likelihood.sums_out:
                raise InputError(
                    f"{name!r} cannot stand within a mask or scale: {site.likelihood.sums_out}."
                )
            if msg["value"] is not site.counts:
                raise InputError(
                    f"A handler such as `condition` has replaced the points of {name!r}. lz.fit "
                    "takes them from the Observation, so make one of the other points."
                )
        elif msg["value"] is None:
            self._parameter(msg)
        elif self._reads and (site_with_rows := RowSite.find(msg, self._given, self._reads)):
            self.rows[msg["name"]] = site_with_rows
        else:
            logs = _log_terms(msg)
            self.others[msg["name"]] = (
                RowOutcome(logs.ravel(), msg["fn"]),
                jnp.asarray(msg["value"]),
            )
            self.log_other += logs.sum()
        if name in self.variables and msg["cond_indep_stack"]:
            self.dims |= plate_axes(msg, jnp.shape(self.variables[name]))

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] == "prng_key" and msg["value"] is None:
            raise InputError(
                "numpyro.prng_key() would make the model's density random. Use a fixed key, such "
                "as jax.random.key(0), or wrap the model in numpyro.handlers.seed."
            )

    def _field(self, msg: Message) -> None:
        name = msg["name"].removesuffix(WHITE_SUFFIX)
        site = self.fields[name] = msg["infer"][LATENT_KEY]
        self.log_prior += site.absorb_scale(name)
        if (mask := site.handlers.mask_of(name)) is not None:
            self.masks[name] = mask
        if TERM_KEY in msg["infer"]:
            self.terms[name] = msg["infer"][TERM_KEY]
        self._given[:0] = site.observations
        site.at_nodes = [self._at_nodes(site.block.size_on(obs)) for obs in site.observations]
        msg["value"] = np.zeros(())

    def _parameter(self, msg: Message) -> None:
        name = msg["name"]
        masks = Handlers.present().masks if msg["cond_indep_stack"] else []
        if any(map(jnp.ndim, masks)):
            msg["fn"], self.masks[name] = without_masks(msg["fn"], masks)
        prior = msg["fn"]
        if prior.support.is_discrete:
            raise InputError(f"The site {name!r} is discrete. Sum it out of the model.")
        transform = biject_to(prior.support)
        free = self.free[name] = self._unconstrained(msg, transform)
        msg["value"] = transform(free)
        jacobian = jnp.sum(transform.log_abs_det_jacobian(free, msg["value"]))
        self.log_prior += _log_terms(msg).sum() + jacobian
        if TERM_KEY in msg["infer"]:
            scope, slash, hidden = name.rpartition("/")
            self.terms[scope + slash + hidden[1:]] = msg["infer"][TERM_KEY]
        else:
            self.priors[name] = describe(prior)
        if HINT_KEY in msg["infer"]:
            self.hints[name] = msg["infer"][HINT_KEY]
        if _is_public(name):
            self.variables[name] = msg["value"]

    def _report(self, name: str, value: ArrayLike) -> None:
        if name.endswith(KEPT_SUFFIX) or (_is_public(name) and jnp.size(value) <= MAX_VARIABLE):
            self.variables[name] = jnp.asarray(value, dtype=float)

    def outcome(self) -> Outcome:
        """What the run produced."""
        given = [site.hyperparameters for site in self.fields.values()]
        hyperparameters = jax.tree.map(lambda value: jnp.asarray(value, dtype=float), given)
        predictors = [site.predictor for site in self.observed.values()]
        rows = {name: site.outcome for name, site in self.rows.items()}
        logs = self.log_prior, self.log_other
        others = {name: outcome for name, (outcome, _) in self.others.items()}
        return Outcome(*logs, predictors, hyperparameters, self.variables, rows, others)


class _Probe(_Tracer):
    """Runs a model with fields that are zero but at one observation, and notes its responses."""

    def __init__(self, moved: Observation | None) -> None:
        def start(msg: Message, transform: Transform) -> jax.Array:
            return _typical(msg, transform, jnp.asarray(0.5), jnp.asarray(ndtr(0.5)))

        super().__init__(start, jnp.zeros, ())
        self._moved = moved
        self.logs: dict[str, np.ndarray] = {}

    def _field(self, msg: Message) -> None:
        super()._field(msg)
        site = msg["infer"][LATENT_KEY]
        pairs = zip(site.at_nodes, site.observations, strict=True)
        site.at_nodes = [values + 0.1 * (obs is self._moved) for values, obs in pairs]

    def process_message(self, msg: Message) -> None:
        is_response = msg["type"] == "sample" and msg["value"] is not None
        if is_response and OBSERVE_KEY not in msg["infer"]:
            self.logs[msg["name"]] = np.asarray(msg["fn"].log_prob(jnp.asarray(msg["value"])))
        else:
            super().process_message(msg)


def _refuse_within_scan(site: Message) -> None:
    if site["value"] is None or OBSERVE_KEY in site["infer"]:
        raise InputError(
            f"The site {site['name']!r} is inside NumPyro's scan or cond, where lz.fit cannot "
            "reach it. Sample all the steps' innovations before the loop, as one site, and pass "
            "them in; or use a Python loop."
        )


def _is_public(name: str) -> bool:
    return not name.rpartition("/")[2].startswith("_")


def _may_stay_fixed(msg: Message) -> bool:
    """Whether a `param` is our own question, or the centredness of a `LocScaleReparam`.

    Any centredness gives the same posterior, and NumPyro's samplers also keep its first value.
    """
    is_share = msg["kwargs"].get("constraint") is constraints.unit_interval
    return QUESTION_KEY in msg or (is_share and msg["name"].endswith("_centered"))


def _log_terms(msg: Message) -> jax.Array:
    density = msg["fn"].log_prob(msg["value"])
    return jnp.asarray(density if msg["scale"] is None else msg["scale"] * density)


def _typical(msg: Message, transform: Transform, score: jax.Array, share: jax.Array) -> jax.Array:
    """The unconstrained value `score` standard deviations into a site's prior."""
    if (start := msg["infer"].get(HINT_KEY, Hint()).start) is not None:
        free = transform.inv(jnp.asarray(start, dtype=float))
        return jnp.where(jnp.isfinite(free), free, 0) + score
    shape = msg["fn"].shape(msg["kwargs"].get("sample_shape") or ())
    value = typical(msg["fn"], score, share)
    if value is None:
        return jnp.full(transform.inverse_shape(shape), score)
    free = transform.inv(jnp.broadcast_to(value, shape))
    return jnp.where(jnp.isfinite(free), free, score)


_call = SmallJit(lambda frozen, *args: frozen(*args))


def trace_model(model: Any, args: tuple[object, ...]) -> Problem:
    """Trace `model(*args)` twice: once to find its sites, and once as a function of them."""
    data = model if isinstance(model, Bundled) else None
    source: Any = getattr(model, "__code__", type(model))
    tracers: list[_Tracer] = []

    @functools.cache
    def probed(moved: Observation | None) -> dict[str, np.ndarray]:
        probe = _Probe(moved)
        with block(), jax.ensure_compile_time_eval(), probe:
            call(model, args)
        return probe.logs

    def reads(name: str, obs: Observation) -> bool:
        return not np.array_equal(probed(obs)[name], probed(None)[name], equal_nan=True)

    def run(data: Bundled | None, tracer: _Tracer) -> Outcome:
        with TRACING, tracer:
            call(model if data is None else data, args)
        return tracer.outcome()

    def explore(data: Bundled | None, score: jax.Array, share: jax.Array) -> PyTree:
        """The parameters and the fields' ranges, `score` sds into the priors; and any rows."""
        tracer = _Tracer(lambda msg, to: _typical(msg, to, score, share), jnp.zeros, args, reads)
        tracers.append(tracer)
        fields = zip(run(data, tracer).hyperparameters, tracer.fields.items(), strict=True)
        spatial = {name: site.block.ranges(values) for values, (name, site) in fields}
        ranges = {name: value.mean() for name, value in spatial.items() if value is not None}
        free = jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, tracer.free.values())])
        rows = {name: site.checked for name, site in tracer.rows.items()}
        others = {name: values for name, (_, values) in tracer.others.items()}
        return free, ranges, rows, others, tracer.masks

    try:
        explored = Frozen.trace(explore, source, data, np.float64(0), np.float64(0.5))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note(
            "A model must compute with its parameters and fields through jax.numpy. Write jnp.exp "
            "in place of np.exp or math.exp, and jnp.where in place of `if`."
        )
        raise
    except AttributeError as error:
        if isinstance(error.obj, PointPattern):
            error.add_note(
                "A model of your own takes an Observation, and not the pattern itself. Pass "
                "lz.Observation(pattern, domain, covariates) to lz.fit."
            )
        raise
    traced = tracers.pop()
    if not (traced.observed or traced.rows or ARRIVALS in traced.variables):
        raise InputError(
            "The model never calls lz.observe, so it has no points to fit. Nor does it observe a "
            "value for each row of any Locations or Areas among its arguments."
        )
    if not traced.free and not traced.fields:
        raise InputError("The model has no parameter and no field, so there is nothing to fit.")
    _call.prepare(explored, np.float64(0), np.float64(0.5))
    ends = np.cumsum([0, *(free.size for free in traced.free.values())]).tolist()
    sites = {name: slice(*ends[i : i + 2]) for i, name in enumerate(traced.free)}
    shapes = {name: free.shape for name, free in traced.free.items()}

    def evaluate(data: Bundled | None, parameters: jax.Array, at_nodes: list[jax.Array]) -> Outcome:
        def unconstrained(msg: Message, _: Transform) -> jax.Array:
            return parameters[sites[msg["name"]]].reshape(shapes[msg["name"]])

        remaining = itertools.chain(*map(_by_observation, at_nodes, readings))
        return run(data, _Tracer(unconstrained, lambda _: next(remaining), args, reads))

    readings = _readings(list(traced.fields.values()))
    uses, projections, pools = _uses(readings)
    inputs = np.zeros(ends[-1]), [np.zeros(use.nodes) for use in uses]
    likelihoods = [site.likelihood for site in traced.observed.values()]
    blocks = [site.block for site in traced.fields.values()]
    frozen = Frozen.trace(evaluate, source, data, *inputs, rules=data is None)
    included = {name: np.ones(len(site.rows.xy), bool) for name, site in traced.rows.items()}
    program = Program(frozen, blocks, projections, likelihoods, pools, included, uses)

    def in_float32() -> Frozen:
        # JAX reuses its copy of an array, in either precision, while a trace that used it lives.
        with TRACING, jax.enable_x64(False), jax.default_matmul_precision("highest"):
            gc.collect()
            frozen = Frozen.trace(evaluate, source, data, *inputs, rules=data is None)
            gc.collect(1)  # what that trace left is still young
        return frozen

    score = 1.2816  # the 90% point
    scores = map(np.float64, (-score, 0, score))
    low, middle, high = (_call.host(explored, z, ndtr(z)) for z in scores)
    spread = np.abs(high[0] - low[0]) / (2 * score)
    spread = np.where(spread > 1e-13 * (np.abs(low[0]) + np.abs(high[0])), spread, 1.0)
    ranges = {name: (min(low[1][name], high[1][name]), mid) for name, mid in middle[1].items()}
    problem = Problem(
        program=jax.device_put(fresh_views(program)),
        sites=sites,
        start=middle[0],
        spread=spread,
        skew=((low[0] + high[0]) / 2 - middle[0]) / spread,
        hints=traced.hints,
        tuning=next(filter(None, (likelihood.tuning for likelihood in likelihoods)), Tuning()),
        variables={name: value.shape for name, value in traced.variables.items()},
        priors=traced.priors if data is None else data.priors,
        dims=traced.dims | ({} if data is None else data.dims),
        observed={name: site.obs for name, site in traced.observed.items()},
        rows={name: site.observed(name, *middle[2][name]) for name, site in traced.rows.items()},
        others=middle[3],
        terms=traced.terms,
        thinned=[],
        used_on=[reading.obs for reading in readings],
        fields={name: site.observations[0] for name, site in traced.fields.items()},
        prior_ranges={name: (float(tenth), float(mid)) for name, (tenth, mid) in ranges.items()},
        is_bundled=data is not None,
        in_float32=in_float32,
        diagnostics={},
    )
    thins = [site.predictor.thinning is not None for site in traced.observed.values()]
    owners = zip(problem.observations, problem.site_numbers, strict=True)
    problem.thinned.extend(name for name, site in owners if thins[site])
    require_idle(problem, middle[4])
    return problem


def sample_prior(model: Any, args: tuple[object, ...], key: jax.Array) -> dict[str, jax.Array]:
    """One draw of a model's variables from their priors.

    A variable is NaN if it depends on a field, or on a prior that cannot be sampled.
    """
    keys = (jax.random.fold_in(key, number) for number in itertools.count())

    def sampled(msg: Message, transform: Transform) -> jax.Array:
        shape = msg["kwargs"].get("sample_shape") or ()
        try:
            return transform.inv(msg["fn"].sample(next(keys), shape))
        except NotImplementedError:
            return jnp.full(transform.inverse_shape(msg["fn"].shape(shape)), jnp.nan)

    tracer = _Tracer(sampled, lambda size: jnp.full(size, jnp.nan), args)
    with TRACING, tracer:
        call(model, args)
    return tracer.variables


class _Reading(NamedTuple):
    """A latent block, by its number, at the nodes of `obs`, which the model gets in `parts`."""

    field: int
    block: LatentBlock
    obs: Observation
    parts: tuple[Observation, ...]


def _readings(sites: list[LatentSite]) -> list[_Reading]:
    """Each block on each of its observations, or on all at once if they are those of a plate.

    Laplace then knows at which nodes a shared field meets the fields of the plate's members.
    """
    every = (obs for site in sites for obs in site.observations)
    plates = {tuple(obs.plots.values()): obs for obs in every if isinstance(obs, Plate)}
    readings = []
    groups: list[tuple[Observation, tuple[Observation, ...]]]
    for field, site in enumerate(sites):
        if site.observations in plates and site.block.components == 1:
            groups = [(plates[site.observations], site.observations)]
        else:
            groups = [(obs, (obs,)) for obs in site.observations]
        readings += [_Reading(field, site.block, *group) for group in groups]
    return readings


def _by_observation(values: jax.Array, reading: _Reading) -> Sequence[jax.Array]:
    ends = np.cumsum(list(map(len, reading.parts)))[:-1]
    return jnp.split(values, ends) if len(ends) else [values]


def _uses(
    readings: list[_Reading],
) -> tuple[tuple[Use, ...], list[Projection], list[Indices | None]]:
    """The use of each reading, with its projection and its pools."""
    numbers: dict[Observation, int] = {}
    uses, projections, pools = [], [], []
    for field, latent, obs, parts in readings:
        number = numbers.setdefault(obs, len(numbers))
        of_node, count = layout_of(obs).pools or (None, 0)
        uses.append(Use(field, number, latent.size_on(obs), count))
        pools.append(of_node)
        own = list(map(latent.projection, parts))
        projections.append(Projection.joined(own, latent.value_size) if own[1:] else own[0])
    return tuple(uses), projections, pools
