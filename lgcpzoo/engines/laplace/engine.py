"""Whether the approximation serves a problem, and by which solver."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass

from lgcpzoo.engines.base import Context, Engine, NotServedError
from lgcpzoo.engines.common.target import require_proper
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Report
from lgcpzoo.engines.laplace.bands.search import banded_block
from lgcpzoo.engines.laplace.hessian import load_factorisation
from lgcpzoo.engines.laplace.iterative.engine import run_iterative
from lgcpzoo.engines.laplace.marginal import NoModeError
from lgcpzoo.engines.laplace.nested import MAX_INTERPOLATED, run_nested
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.roles import find_roles
from lgcpzoo.errors import FitError, one_of, whole

# The work grows as the square of the hyperparameters, and with more than these sampling is quicker.
_MAX_QUICK = 50
# The direct solver takes some 2 GB for this many cells with nu = 1, and for 4/9 of them with 2.
_MAX_DIRECT = 350_000


def _solver(problem: Problem) -> str:
    """The default solver: iterative if that can serve and the sparse factor would be too large."""
    fields = problem.program.fields
    serves = all(field.is_spectral and field.has_precision for field in fields)
    too_large = sum(field.factor_load for field in fields) > _MAX_DIRECT
    return "iterative" if serves and too_large else "direct"


def require_served(problem: Problem, method: str, solver: str = "direct") -> None:
    """Refuse fields that have no Gaussian approximation that a solver can work with."""
    if discrete := problem.program.sums_out:
        reason = f"{discrete}, so the fields' posterior is a mixture that no Gaussian approximates"
        raise NotServedError(reason, method)
    for name, field in zip(problem.fields, problem.program.fields, strict=True):
        if solver == "iterative" and not field.is_spectral:
            raise NotServedError(
                f"solver='iterative' needs {name!r} to be one field on a Grid or a small Mesh"
            )
        if solver == "direct" and not field.has_precision:
            reason = f"the field {name!r} is not a Markov field, with nu=1 or nu=2"
            raise NotServedError(reason, method)
    require_proper(problem)


@contextlib.contextmanager
def failing_clearly() -> Iterator[None]:
    """Turn a failure of Newton's method, or of a derivative, into an error with its remedies."""
    try:
        yield
    except NoModeError as error:
        raise FitError(
            f"Newton's method found no mode of the fields and coefficients: {error}. Check that "
            "the priors' medians give a finite intensity and that every prior is proper, or use "
            "method='mcmc'. Where the intensity is zero, add log(mask) as a term of its own. "
            "If many points share a location, or nearly so, add a nugget."
        ) from None
    except (NotImplementedError, TypeError) as error:
        if not re.search("(?i)diff|jvp", str(error)):
            raise
        raise NotServedError(f"JAX cannot take a derivative that it needs ({error})") from error


@dataclass(frozen=True, kw_only=True)
class Laplace(Engine[Problem]):
    """Fit by the nested Laplace approximation.

    Attributes:
        draws: The number of joint draws. The default is 1000.
        integrate: False takes the hyperparameters as Gaussian, from their mode and curvature,
            and leaves the approximation uncorrected, as TMB does. The iterative solver always does.
        solver: "direct" factorises a sparse matrix. "iterative" needs far less memory, and "auto"
            takes it for a grid of more than 350,000 cells, or for a long series of periods.
    """

    draws: int | None = None
    integrate: bool = True
    solver: str = "auto"

    def run(self, problem: Problem, context: Context) -> tuple[Record, Report]:
        solver = one_of("solver", self.solver, ("auto", "direct", "iterative"))
        if solver == "auto" or not problem.fields:
            solver = _solver(problem)
        draws = whole("draws", 1000 if self.draws is None else self.draws, least=10)
        record = Record(problem, 1, draws)
        require_served(problem, "laplace", solver)
        if not (problem.observations or problem.rows):
            raise NotServedError("it has no intensity surface")
        problem.prepare()
        if problem.fields and solver == "direct":
            load_factorisation()  # while another core compiles
        roles = find_roles(problem)
        count = (~roles.linear).sum()
        many = f"{count} parameters are not linear coefficients with normal priors"
        if solver == "iterative" and count > MAX_INTERPOLATED:
            raise NotServedError(f"{many}, and the iterative solver takes {MAX_INTERPOLATED}")
        if context.has_successor and count > _MAX_QUICK and banded_block(problem) is None:
            raise NotServedError(f"{many}, which makes it slow")
        with failing_clearly():
            if solver == "direct":
                report = run_nested(record, roles, context, self.integrate)
            else:
                report = run_iterative(record, roles, context)
        report.diagnostics["solver"] = solver
        return record, report
