"""The score of each of some replicated patterns, given all the others.

Its predictive density is the ratio of two marginal likelihoods, with the pattern and without it.
Laplace's method gives both at the hyperparameters' medians, with the fields, the levels and the
coefficients integrated out. What the pattern has told of the hyperparameters is then taken off, as
the posterior variance of that log ratio.
"""

import numpy as np

from lgcpzoo.checks._comparison.refits import with_data_left_out
from lgcpzoo.checks._comparison.scored_data import ScoredData
from lgcpzoo.checks._comparison.scores import Score, SiteScore
from lgcpzoo.domains.observations.observation import rows_of
from lgcpzoo.domains.observations.replicates import Replicates
from lgcpzoo.engines.laplace.bands.search import banded_block
from lgcpzoo.engines.laplace.engine import failing_clearly
from lgcpzoo.engines.laplace.marginal import Conditional, Marginal
from lgcpzoo.engines.runtime.threads import engine_settings
from lgcpzoo.engines.tracing.roles import find_roles
from lgcpzoo.errors import InputError
from lgcpzoo.results.state import Posterior

# More patterns than this are dealt into so many sets, which keeps the work linear in their number.
_MAX_SETS = 40
_TOLERANCE = 1e-3


def pattern_obstacle(fit: Posterior) -> str:
    """Why a fit's patterns cannot be held out whole; empty if they can."""
    if fit.family.study is None or len(fit.family.study.names) < 2:
        return "replicated patterns"
    problem = fit.record.problem
    is_markov = all(field.has_precision for field in problem.program.fields)
    if len(problem.observed) > 1 or banded_block(problem) is not None or not is_markov:
        return "one type of point, and fields with nu=1 or nu=2"
    return ""


def pattern_score(fit: Posterior, data: ScoredData) -> Score:
    """The score of each pattern, in the order of `data`."""
    if obstacle := pattern_obstacle(fit):
        raise InputError(f"method='patterns' needs {obstacle}. Use method='thinning' or 'blocks'.")
    problem, names = fit.record.problem, list(data.patterns)
    if len(names) < len(problem.observations):
        raise InputError("method='patterns' scores all the patterns, and takes no sites.")
    sets = np.array([names.index(name) % _MAX_SETS for name in problem.observations])
    marked = (obs for obs in problem.used_on if isinstance(obs, Replicates) and rows_of(obs))
    of_row = next((sets[obs.plot] for obs in marked), sets[:0])

    def without(marginal: Marginal, number: int) -> tuple[float, np.ndarray]:
        parts = {
            name: (0 * obs.counts, 0 * obs.weights, np.zeros(len(obs.pattern), bool))
            for (name, obs), own in zip(problem.observations.items(), sets, strict=True)
            if own == number
        }
        program = with_data_left_out(problem, parts, dict.fromkeys(problem.rows, of_row != number))
        here = marginal.with_program(program).evaluate(centre, whole.guess(), _TOLERANCE)
        return here.value - whole.value, here.gradient - whole.gradient

    with engine_settings(), failing_clearly():
        linear = find_roles(problem).linear
        hyper, marginal = fit.record.parameters[:, ~linear], Marginal(problem, linear)
        centre = np.median(hyper, axis=0)
        whole: Conditional = marginal.evaluate(centre, None, _TOLERANCE)
        logs, slopes = map(np.array, zip(*marginal.map(without, np.unique(sets)), strict=True))
    held_out = logs - np.var(hyper @ slopes.T, axis=0)
    return Score([SiteScore(held_out, logs)], len(hyper), len(logs), False)
