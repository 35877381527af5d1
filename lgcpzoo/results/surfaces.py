"""Draws of the intensity over space, from a record's draws of parameters and fields."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Literal

import jax
import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Floats, Ints, row_products
from lgcpzoo.blocks.likelihoods.likelihood import Predictor
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.domains.observations.layout import Layout
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.stacking import parts_in_time, period_layout
from lgcpzoo.engines.draws.log_linear import BEST_DRAWS, LogLinear
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.runtime.threads import thread_map
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.program import Outcome
from lgcpzoo.engines.tracing.trace import trace_model
from lgcpzoo.errors import InputError
from lgcpzoo.models.base.model import Model, on_observation

# From some draws, batches of their weighted sums. It adds their sum at each node to the vector.
Summer = Callable[[Ints, Floats], Iterator[Floats]]

# A pass is cut into so many jobs for the threads, whatever their number.
_JOBS = 4
# With fewer values in all draws, a pass is over before the short cut's matrices are made.
_MIN_VALUES = 10_000_000
# The short cut holds a batch of draws of all sums at once, so it takes no more than these.
_MAX_SUMS = 50_000


def by_running(batches: Callable[[Ints], Iterable[Floats]], weights: sparse.csr_array) -> Summer:
    """The sums under the rows of `weights`, from batches of runs at the nodes."""

    def summer(picks: Ints, by_node: Floats) -> Iterator[Floats]:
        for batch in batches(picks):
            by_node += batch.sum(axis=0)
            yield row_products(weights, batch)

    return summer


def by_short_cut(record: Record, site: int, weights: sparse.csr_array) -> Summer | None:
    """The same for a site's intensity, if the model is log-linear and that saves time."""
    count, nodes = weights.shape
    if len(record.kept) * nodes < _MIN_VALUES or count > _MAX_SUMS:
        return None
    with jax.enable_x64(True):
        if (model := LogLinear.of(record.problem)) is None:
            return None
    by_sum = sparse.csr_array(weights.T)

    def summer(picks: Ints, by_node: Floats) -> Iterator[Floats]:
        for rows in np.split(picks, np.arange(BEST_DRAWS, len(picks), BEST_DRAWS)):
            values = [field[rows] for field in record.fields]
            inputs = model.inputs(record.parameters[record.kept[rows]], values)
            yield model.integrals(site, by_sum, inputs, by_node)

    return summer


