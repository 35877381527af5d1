"""The Laplace approximation to the hyperparameters' posterior, with its exact gradient."""

import copy
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from lgcpzoo.arrays import Bools, Floats
from lgcpzoo.engines.base import NotServedError
from lgcpzoo.engines.laplace.correction import coefficient_widening, second_order
from lgcpzoo.engines.laplace.hessian import Algebra, Factorised
from lgcpzoo.engines.laplace.nodes import NodeModel, normaliser, prepare_derivatives
from lgcpzoo.engines.laplace.system import Bordered, Expansion, Sensitivity, System
from lgcpzoo.engines.runtime.threads import Result, release_freed, thread_map
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.program import Program

_MAX_NEWTON_STEPS, _SHORTEST_STEP = 200, 1e-18
# An old factor is replaced once conjugate gradients need more steps than a new one costs.
_LEAST_CG_STEPS = 6
# From so many rows on, memory is spared at some cost in time.
_LARGE = 100_000
# So is one whose factor has so many entries, as that of many coupled fields does.
_LARGE_FACTOR = 20_000_000
# With so many rows or nodes, what each thread has freed is worth returning to the system.
_BULKY = 50_000
# Factors are cached for the draws while together they have at most so many entries.
_MAX_CACHED = 12_000_000
# The corrections' draws, times the field's rows: a small field can afford more of them.
_PROBED_ROWS, _PROBES = 40_000, (4, 24)


class NoModeError(ArithmeticError):
    """Newton's method found no mode of the latent vector."""


class Guess(NamedTuple):
    """The latent vector's mode at some hyperparameters, and its slopes; see `Conditional`."""

    hyperparameters: Floats
    mode: Floats
    slopes: Floats


@dataclass(frozen=True)
class Conditional:
    """The Laplace approximation at one value of the hyperparameters.

    Attributes:
        value: Minus the log marginal posterior, up to a constant.
        gradient: The gradient of `value` by the hyperparameters.
        mode: The latent vector's mode.
        slopes: The mode's derivative, with a row for each hyperparameter.
        sensitivity: The derivatives from which `gradient` and `slopes` were made.
        tolerance: The error that was allowed in the mode, in standard deviations.
        correction: What the expansion's next term takes off `value`, if that was asked for.
    """

    hyperparameters: Floats
    value: float
    gradient: Floats
    mode: Floats
    slopes: Floats
    sensitivity: Sensitivity
    tolerance: float
    correction: float = 0.0

    def guess(self) -> Guess:
        """The part that predicts the mode at other hyperparameters."""
        return Guess(self.hyperparameters, self.mode, self.slopes)


