"""Whether the approximation serves a problem, and by which solver."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from lgcpzoo.errors import FitError, one_of, whole
from lgcpzoo.fields import MarkovField
from lgcpzoo.fields.spectral import SpectralField
from lgcpzoo.inference.laplace.iterative import run_iterative
from lgcpzoo.inference.laplace.marginal import NoModeError
from lgcpzoo.inference.laplace.nested import run_nested
from lgcpzoo.inference.laplace.system import NotServedError
from lgcpzoo.inference.program import Problem
from lgcpzoo.inference.recording import Record, Report
from lgcpzoo.inference.roles import find_roles
from lgcpzoo.inference.watching import Watch

_MOST_OUTER = 12
# The direct solver takes over 4 GB for this many cells with nu = 1, and for 4/9 of them with 2.
_MOST_DIRECT = 350_000


def _is_spectral(field: Any) -> bool:
    return isinstance(getattr(field, "one", field), SpectralField)


def _solver(problem: Problem) -> str:
    """The iterative one where the factor would be too large. That of replicates stays thin."""
    fields: list[Any] = problem.program.fields
    if not all(isinstance(own, SpectralField) and isinstance(own, MarkovField) for own in fields):
        return "direct"
    load = sum(own.white_size * (own.nu + 1) ** 2 / 4 for own in fields)
    return "iterative" if load > _MOST_DIRECT else "direct"


def require_served(problem: Problem, method: str, solver: str = "direct") -> None:
    """Refuse fields that have no Gaussian approximation that a solver can work with."""
    if problem.classes:
        raise NotServedError(
            "each cell belongs to one of several classes, so the fields' posterior is a mixture "
            "that no Gaussian approximates",
            method,
        )
    for name, field in zip(problem.fields, problem.program.fields, strict=True):
        if solver == "iterative" and not _is_spectral(field):
            raise NotServedError(f"solver='iterative' needs {name!r} to be one field on a Grid")
        if solver == "direct" and not isinstance(field, MarkovField):
            raise NotServedError(
                f"the field {name!r} is not a Markov field, with nu=1 or nu=2", method
            )


@contextlib.contextmanager
def failing_clearly() -> Iterator[None]:
    """Turn a failure of Newton's method into an error with its remedies."""
    try:
        yield
    except NoModeError as error:
        raise FitError(
            f"Newton's method found no mode of the fields and coefficients: {error}. Check that "
            "the priors' medians give a finite intensity and that every prior is proper, or use "
            "method='mcmc'. Where the intensity is zero, add log(mask) as a term of its own. "
            "If many points share a location, or nearly so, add a nugget."
        ) from None


def run_laplace(
    problem: Problem,
    rng: np.random.Generator,
    *,
    draws: int | None = None,
    integrate: bool = True,
    solver: str = "auto",
    watch: Watch,
) -> tuple[Record, Report]:
    """Fit by the nested Laplace approximation.

    Args:
        draws: The number of joint draws: 1000, or 100 with the iterative solver.
        integrate: False takes the outer parameters as Gaussian, from their mode and curvature.
            The iterative solver always does.
        solver: "direct" factorises a sparse matrix. "iterative" needs far less memory, and "auto"
            takes it for a grid of more than 350,000 cells.
    """
    if one_of("solver", solver, ("auto", "direct", "iterative")) == "auto" or not problem.fields:
        solver = _solver(problem)
    usual = 1000 if solver == "direct" else 100
    record = Record(problem, 1, whole("draws", usual if draws is None else draws, least=10))
    require_served(problem, "laplace", solver)
    if not problem.observations:
        raise NotServedError("it has no intensity surface")
    roles = find_roles(problem)
    if (outer := (~roles.linear).sum()) > _MOST_OUTER:
        raise NotServedError(
            f"{outer} parameters are not linear coefficients with normal priors, and it "
            f"can integrate over at most {_MOST_OUTER}"
        )
    with failing_clearly():
        if solver == "direct":
            report = run_nested(record, roles, rng, integrate)
        else:
            report = run_iterative(record, roles, rng, watch)
    report.diagnostics["solver"] = solver
    return record, report
