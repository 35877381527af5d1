"""The mode of the parameters' posterior from its gradient alone, and joint draws around it."""

from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np

from lgcpzoo.arrays import Bools, Floats
from lgcpzoo.engines.base import Context
from lgcpzoo.engines.common.target import Target, climb, hessian_rows, hessian_times
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Report
from lgcpzoo.engines.laplace.accuracy import bend_cautions, sparseness, width_cautions
from lgcpzoo.engines.laplace.iterative.products import (
    curvature_slope,
    inverse_root,
    slope,
    solve,
    trace_slope,
)
from lgcpzoo.engines.laplace.level import levels_of
from lgcpzoo.engines.laplace.marginal import NoModeError
from lgcpzoo.engines.runtime.compiling import QuickJit
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.roles import Roles

# Few probes serve until the mode is near, and for differences, in which their error cancels.
_FEW_PROBES, _PROBES = 3, 16
_MAX_NEWTON_STEPS, _MAX_STEPS, _MAX_ROUNDS = 60, 12, 6
# The search ends this many standard deviations from the mode; a Newton step covers the rest.
_NEAR_ENOUGH = 0.5
# The trust region's largest radius, in prior sd.
_MAX_RADIUS = 0.6


class Point(NamedTuple):
    """The Laplace approximation at some parameters.

    Attributes:
        state: The parameters, followed by the mode of the fields' noise.
        gradient: The gradient of minus the log marginal posterior.
        skew: How far the noise's mean lies from its mode, to first order.
        scatter: Each probe's own estimate of the gradient, less their mean.
    """

    state: Floats
    gradient: Floats
    skew: Floats
    scatter: Floats