class Marginal:
    """Evaluates the approximation, starting each search from what earlier ones found.

    Args:
        linear: Which parameters join the fields in the latent vector.
        followed: The hyperparameters by which derivatives are wanted, if not all.
    """

    def __init__(self, problem: Problem, linear: Bools, followed: Bools | None = None) -> None:
        local = problem.hinted(lambda hint: hint.local)
        model = NodeModel.of(problem.program, linear, local)
        self.followed = np.ones_like(linear[~linear]) if followed is None else followed
        self._units = np.eye(len(self.followed))[self.followed]
        # The derivatives compile on another core, while this one plans the sparse algebra.
        prepare_derivatives(model, problem.start[linear], problem.start[~linear], self._units)
        self.system = System(model)
        self.value_rows, self.algebra = self.system.value_rows, Algebra(self.system)
        self.work: Counter[str] = Counter()
        self.is_large = (
            self.algebra.size >= _LARGE or _LARGE_FACTOR <= self.algebra.factor_entries < np.inf
        )
        self.probes = int(np.clip(_PROBED_ROWS / max(self.algebra.size, 1), *_PROBES))
        self._is_bulky = max([self.algebra.size, *map(len, problem.program.weights)]) >= _BULKY
        # Each thread holds a factor, and a large one keeps all cores busy anyway.
        self.threads = problem.threads(1 if self.is_large else 4)
        self._origin = np.concatenate([np.zeros(self.algebra.size), problem.start[linear]])
        self._factor: Factorised | None = None
        self._factor_mode: Floats | None = None  # the mode at which that was made, if at one
        self._cached: list[tuple[Floats, Factorised | None]] = []  # shared with all copies

    def map(self, function: Callable[["Marginal", Any], Result], items: np.ndarray) -> list[Result]:
        """Apply a function to items in parallel, each time with a copy of this evaluator.

        A large one works through the items itself, so that only one factor exists at a time.
        """

        def apply(item: object) -> Result:
            if self._is_bulky:
                release_freed()
            return function(self if self.is_large else copy.copy(self), item)

        return thread_map(apply, items, self.threads)

    def with_program(self, program: Program) -> "Marginal":
        """An evaluator for other data on the same nodes."""
        other = copy.copy(self)
        other.system, other._factor, other._cached = copy.copy(self.system), None, []
        other.system.model = replace(self.system.model, program=program)
        return other

    def require_local(self, hyper: Floats, method: str = "laplace") -> None:
        """Refuse a model whose curvature is not what the sparse Hessian assumes."""
        rng = np.random.default_rng(0)
        base, probe = rng.normal(size=(2, len(self._origin))) * 0.1
        size = self.algebra.size
        base[size:] = probe[size:] = 0
        latents = (self._origin + base + step * probe for step in (-1e-4, 0, 1e-4))
        behind, here, ahead = (self.system.expand(latent, hyper) for latent in latents)
        if not np.isfinite(here.energy):
            return
        measured = (ahead.gradient - behind.gradient) / 2e-4
        error = measured - self.algebra.multiplier(here.hessian)(probe)
        # A kink in the predictor may spoil the difference at a few rows.
        wrong = np.abs(error[:size]) > 1e-6 * np.abs(measured[:size]).max(initial=0)
        if wrong.sum() > 3 + 1e-4 * size:
            raise NotServedError(
                "the likelihood at a node depends on a field's values at other nodes, for "
                "example through their mean or sum",
                method,
            )

    def evaluate(
        self,
        hyper: Floats,
        near: Conditional | Guess | None = None,
        tolerance: float = 1e-7,
        probes: int = 0,
    ) -> Conditional:
        """The approximation at `hyper`. `tolerance` is on the mode, in standard deviations.

        With some `probes`, the draws of `second_order`, it has its correction.
        """
        expand_at = partial(self.system.expand, hyper=hyper)
        starts = [self._origin]
        if near is not None:
            starts = [near.mode, near.mode + (hyper - near.hyperparameters) @ near.slopes]
        trials = map(expand_at, starts)
        start = min(trials, key=lambda trial: np.nan_to_num(trial.energy, nan=np.inf))
        return self._conditional(
            hyper, self._minimise(expand_at, start, tolerance), tolerance, probes
        )

    def value(self, hyper: Floats, guess: Floats, tolerance: float) -> tuple[float, Floats]:
        """Minus the log marginal posterior, and the latent mode, which is sought from `guess`.

        This is cheaper than `evaluate`, since only the gradient needs the selected inverse.
        """
        here = self.system.expand(guess, hyper)
        if not len(guess):
            return here.energy, guess
        here = self._minimise(partial(self.system.expand, hyper=hyper), here, tolerance)
        constant = float(normaliser(self.system.model, here.latent[self.algebra.size :], hyper))
        return here.energy + constant + 0.5 * self.factorise(here.hessian).log_det, here.latent

    def mode(self, hyper: Floats, guess: Floats, tolerance: float) -> Floats:
        """The latent mode alone, which is sought from `guess`."""
        expand_at = partial(self.system.expand, hyper=hyper)
        return self._minimise(expand_at, expand_at(guess), tolerance).latent

    def at_mode(self, hyper: Floats, mode: Floats) -> Conditional:
        """The approximation where the mode is known."""
        return self._conditional(hyper, self.system.expand(mode, hyper), 0.0)

    def nudge(self, here: Conditional, step: Floats) -> Conditional:
        """The approximation a tiny step away, where the mode's slopes predict it well enough.

        It inherits the error in the mode of `here`, which therefore cancels in a difference.
        """
        hyper = here.hyperparameters + step
        predicted = self.system.expand(here.mode + step @ here.slopes, hyper)
        return self._conditional(hyper, predicted, here.tolerance)

    def _conditional(
        self, hyper: Floats, here: Expansion, tolerance: float, probes: int = 0
    ) -> Conditional:
        self.work["evaluations"] += 1
        factor = self.factorise(here.hessian)
        self._factor_mode = here.latent
        covariance = factor.covariance()
        sensitivity, mixed = self.system.differentiate(here.latent, hyper, covariance, self._units)
        slopes = np.zeros((len(hyper), len(here.latent)))
        slopes[self.followed] = -factor.solve(mixed)
        gradient = sensitivity.by_hyper + slopes @ sensitivity.by_latent
        value = here.energy + sensitivity.normaliser + 0.5 * factor.log_det
        if not np.isfinite(gradient).all():
            raise NoModeError("the gradient at the mode is not finite")
        at_mode = hyper, here, factor, covariance, sensitivity
        gain = second_order(self.system, self.algebra, *at_mode, probes) if probes else 0.0
        return Conditional(
            hyper, value, gradient, here.latent, slopes, sensitivity, tolerance, gain
        )

    def widening(self, point: Conditional) -> Floats:
        """The correction of the coefficients' spread at some hyperparameters."""
        hyper, by_latent = point.hyperparameters, point.sensitivity.by_latent
        factor = self.factorise(self.system.expand(point.mode, hyper).hessian)
        at_mode = hyper, point.mode, factor, by_latent
        return coefficient_widening(self.system, self.algebra, *at_mode, self.probes)

    def cache_factor(self) -> None:
        """Keep the factor of the last evaluation for `gaussian`, if there is room."""
        has_room = (len(self._cached) + 1) * self.algebra.factor_entries <= _MAX_CACHED
        if has_room and not self._is_bulky and self._factor_mode is not None:
            self._cached.append((self._factor_mode, self._factor))

    def raised_weights(self, conditional: Conditional) -> list[Any]:
        """The quadrature's weights, times what uncertainty adds to the expected intensity."""
        pairs = zip(
            self.system.model.program.weights, conditional.sensitivity.inflation, strict=True
        )
        return [np.asarray(weight) * np.exp(np.clip(own, -50, 50)) for weight, own in pairs]

    def gaussian(self, conditional: Conditional) -> tuple[Floats, Factorised]:
        """The latent vector's mean and factorised precision.

        The mode overstates the log intensity, since E exp(eta) = exp(E eta + var / 2). So the
        mean minimises the expected energy instead, with each quadrature weight raised by that
        factor: the variational correction of van Niekerk and Rue (2024). Skewness from any
        other source enters to first order, as a linear term that vanishes for an LGCP.
        """
        hyper, sensitivity = conditional.hyperparameters, conditional.sensitivity
        at_mode = self.system.expand(conditional.mode, hyper)
        for number, (mode, factor) in enumerate(self._cached):
            if mode is conditional.mode and factor:
                self._factor, self._factor_mode = factor, mode
                self._cached[number] = mode, None

        def factor_at_mode() -> Factorised:
            factor = self._factor if self._factor_mode is conditional.mode else None
            factor = factor or self.factorise(at_mode.hessian)
            self._factor_mode = conditional.mode
            return factor

        factor_at_mode()  # it preconditions the search, which may replace it
        weights = map(np.asarray, self.system.model.program.weights)
        pairs = list(zip(weights, sensitivity.inflation, strict=True))
        linearised = [weight * (1 + inflation) for weight, inflation in pairs]
        first_order = self.system.expand(conditional.mode, hyper, linearised)
        tilt = sensitivity.by_latent - (first_order.gradient - at_mode.gradient)
        raised = self.raised_weights(conditional)

        def expand_at(latent: Floats) -> Expansion:
            plain = self.system.expand(latent, hyper, raised)
            energy = plain.energy + np.sum(tilt * (latent - conditional.mode))
            return plain._replace(energy=energy, gradient=plain.gradient + tilt)

        return self._minimise(expand_at, expand_at(conditional.mode), 0.01).latent, factor_at_mode()

    def factorise(self, hessian: Bordered, *, damped: bool = False) -> Factorised:
        """Factorise a Hessian; if `damped`, raise its diagonal as far as that takes."""
        for damping in (0.0, *np.logspace(-6, 4, 11)) if damped else (0.0,):
            self.work["factorisations"] += 1
            self._factor = self._factor_mode = None  # released first, to lower the peak memory
            if self.is_large:
                release_freed()
            self._factor = self.algebra.factorise(hessian, damping)
            if self._factor is not None:
                return self._factor
        raise NoModeError("the curvature is not positive definite")

    def _direction(self, here: Expansion, accuracy: float) -> Floats:
        """The Newton step, by conjugate gradients on the last factor while that still serves."""
        if self._factor is not None:
            shape, free = (len(here.latent),) * 2, self.algebra.free
            multiply, downhill = self.algebra.multiplier(here.hessian), free(-here.gradient)
            hessian = LinearOperator(shape, lambda vector: free(multiply(vector)), dtype=float)
            preconditioner = LinearOperator(shape, self._factor.solve, dtype=float)
            most = max(_LEAST_CG_STEPS, int(self.algebra.solves_for_a_factor))
            with np.errstate(all="ignore"):
                step, unfinished = cg(
                    hessian, downhill, rtol=accuracy, maxiter=most, M=preconditioner
                )
            del preconditioner
            if not unfinished and np.sum(step * here.gradient) < 0:
                return step
        return -self.factorise(here.hessian, damped=True).solve(here.gradient)

    def _minimise(
        self, expand_at: Callable[[Floats], Expansion], here: Expansion, tolerance: float
    ) -> Expansion:
        """Newton's method with a backtracking line search, to `tolerance` standard deviations."""
        if not np.isfinite(here.energy):
            raise NoModeError("the log density is not finite at the start")
        accuracy = min(10 * np.sqrt(tolerance), 0.2)
        for _ in range(_MAX_NEWTON_STEPS):
            step = self._direction(here, accuracy)
            squared = -np.sum(step * here.gradient)  # the step's length in sd, squared
            length = 1.0
            while length > _SHORTEST_STEP:
                trial = expand_at(here.latent + length * step)
                rounding = 1e-11 * (abs(here.energy) + len(step))
                if trial.energy <= here.energy - 1e-4 * length * squared + rounding:
                    break
                if squared < 1e-6 and np.isfinite(trial.energy):
                    break
                # A parabola through what is known would put the minimum at under a quarter.
                is_far_off = not trial.energy < here.energy + length * squared
                length /= 4 if is_far_off else 2
            else:
                raise NoModeError("no step lowered the energy")
            here = trial
            # What is left after a full step: the solve's error, and the quadratic's.
            if length == 1 and accuracy * np.sqrt(abs(squared)) + 0.1 * squared < tolerance:
                return here
            accuracy = float(np.clip(0.1 * np.sqrt(abs(squared)), 1e-3, 0.2))
        raise NoModeError(f"it had not settled after {_MAX_NEWTON_STEPS} steps")