def one_pass(
    record: Record, summer: Summer, shape: tuple[int, int], dtype: type
) -> tuple[np.ndarray, Floats]:
    """The sums of each kept draw, and the mean at the nodes. `shape` is that of the weights."""
    count, batch = len(record.kept), record.problem.batch
    sums: np.ndarray = np.empty((count, shape[0]), dtype)

    def fill(picks: Ints) -> Floats:
        done, by_node = picks[0], np.zeros(shape[1])
        for rows in summer(picks, by_node):
            sums[done : done + len(rows)] = rows
            done += len(rows)
        return by_node

    size = batch * -(-count // (_JOBS * batch))
    jobs = np.split(np.arange(count), np.arange(size, count, size))
    return sums, np.sum(thread_map(fill, jobs, record.problem.threads(2)), axis=0) / count


# The intensity of all points, that of their detections in one search, or the ratio of the two.
Quantity = Literal["parent", "thinned", "detection"]
# A zoo model or a user's NumPyro function, and the positional arguments that it is called with.
ModelFunction = Callable[..., object]
Arguments = tuple[object, ...]


def at_nodes(predictor: Predictor, quantity: Quantity) -> Floats:
    """A quantity at the nodes, in a batch of runs."""
    if quantity != "detection":
        return predictor.parent if quantity == "parent" else predictor.intensity
    thinning = predictor.thinning
    return np.ones_like(predictor.log_intensity) if thinning is None else np.exp(thinning[1])


def _refusal(where: str, reason: str) -> InputError:
    return InputError(
        f"The model cannot predict {where}: {reason}. Pass the Observation to lz.fit as an "
        "argument, take all values at the nodes from it, and centre by fixed numbers."
    )


def retraced(
    model: ModelFunction,
    args: Arguments,
    site: str,
    extended: Mapping[Observation, Observation],
    where: str,
) -> Problem:
    """Trace a model with other observations, the first for `site`. `where` says what for."""
    new = next(iter(extended.values()))
    if isinstance(model, Model):
        model = on_observation(model, new, site)
    else:
        args = jax.tree.map(
            lambda arg: extended.get(arg, arg) if isinstance(arg, Observation) else arg, args
        )
    try:
        with jax.enable_x64(True):
            problem = trace_model(model, args)
    except (TypeError, ValueError) as error:
        raise _refusal(where, f"with more nodes it fails ({error})") from error
    if not isinstance(model, Model) and problem.observations.get(site) is not new:
        raise _refusal(where, "its observation is not among its arguments")
    return problem


def require_unchanged(before: Floats, after: Floats, where: str) -> None:
    """Refuse a model whose values at its own nodes have changed, now that there are more."""
    if not np.allclose(before, after, rtol=1e-11, atol=0):
        raise _refusal(where, "adding nodes changes its intensity at the others")


class Surface:
    """The intensity of one `observe` site, in the draws whose fields were kept."""

    def __init__(self, record: Record, site: str) -> None:
        self.record, self.site = record, site
        self.obs = record.problem.observations[site]
        self.number = list(record.problem.observations).index(site)
        self._site_number = record.problem.site_numbers[self.number]
        self.likelihood = record.problem.program.likelihoods[self._site_number]

    @property
    def has_nugget(self) -> bool:
        """Whether the site's points clump within pieces."""
        return self.likelihood.clumps is not None

    def require_pattern(self) -> PointPattern:
        """The site's points. Counts in polygons are refused."""
        if not layout_of(self.obs).has_pattern:
            raise InputError(
                f"The points of {self.site!r} were only counted, so their places are unknown. Use "
                "count() for numbers, and lz.checks.row_residuals to check the fit."
            )
        return self.obs.pattern

    def outcomes(
        self, picks: Ints | None = None, problem: Problem | None = None
    ) -> Iterator[Outcome]:
        """Batches of runs of the model, for all or some of the kept draws."""
        return self.record.outcomes(picks, problem)

    def predictors(
        self, picks: Ints | None = None, problem: Problem | None = None
    ) -> Iterator[Predictor]:
        """This site's part of each of `outcomes`."""
        return (outcome.predictors[self.number] for outcome in self.outcomes(picks, problem))

    def batches(
        self, quantity: Quantity, picks: Ints | None = None, problem: Problem | None = None
    ) -> Iterator[Floats]:
        """Batches of a quantity at the nodes, for all or some of the kept draws."""
        return (at_nodes(predictor, quantity) for predictor in self.predictors(picks, problem))

    def without_class(self, name: str) -> Record:
        """The record, with the cells of one of this site's classes given to the others."""
        record, likelihoods = copy.copy(self.record), list(self.record.problem.program.likelihoods)
        likelihoods[self._site_number] = self.likelihood.without_class(name)
        record.problem = record.problem.with_likelihoods(likelihoods)
        return record

    def mean(self, quantity: Quantity) -> Floats:
        """The posterior mean at the nodes."""
        return self.sums_and_mean(quantity, sparse.csr_array((0, len(self.obs))))[1]

    def sums_and_mean(
        self, quantity: Quantity, weights: sparse.csr_array, dtype: type = float
    ) -> tuple[np.ndarray, Floats]:
        """From one pass over the kept draws, their `integrals` and their `mean`."""
        # A subclass has other predictors. A log-linear model misses no points.
        is_plain = type(self) is Surface and quantity != "detection"
        summer = by_short_cut(self.record, self._site_number, weights) if is_plain else None
        summer = summer or by_running(partial(self.batches, quantity), weights)
        return one_pass(self.record, summer, weights.shape, dtype)

    def expected(self, picks: Ints | None = None, problem: Problem | None = None) -> Floats:
        """The mean intensity of detections, with discrete variables averaged out and not drawn."""
        likelihood = (problem or self.record.problem).program.likelihoods[self._site_number]
        batches = (likelihood.components(batch)[1] for batch in self.predictors(picks, problem))
        total = sum(batch.sum(axis=1).sum(axis=0) for batch in batches)
        return np.asarray(total) / len(self.record.kept if picks is None else picks)

    def expected_with_clumps(self) -> Floats:
        """The mean intensity of detections, times the nugget's effects given the fitted points.

        An event has the intensity of its host, as in the likelihood, but its own detection.
        """
        problem, total = self.record.problem, np.zeros(len(self.obs))
        weights = problem.by_observation(problem.program.weights)[self.number]
        nodes = problem.by_observation([np.arange(len(obs)) for obs in problem.observed.values()])
        assert self.likelihood.clumps is not None
        clumps = self.likelihood.clumps.among(nodes[self.number][0], nodes[self.number][-1] + 1)
        events, hosts = layout_of(self.obs).events_and_hosts()
        for predictor in self.predictors():
            rates, shares = self.likelihood.components(predictor)
            effects = clumps.mean_effects(weights * rates, np.reshape(predictor.nugget, (-1, 1, 1)))
            means, detection = np.sum(shares * effects, axis=1), at_nodes(predictor, "detection")
            means[:, events] = means[:, hosts] * detection[:, events] / detection[:, hosts]
            total += means.sum(axis=0)
        return total / len(self.record.kept)

    def integrals(self, quantity: Quantity, weights: Floats, picks: Ints | None = None) -> Floats:
        """Weighted sums of a quantity: `weights` is (sums, nodes), and the result (draws, sums)."""
        done, count = 0, len(self.record.kept if picks is None else picks)
        result = np.empty((count, weights.shape[0]))
        for batch in self.batches(quantity, picks):
            result[done : done + len(batch)] = (weights @ batch.T).T
            done += len(batch)
        return result

    def totals(self, quantity: Quantity, picks: Ints | None = None) -> Floats:
        """Draws of the expected number of all points, or of their detections."""
        weights = layout_of(self.obs).areas if quantity == "parent" else self.obs.weights
        return self.integrals(quantity, weights[None], picks)[:, 0]

    def extend(
        self, quantity: Quantity, extended: Observation, model: ModelFunction, args: Arguments
    ) -> Problem:
        """Trace the model again on an observation with further nodes.

        A model whose quantity then changes at the original nodes is refused.
        """
        problem = retraced(model, args, self.site, {self.obs: extended}, "at new locations")
        old, first = len(self.obs), np.arange(1)
        before = next(self.batches(quantity, first))
        after = next(self.batches(quantity, first, problem))
        require_unchanged(before, after[:, :old], "at new locations")
        return problem

    def predict(
        self, quantity: Quantity, extended: Observation, model: ModelFunction, args: Arguments
    ) -> Floats:
        """Draws of a quantity at the nodes that `extended` adds to the observation."""
        problem, old = self.extend(quantity, extended, model, args), len(self.obs)
        batches = self.batches(quantity, None, problem)
        return np.concatenate([batch[:, old:].copy() for batch in batches])


class AllTypes(Surface):
    """The summed intensity of types that share their nodes. `obs` has the points of all."""

    def __init__(self, record: Record, obs: Observation) -> None:
        super().__init__(record, next(iter(record.problem.observations)))
        self.obs, self.site = obs, "all types"

    def predictors(
        self, picks: Ints | None = None, problem: Problem | None = None
    ) -> Iterator[Predictor]:
        for outcome in self.outcomes(picks, problem):
            yield Predictor(np.log(sum(predictor.intensity for predictor in outcome.predictors)))


class PeriodSurface(Surface):
    """One period of a site on a SpaceTime, as a surface in space: its rate times its length."""

    def __init__(self, whole: Surface, period: int) -> None:
        super().__init__(whole.record, whole.site)
        self._layout, self._period = layout_of(whole.obs), period
        self.obs = parts_in_time(self._layout)[period].obs

    def predictors(
        self, picks: Ints | None = None, problem: Problem | None = None
    ) -> Iterator[Predictor]:
        for predictor in super().predictors(picks, problem):
            yield within_period(predictor, self._layout, self._period)


def within_period(predictor: Predictor, layout: Layout, period: int) -> Predictor:
    """The part of a batch of runs that falls on one period's own observation."""
    layout = period_layout(layout)
    nodes, length = layout.span(period), layout.lengths[period]
    parent, thinned = (
        logs[:, nodes] + np.log(length) for logs in (predictor.log_parent, predictor.log_intensity)
    )
    thinning = predictor.thinning and (parent, predictor.thinning[1][:, nodes])
    if not layout.parts[period].is_searched:
        thinned = np.full_like(thinned, -np.inf)
        thinning = parent, thinned
    nugget = None if predictor.nugget is None else predictor.nugget / length
    return Predictor(thinned, thinning, nugget)
