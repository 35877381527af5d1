"""Maximum likelihood, for models without a field."""

from dataclasses import dataclass
from itertools import product

import jax
import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.base import Context, Engine
from lgcpzoo.engines.common.target import Target, climb, hessian_rows, probe
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Report
from lgcpzoo.engines.runtime.compiling import QuickJit
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.program import Program
from lgcpzoo.errors import InputError, whole
from lgcpzoo.jax_types import PyTree


@QuickJit
def _variables(program: Program, parameters: jax.Array) -> tuple[PyTree, PyTree]:
    """The reported variables, and their Jacobian."""

    def variables(parameters: jax.Array) -> dict[str, jax.Array]:
        return program.run(parameters, []).variables

    return variables(parameters), jax.jacfwd(variables)(parameters)


def _unbounded(target: Target, estimate: Floats, root: Floats, energy: float) -> np.ndarray:
    """The axes along which the curvature misleads: the likelihood is level or rises to one side.

    A hundredth of a standard error away, a true maximum has fallen by 5e-5 on both sides.
    """
    moves = product(root.T, (-0.01, 0.01))
    energies = [probe.host(target, estimate + shift * axis, axis)[0] for axis, shift in moves]
    rises = np.maximum(np.reshape(energies, (-1, 2)) - energy, 1e-300)
    return ~np.all(np.abs(np.log(rises / 5e-5)) < 1, axis=1)


@dataclass(frozen=True, kw_only=True)
class MaximumLikelihood(Engine[Problem]):
    """Maximise the likelihood; priors serve only to start and scale the search.

    Standard errors come from the observed information.

    Attributes:
        draws: The number of draws from the estimate's asymptotic normal, for maps and totals.
    """

    draws: int = 1000

    def run(self, problem: Problem, context: Context) -> tuple[Record, Report]:
        draws = whole("draws", self.draws, least=10)
        if hidden := [
            *(f"field {name!r}" for name in problem.fields),
            *(f"term {name!r}" for name in problem.terms),
        ]:
            raise InputError(
                f"method='mle' cannot integrate out the {hidden[0]}. Use "
                "method='laplace', with integrate=False to stop at the mode."
                + (
                    " Or leave it out, with random_level=False."
                    if "re_pattern" in hidden[0]
                    else ""
                )
            )
        target, entries, spread = Target.of(problem, 0.0), np.arange(problem.size), problem.spread
        start = problem.start if context.warm is None else context.warm
        estimate = climb(target, start, entries, spread, dense=True)
        energy, gradient, _ = probe.host(target, estimate, estimate)
        information = np.outer(spread, spread) * hessian_rows(target, estimate, entries)
        values, vectors = np.linalg.eigh(information)
        root = spread[:, None] * vectors / np.sqrt(np.maximum(values, 1e-12))
        unbounded = _unbounded(target, estimate, root, float(energy))

        variables, jacobians = _variables.host(problem.program, estimate)
        report = Report({"log_likelihood": -float(energy)}, warm=estimate)
        record, affected = Record(problem, 1, draws), []
        for name in record.variables:
            loadings = jacobians[name] @ root
            errors = np.linalg.norm(loadings[..., ~unbounded], axis=-1)
            loose = np.linalg.norm(loadings[..., unbounded], axis=-1) > 10 * errors
            report.moments[name] = variables[name], np.where(loose, np.inf, errors)
            affected += list(np.array(record.labels(name))[loose.ravel()])
        if unbounded.any():
            report.problems.append(
                f"The likelihood has no maximum in {', '.join(affected) or 'some direction'}. This "
                "happens when a factor level or the whole window has no points. Merge that level "
                "with another, or use a Bayesian method, whose prior keeps the estimate finite. It "
                "also happens at the bound of a prior, whose support limits the search."
            )
        elif np.linalg.norm(root.T @ gradient) > 1e-3:
            report.problems.append(
                "The search stopped short of the maximum. Centre the priors nearer to plausible "
                "values, since it starts from their medians."
            )
        # Draws come in mirrored pairs, so that a total's median is all but its estimate.
        half = context.rng.standard_normal((-(-draws // 2), problem.size)) * ~unbounded
        noise = np.concatenate([half, -half])[:draws]
        at_estimate = Record(problem, 1, 1)
        at_estimate.add(np.arange(1), estimate[None], [])
        totals = at_estimate.totals
        report.diagnostics["count"] = {site: total.item() for site, total in totals.items()}
        record.add(np.arange(draws), estimate + noise @ root.T, [])
        return record, report
