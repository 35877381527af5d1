"""How each parameter enters a model, found by running the model."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logit

from lgcpzoo.arrays import Bools, Floats
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.program import Outcome
from lgcpzoo.errors import InputError
from lgcpzoo.jax_types import Array


class Roles(NamedTuple):
    """Masks over the parameter vector, and how the fields enter.

    Attributes:
        covariance: The parameters that a field's covariance depends on.
        linear: The parameters that behave like regression coefficients with normal priors: given
            the others, the log intensity is linear and the log prior quadratic in them and the
            fields together. So is each argument of the distribution of any rows, under some link.
        searched: The other parameters on which the log intensity of a user's own function depends.
            Nothing is known of them, so their posterior may have several modes.
        bends_fields: Whether a log intensity is nonlinear in the fields.
    """

    covariance: Bools
    linear: Bools
    searched: Bools
    bends_fields: bool


def _vanishes(rows: Array, weights: list[int], floor: float = 0.0) -> bool:
    """Whether a difference of the rows is zero but for rounding, or below `floor`."""
    rows = rows[:, ~np.isneginf(rows).all(axis=0)]  # where the intensity is always zero
    with np.errstate(invalid="ignore", over="ignore"):
        difference = np.abs(np.asarray(weights) @ rows).max(initial=0)
        return bool(
            np.isfinite(difference) and difference <= floor + 1e-10 * np.abs(rows).max(initial=1)
        )


def _is_linear_predictor(argument: np.ndarray) -> bool:
    """Whether a site enters an argument of the rows' distribution as a coefficient does, if at all.

    One that moves an argument which all rows share, such as their sd, is a hyperparameter.
    """
    values = argument.reshape(len(argument), -1).astype(float)
    if (values == values[:, :1]).all():
        return bool((values[3] == values[0]).all())
    with np.errstate(all="ignore"):
        links = values, np.log(values), logit(values), np.log(-np.log1p(-values))
    return any(_vanishes(linked, [1, -1, 0, -1, 1, 0]) for linked in links)


def _moves_a_covariance(outcome: Outcome, row: int) -> bool:
    leaves = jax.tree.leaves(outcome.hyperparameters)
    return any(np.any(value[row] != value[0]) for value in leaves)


def find_roles(problem: Problem) -> Roles:
    """Classify the sites by finite differences at a random point."""
    rng = np.random.default_rng(0)
    spread = 0.3 * problem.spread
    base = problem.start + spread * rng.normal(size=problem.size)
    fields = [0.3 * rng.normal(size=(2, field.value_size)) for field in problem.program.fields]
    covariance, linear, searched = np.zeros((3, problem.size), dtype=bool)

    # Rows 0 to 2 step along everything accepted so far; rows 3 to 5 do so with the site moved.
    along, moved = np.tile([0, 1, 2], 2)[:, None], np.repeat([0, 1], 3)[:, None]
    values = [start + along * step for start, step in fields]
    for part in problem.sites.values():
        site = np.zeros(problem.size, dtype=bool)
        site[part] = True
        first, second = spread * rng.uniform(0.5, 1, size=(2, problem.size))
        parameters = base + along * first * (linear | site) + moved * second * site
        outcome = problem.run(parameters, values)
        if _moves_a_covariance(outcome, 3):
            covariance |= site
            continue
        rest = (outcome.log_prior + outcome.log_other)[:, None]
        arguments = jax.tree.leaves([rows.law for rows in outcome.rows.values()])
        if (
            _vanishes(rest, [-1, 2, -1, 1, -2, 1])
            and all(_vanishes(eta, [1, -1, 0, -1, 1, 0]) for eta in outcome.log_intensities)
            and all(map(_is_linear_predictor, arguments))
        ):
            linear |= site
        elif not problem.is_bundled:
            rises = (_vanishes(eta, [1, 0, 0, -1, 0, 0]) for eta in outcome.log_intensities)
            searched |= site & (not all(rises))

    outcome = problem.run(np.tile(base, (6, 1)), values)
    if _moves_a_covariance(outcome, 1):
        raise InputError(
            "A field's range or sigma depends on another field, which lz.fit does not support. "
            "NumPyro's own NUTS can run this model."
        )
    straight = all(_vanishes(eta[:3], [1, -2, 1]) for eta in outcome.log_intensities)
    return Roles(covariance, linear, searched, not straight)


def is_latent_gaussian(
    problem: Problem, linear: Bools, parameters: Floats, fields: list[np.ndarray]
) -> bool:
    """Whether the `linear` parameters and the fields act as `Roles` says, among some draws.

    A bend or a kink may lie far from the priors' centres, where `find_roles` looks. This goes along
    the line through each pair of draws, and a little beyond both.
    """
    shares = np.linspace(-0.5, 1.5, 4)[:, None]

    def lines(rows: Floats, moves: Bools | bool) -> Floats:
        first, second = np.split(rows.astype(float)[:, None], 2)
        return np.concatenate(first + shares * moves * (second - first))

    outcome = problem.run(lines(parameters, linear), [lines(rows, True) for rows in fields])

    def is_level(values: Array, weights: list[int]) -> bool:
        rows = np.hstack(list(np.reshape(values, (-1, 4, values.size // len(values)))))
        return _vanishes(rows, weights, floor=1e-4)

    is_quadratic = is_level(outcome.log_prior + outcome.log_other, [1, -3, 3, -1])
    return is_quadratic and all(is_level(eta, [1, -1, -1, 1]) for eta in outcome.log_intensities)
