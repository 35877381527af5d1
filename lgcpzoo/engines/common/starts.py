"""Where chains begin."""

import numpy as np
from scipy.special import ndtri

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.common.target import Target, climb, probe
from lgcpzoo.engines.runtime.threads import cores, thread_map
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.roles import find_roles
from lgcpzoo.errors import FitError

# A start whose log density is within this of the best one's gets chains too.
_MAX_DEFICIT = 5.0


def starting_states(problem: Problem, target: Target, count: int) -> Floats:
    """A state for each chain that fits the points roughly, with the covariances at their priors.

    Where a model is known to have several modes, the chains are spread over the likely ones, so
    that their disagreement shows.
    """
    multimodal, tuning = problem.hinted(lambda hint: hint.multimodal), problem.tuning
    fixed = problem.hinted(lambda hint: hint.start is not None)
    fixed |= multimodal | find_roles(problem).covariance
    origin = np.concatenate([problem.start, np.zeros(target.white_size)])
    white = np.arange(problem.size, len(origin))

    def without_fields(state: Floats) -> Floats:
        # Newton's method crawls where the curvature is only a stand-in.
        dense = not problem.program.sums_out
        return climb(target, state, np.flatnonzero(~fixed), problem.spread[~fixed], dense=dense)

    def with_fields(state: Floats) -> Floats:
        # Sharp fields get the first chance to explain the data, or the others would take it all.
        for entries in (white[problem.white_mask(tuning.sharp)], white):
            state = climb(target, state, entries, np.ones(len(entries)), dense=False)
        return state

    if multimodal.any():
        shift = np.pad(problem.spread * multimodal, (0, len(white)))
        # The first stays near the centre, for the coordinates are fitted there.
        scores = sorted(ndtri((np.arange(count) + 0.5) / count), key=abs)
        return np.array([with_fields(without_fields(origin + score * shift)) for score in scores])
    rough = [without_fields(origin)]
    if not tuning.restarts:
        return np.tile(with_fields(rough[0]), (count, 1))
    spread = np.pad(problem.spread * ~fixed, (0, len(white)))

    def restarted(noise: Floats) -> Floats:
        try:
            return without_fields(origin + 0.5 * spread * noise)
        except FitError:
            return rough[0]

    noises = np.random.default_rng(0).normal(size=(tuning.restarts, len(origin)))
    threads = problem.threads(cores())
    for candidate in thread_map(restarted, noises, threads):
        if all((np.abs(candidate - other) > 0.05 * spread).any() for other in rough):
            rough.append(candidate)
    states = np.array(thread_map(with_fields, rough, threads))
    energies = np.array([probe.host(target, state, state)[0] for state in states])
    order = np.argsort(energies)
    return states[np.resize(order[energies[order] < energies.min() + _MAX_DEFICIT], count)]
