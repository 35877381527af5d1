"""An exact Gibbs step for the overall level of each draw's intensity.

The data fix the total number of points far more tightly than any Gaussian in the log
intensity can express. If some combination of the coefficients shifts the whole log intensity
(an intercept, usually), its distribution given everything else is known, and drawing it
afresh can only bring the approximation nearer to the posterior. For any other likelihood, it
is taken from the Poisson one with the same slope and curvature.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from lgcpzoo.arrays import Bools, Floats
from lgcpzoo.engines.runtime.compiling import NodeJit
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.program import Outcome, Program, run_on_host
from lgcpzoo.jax_types import PyTree
from lgcpzoo.linalg.sparsity import add_at

# The observed count, the expected count, and the slope and curvature of the remaining log density.
_Profile = tuple[jax.Array, ...]


@NodeJit
def _profile(
    program: Program, parameters: jax.Array, values: list[jax.Array], directions: jax.Array
) -> PyTree:
    """For each draw, the derivatives along `directions` of all but the sites' likelihoods.

    They follow the observed and the expected count that stand in for each site that is not Poisson.
    """

    def of_draw(parameters: jax.Array, values: list[jax.Array]) -> PyTree:
        # Fused with the projection's look-ups, an exponential would not be vectorised.
        at_nodes = jax.lax.optimization_barrier(program.project(values))

        def rest(shifts: jax.Array) -> jax.Array:
            outcome = program.run(parameters + shifts @ directions, at_nodes)
            return outcome.log_prior + program.log_other(outcome)

        counts = [
            None if site.is_poisson else [row.sum() for row in site.as_poisson(predictor)]
            for site, predictor in program.sites(program.run(parameters, at_nodes))
        ]
        slope_twice = jax.jacfwd(lambda shifts: (jax.grad(rest)(shifts),) * 2, has_aux=True)
        curvature, slope = slope_twice(jnp.zeros(len(directions)))
        return counts, slope, curvature

    return jax.vmap(of_draw)(parameters, values)


class Levels:
    """The directions in which the parameters raise the log intensity of some sites by one.

    Attributes:
        exact: The parameters that are such a direction by themselves, and so are drawn exactly.
    """

    def __init__(self, problem: Problem, linear: Bools) -> None:
        self._problem = problem
        # Two values of the hyperparameters, since a direction must hold for all.
        starts = problem.start, problem.start + 0.1 * problem.spread * ~linear
        steps = np.diag(problem.spread)[linear]
        rows = np.concatenate([start + np.vstack([0 * start, steps]) for start in starts])
        values = [np.zeros((len(rows), field.value_size)) for field in problem.program.fields]
        columns, owners = [], []
        for site, eta in enumerate(problem.run(rows, values).log_intensities):
            nodes = np.linspace(0, eta.shape[1] - 1, min(eta.shape[1], 5000)).astype(int)
            for half in np.split(eta[:, nodes], 2):
                finite = np.isfinite(half).all(axis=0)
                columns.append((half[1:, finite] - half[0, finite]).T)
                owners.append(np.full(finite.sum(), problem.site_numbers[site]))
        design = np.concatenate([np.zeros((0, len(steps))), *columns])
        owner = np.concatenate([np.arange(0), *owners])

        groups: list[np.ndarray] = []
        directions = []
        count = len(problem.observed)
        for group in [*np.eye(count, dtype=bool), np.ones(count, dtype=bool)]:
            if linear.any() and not (group.all() and len(groups) == count):
                amounts = np.linalg.lstsq(design, group[owner].astype(float))[0]
                if np.abs(design @ amounts - group[owner]).max() < 1e-7:
                    groups.append(group)
                    directions.append(amounts @ steps)
        self._groups = np.reshape(groups, (len(groups), count))
        self._directions = np.reshape(directions, (len(groups), problem.size))
        moved = np.abs(self._directions) > 1e-6 * problem.spread
        self.exact = moved[moved.sum(axis=1) == 1].any(axis=0)

    def prepare(self) -> None:
        """Compile ahead of the first use."""
        if len(self._groups):
            _profile.prepare(self._problem.program, *self._problem.blank_batch(), self._directions)

    def redraw(self, parameters: Floats, values: list[Floats], rng: np.random.Generator) -> Floats:
        """The parameters of a batch of draws, each with its levels drawn afresh."""
        if not len(self._groups):
            return parameters
        program = self._problem.program
        counts, slopes, curvatures = _profile.host(program, parameters, values, self._directions)
        if None in counts:
            outcome = run_on_host(program, parameters, values)
            sites = zip(counts, program.sites(outcome), strict=True)
            counts = [pair or site.totals(predictor) for pair, (site, predictor) in sites]
        events, totals = np.transpose(counts, (1, 2, 0))

        def derivatives(number: int, shifts: Floats) -> tuple[Floats, Floats]:
            moved = np.sum(curvatures[:, number] * shifts, axis=1)
            return slopes[:, number] + moved, curvatures[:, number, number]

        return parameters + self._sweep(events, totals, derivatives, rng) @ self._directions

    def redraw_given(
        self,
        totals: Floats,
        parameters: Floats,
        run: Callable[[Floats], Outcome],
        rng: np.random.Generator,
    ) -> tuple[Floats, Floats]:
        """As `redraw`, for Poisson sites whose expected totals are known, by draw and site.

        `run` needs no fields. The second result is how far each of those log totals has risen.
        """
        sites = self._problem.program.likelihoods
        events = np.array([np.asarray(site.counts).sum() for site in sites])

        def derivatives(number: int, shifts: Floats) -> tuple[Floats, Floats]:
            # The rest of the log density is quadratic in linear coefficients.
            moved, direction = parameters + shifts @ self._directions, self._directions[number]
            outcome = run(np.concatenate([moved + step * direction for step in (-1, 0, 1)]))
            below, here, above = np.split(outcome.log_prior + outcome.log_other, 3)
            return (above - below) / 2, above + below - 2 * here

        shifts = self._sweep(events, totals, derivatives, rng)
        return parameters + shifts @ self._directions, shifts @ self._groups

    def _sweep(
        self,
        events: Floats,
        totals: Floats,
        derivatives: Callable[[int, Floats], tuple[Floats, Floats]],
        rng: np.random.Generator,
    ) -> Floats:
        """Draws by groups: the change in each level, drawn in turn.

        `derivatives` gives the slope and the curvature of the remaining log density along the
        direction of one group, after the changes so far.
        """
        shifts = np.zeros((len(totals), len(self._groups)))
        for number, group in enumerate(self._groups):
            expected = (totals * np.exp(shifts @ self._groups))[:, group].sum(axis=1)
            observed = events[..., group].sum(axis=-1)
            shifts[:, number] = _shifts(expected, observed, *derivatives(number, shifts), rng)
        return shifts


@NodeJit
def _group_profile(
    program: Program, parameters: jax.Array, values: list[jax.Array], entries: jax.Array
) -> _Profile:
    """For each draw, the groups' counts, and the derivatives of their intercepts' log prior."""

    def of_draw(parameters: jax.Array, values: list[jax.Array]) -> _Profile:
        at_nodes, zero = program.project(values), jnp.zeros(len(entries))

        def log_prior(shifts: jax.Array) -> jax.Array:
            return program.run(parameters.at[entries].add(shifts), at_nodes).log_prior

        [(likelihood, predictor)] = program.sites(program.run(parameters, at_nodes))
        sums = (add_at(zero, likelihood.groups, row) for row in likelihood.as_poisson(predictor))
        return *sums, *jax.jvp(jax.grad(log_prior), (zero,), (zero + 1,))

    return jax.vmap(of_draw)(parameters, values)


class GroupLevels:
    """The intercepts of a likelihood's groups of nodes, which are independent given all else."""

    def __init__(self, problem: Problem, linear: Bools) -> None:
        self._program = problem.program
        self.exact = problem.hinted(lambda hint: hint.local) & linear
        self._entries = np.flatnonzero(self.exact)

    def prepare(self) -> None:
        """Compile nothing ahead."""

    def redraw(self, parameters: Floats, values: list[Floats], rng: np.random.Generator) -> Floats:
        """The parameters of a batch of draws, each with its intercepts drawn afresh."""
        if not len(self._entries):
            return parameters
        profile = _group_profile.host(self._program, parameters, values, self._entries)
        events, totals, slopes, curvatures = map(np.ravel, profile)
        drawn = _shifts(totals, events, slopes, curvatures, rng)
        shifts = np.zeros_like(parameters)
        shifts[:, self._entries] = drawn.reshape(len(parameters), -1)
        return parameters + shifts