class Search:
    """Evaluates the approximation. Each solve starts from the last of its kind.

    Attributes:
        slopes: The derivative of the noise's mode, a row for each parameter, as last measured.
    """

    def __init__(self, problem: Problem, linear: Bools, bar: Any) -> None:
        self.target, self._problem, self._linear = Target.of(problem, centring=1.0), problem, linear
        size = self.target.white_size
        # The probes do not depend on the seed, so that seeds differ by Monte Carlo error alone.
        self._signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), (_PROBES, size))
        self._solved, self._skew = self._signs.astype(float), np.zeros(size)
        self.slopes = np.zeros((problem.size, size))
        # What integrating the linear coefficients out adds to the gradient. It changes slowly.
        self._tilt = np.zeros(problem.size + size)
        self.work: Counter[str] = Counter()
        self._bar = bar

    def _solve(self, state: Floats, right: Floats, guess: Floats, tolerance: float) -> Floats:
        self.work["solves"] += 1
        solution, residual = solve.host(self.target, state, right, guess, np.float64(tolerance))
        if not residual < 10 * tolerance:
            raise NoModeError("conjugate gradients did not converge")
        return np.asarray(solution)

    def _mode(self, starts: list[Floats], tolerance: float) -> tuple[Floats, Floats]:
        """The state at the noise's mode, and the energy's gradient there."""
        size = self._problem.size
        tried = [(*slope.host(self.target, state), state) for state in starts]
        energy, gradient, state = min(tried, key=lambda trial: np.nan_to_num(trial[0], nan=np.inf))
        for _ in range(_MAX_NEWTON_STEPS):
            length = np.linalg.norm(gradient[size:])
            if length < tolerance:
                return state, gradient
            accuracy = float(np.clip(0.5 * tolerance / length, 0.03, 0.3))
            noise_step = self._solve(state, -gradient[size:], 0 * state[size:], accuracy)
            step = np.pad(noise_step, (size, 0))
            for share in 0.5 ** np.arange(40):
                new_energy, new_gradient = slope.host(self.target, state + share * step)
                if new_energy <= energy + 1e-4 * share * step @ gradient + 1e-12 * abs(energy):
                    break
            else:
                raise NoModeError("no step lowered the energy")
            energy, gradient, state = new_energy, new_gradient, state + share * step
        raise NoModeError(f"it had not settled after {_MAX_NEWTON_STEPS} steps")

    def evaluate(self, near: Floats, step: Floats, *, rough: bool, few: bool = False) -> Point:
        """The approximation a step in the parameters away from a state.

        `rough` loosens the tolerances. It also takes fewer probes, as `few` does.
        """
        size, count = self._problem.size, _FEW_PROBES if rough or few else _PROBES
        tolerance = 2e-2 if rough else 2e-3
        starts = [near + np.append(step, move) for move in (step @ self.slopes, 0 * near[size:])]
        state, gradient = self._mode(starts, 2.0 if rough else 0.1)
        total, by_probe = gradient + self._tilt, []
        for k, signs in enumerate(self._signs[:count].astype(float)):
            self._solved[k] = self._solve(state, signs, self._solved[k], tolerance)
            estimate = trace_slope.host(self.target, state, self._solved[k], signs)
            total += estimate / count
            by_probe.append(estimate[:size] + self.slopes @ estimate[size:])
        self._skew = self._solve(state, -total[size:], self._skew, tolerance)
        # With exact solves the noise's part would now be zero; the slopes correct for what is left.
        total += hessian_times(self.target, state, np.pad(self._skew, (size, 0))[None])[0]
        self.work["evaluations"] += 1
        self._bar.update()
        marginal = total[:size] + self.slopes @ total[size:]
        return Point(state, marginal, self._skew, np.array(by_probe) - np.mean(by_probe, axis=0))

    def measure_slopes(self, state: Floats, *, rough: bool) -> Floats:
        """Update `slopes` and the tilt. Returns the Hessian of the energy at the noise's mode."""
        linear, size = self._linear, self._problem.size
        tolerance = 3e-3 if rough else 3e-4
        for i in range(size):
            row = hessian_rows(self.target, state, np.array([i]))[0]
            self.slopes[i] = self._solve(state, -row[size:], self.slopes[i], tolerance)
        directions = np.hstack([np.eye(size), self.slopes])
        products = (hessian_times(self.target, state, row[None])[0] for row in directions)
        hessian = np.array([directions @ product for product in products])
        root = _root(hessian[np.ix_(linear, linear)], self._problem.spread[linear])[0]
        axes = root.T @ directions[linear]
        tilts = (curvature_slope.host(self.target, state, axis) for axis in axes)
        self._tilt = sum(tilts, 0 * state)
        return hessian

    def curvature(self, state: Floats, axes: Floats, *, rough: bool) -> tuple[Point, Floats]:
        """The approximation, and its Hessian from steps along `axes` of the nonlinear parameters.

        The log-determinant barely bends along the linear ones, which need no steps.
        """
        linear, size = self._linear, self._problem.size
        hessian = self.measure_slopes(state, rough=rough)
        here = self.evaluate(state, np.zeros(size), rough=rough)
        steps = np.eye(size)
        steps[np.ix_(~linear, ~linear)] = axes
        mixed = hessian[np.ix_(linear, ~linear)] @ axes
        steps[np.ix_(linear, ~linear)] = -np.linalg.solve(hessian[np.ix_(linear, linear)], mixed)
        changes = hessian @ steps
        by_few = here.gradient + here.scatter[:_FEW_PROBES].mean(axis=0)
        for j in np.flatnonzero(~linear):
            there = self.evaluate(here.state, steps[:, j], rough=rough, few=True)
            changes[:, j] = there.gradient - by_few
        along = steps.T @ changes
        along[np.ix_(~linear, linear)] = along[np.ix_(linear, ~linear)].T
        inverse = np.linalg.inv(steps)
        return here, inverse.T @ (along + along.T) / 2 @ inverse

    def run(self) -> tuple[Point, Floats, bool]:
        """A point near the mode, a root of the covariance, and whether the search settled."""
        problem, linear, spread = self._problem, self._linear, self._problem.spread
        state = np.append(problem.start, np.zeros(self.target.white_size))
        state = climb(self.target, state, np.flatnonzero(linear), spread[linear], dense=True)
        state = self._mode([state], 2.0)[0]
        axes = np.diag(0.1 * spread[~linear])
        rough = True
        for _ in range(_MAX_ROUNDS):
            here, hessian = self.curvature(state, axes, rough=rough)
            root, positive = _root(hessian, spread)
            if not rough and positive and np.linalg.norm(root.T @ here.gradient) < _NEAR_ENOUGH:
                return here, root, True
            here, root = self._descend(here, root, rough=rough)
            state, rough = here.state, rough and bool(np.linalg.norm(root.T @ here.gradient) > 3)
            axes = np.linalg.cholesky(root[~linear] @ root[~linear].T).astype(float)
            axes /= np.maximum(np.linalg.norm(axes / spread[~linear, None], axis=0) / 0.05, 1)
        return here, root, False

    def _descend(self, here: Point, root: Floats, *, rough: bool) -> tuple[Point, Floats]:
        """Run BFGS in a trust region. Returns the point reached, and a root of the covariance."""
        spread, covariance, radius = self._problem.spread, root @ root.T, _MAX_RADIUS
        for _ in range(_MAX_STEPS):
            step = -covariance @ here.gradient
            if -step @ here.gradient < _NEAR_ENOUGH**2:
                break
            length = np.abs(step / spread).max()
            step *= min(radius / length, 1)
            there = self.evaluate(here.state, step, rough=rough)
            change = there.gradient - here.gradient
            if change @ step > 0:
                turn = np.eye(len(step)) - np.outer(step, change) / (change @ step)
                covariance = turn @ covariance @ turn.T + np.outer(step, step) / (change @ step)
            # By the trapezium rule, a step that ends steeper than it began has gone uphill.
            if (there.gradient + here.gradient) @ step < 0:
                here, radius = there, min(2 * radius, _MAX_RADIUS)
            else:
                radius = min(radius, length) / 3
        return here, np.linalg.cholesky(covariance).astype(float)


def _root(hessian: Floats, spread: Floats) -> tuple[Floats, bool]:
    """A square root of a Hessian's inverse, and whether the Hessian was positive definite.

    Negative eigenvalues are replaced by their absolute values.
    """
    values, vectors = np.linalg.eigh(np.outer(spread, spread) * hessian)
    root = spread[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-2))
    return root, bool((values > 0).all())


# A note is made beyond this error in posterior sd, or this sd of an unconstrained hyperparameter.
_MAX_PROBE_ERROR, _MAX_SD = 0.3, 0.3
# So many pairs of draws measure the log intensity's variance.
_PAIRS = 10


@QuickJit
def _values(target: Target, parameters: jax.Array, white: jax.Array) -> list[jax.Array]:
    """Each field's values for the given parameters and noise."""
    return target.colour(parameters, white)[0]


def _draw(
    record: Record, search: Search, peak: Point, draws: Floats, linear: Bools, context: Context
) -> list[Floats]:
    """Add fields to antithetic pairs of draws of the parameters, and record them.

    Returns half the log intensity's variance at each site's nodes.
    """
    problem, target, size = record.problem, search.target, record.problem.size
    rng = context.rng
    try:
        scale_noise = inverse_root(target, peak.state, rng.standard_normal(target.white_size))
    except np.linalg.LinAlgError as error:
        raise NoModeError(str(error)) from None
    levels = levels_of(problem, linear)
    squares = [0 * np.asarray(weights) for weights in problem.program.weights]
    with context.progress.bar(len(draws), "laplace") as bar:
        for first in range(0, len(draws), 2):
            parameters = draws[first : first + 2]
            # Only the kept draws' fields go into maps, so the pairs between those share a noise.
            if first < 2 * _PAIRS or np.isin([first, first + 1], record.kept).any():
                noise = scale_noise(rng.standard_normal(target.white_size))
            moves = parameters - peak.state[:size]
            whites = peak.state[size:] + peak.skew + moves @ search.slopes
            pair = zip(parameters, whites, (1, -1), strict=False)
            by_draw = [_values.host(target, row, white + sign * noise) for row, white, sign in pair]
            values = [np.array(field) for field in zip(*by_draw, strict=True)]
            if first < 2 * _PAIRS and len(parameters) == 2:
                logs = problem.run(parameters, values).log_intensities
                gaps = problem.by_site([np.ptp(np.nan_to_num(eta), axis=0) for eta in logs])
                squares = [total + gap**2 / 8 for total, gap in zip(squares, gaps, strict=True)]
            numbers = first + np.arange(len(parameters))
            record.add(numbers, levels.redraw(parameters, values, rng), values)
            bar.update(len(parameters))
    return [total / min(_PAIRS, len(draws) // 2) for total in squares]


def run_iterative(record: Record, roles: Roles, context: Context) -> Report:
    """Fill a record. The parameters are taken as Gaussian, from their mode and curvature."""
    problem, count = record.problem, record.shape[1]
    with context.progress.bar(0, "laplace, search") as bar:
        search = Search(problem, roles.linear, bar)
        peak, root, converged = search.run()
    mode = peak.state[: problem.size] - (root @ root.T @ peak.gradient if converged else 0)
    # The draws are made to have just the right mean and covariance.
    half = context.rng.standard_normal((-(-count // 2), problem.size))
    if len(half) > problem.size:
        half = np.linalg.qr(half)[0] * np.sqrt(len(half) - 0.5)
    draws = mode + np.hstack([half, -half]).reshape(-1, problem.size)[:count] @ root.T
    inflation = _draw(record, search, peak, draws, roles.linear, context)

    values = _values.host(search.target, mode, peak.state[problem.size :])
    variables = problem.run(mode[None], [field[None] for field in values]).variables
    sds, probes = np.linalg.norm(root, axis=1), len(peak.scatter)
    scatter_in_sds = np.linalg.norm(peak.scatter @ root @ root.T, axis=0) / sds
    error = float(scatter_in_sds.max() / np.sqrt(probes * (probes - 1)))
    notes = sparseness(record, inflation, sds[roles.covariance])
    modes = {name: variables[name][0] for name in record.variables}
    diagnostics = {"mode": modes, **search.work, "probe_error": error}
    known_errors = bend_cautions(record, roles) or width_cautions(record, inflation)
    report = Report(diagnostics, cautions=known_errors, notes=notes)
    if not converged:
        report.problems.append(
            "The search for the parameters' mode did not settle, so their posterior is probably "
            "flat, or has several peaks. Use tighter priors, or coarser cells and solver='direct'."
        )
    if error > _MAX_PROBE_ERROR:
        report.notes.append(
            f"The iterative solver's random probes leave an error of about {error:.1f} posterior "
            "sd in the parameters. solver='direct' has none."
        )
    if (~roles.linear).any() and sds[~roles.linear].min() > _MAX_SD:
        report.notes.append(
            "The iterative solver takes the parameters' posterior as Gaussian, which so wide a one "
            "seldom is. The data do not need so many cells: use fewer, and solver='direct'."
        )
    return report