def levels_of(problem: Problem, linear: Bools) -> Levels | GroupLevels:
    """The Gibbs step for a problem's levels: by group if each group of nodes has its own."""
    is_grouped = problem.hinted(lambda hint: hint.local).any()
    return (GroupLevels if is_grouped else Levels)(problem, linear)


def _shifts(
    totals: Floats, events: Floats, slopes: Floats, curvatures: Floats, rng: np.random.Generator
) -> Floats:
    """A draw of the change in each level."""
    log_total, precision = np.log(totals), np.maximum(-curvatures, 0)
    shape = np.maximum(events, 0) + slopes + precision * log_total
    shifts = draw_log_total(shape, precision, rng) - log_total
    # Under a prior that all but fixes the level, the Gaussian is exact and the grid is not.
    return np.where(precision > 1e4 * (1 + totals), 0, shifts)


def draw_log_total(shape: Floats, precision: Floats, rng: np.random.Generator) -> Floats:
    """Draw s from each density proportional to exp(shape s - exp(s) - precision s^2 / 2).

    It is log-concave, so a grid that closes in on the mass can be inverted.
    """
    low = np.minimum(shape / np.maximum(precision, 1e-3), 0)
    low -= np.minimum(9 / np.sqrt(precision + 1e-6), 50 / np.clip(shape - 1, 0.01, 1)) + 5
    high = np.log(np.maximum(shape, 0) + 1) + 4
    # With many points the mass is within 6 sd of a known place, and one grid is enough.
    count = shape - precision * np.log(np.maximum(shape, 1))
    if is_narrow := bool(np.all((count > 100) & (count > 0.99 * shape))):
        low, high = np.log(count) + np.outer([-6, 6], count**-0.5)
    share, rows = np.linspace(0, 1, 129), np.arange(len(shape))
    for _ in range(1 if is_narrow else 4):
        grid = low[:, None] + (high - low)[:, None] * share
        middle = (grid[:, 1:] + grid[:, :-1]) / 2
        density = shape[:, None] * middle - np.exp(middle) - 0.5 * precision[:, None] * middle**2
        density -= density.max(axis=1, keepdims=True)
        alive = density > -14
        low = grid[rows, np.maximum(alive.argmax(axis=1) - 1, 0)]
        high = grid[rows, np.minimum(129 - alive[:, ::-1].argmax(axis=1), 128)]
    cell = np.argmax(density + rng.gumbel(size=density.shape), axis=1)
    return rng.uniform(grid[rows, cell], grid[rows, cell + 1])
