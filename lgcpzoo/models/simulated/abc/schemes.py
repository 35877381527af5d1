"""Three ways to spend a budget of simulations.

Each returns a `Sample`. Those of its rows within any tolerance, by their weights, follow the prior
times the probability of a simulation within that tolerance. After Ctrl-C it has the rounds that
were complete.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.models.simulated.abc.runs import Runs
from lgcpzoo.models.simulated.abc.simulator import Simulator

_ROUNDS, _CHAINS, _ACCEPTANCE = 6, 32, 0.1


class Sample(NamedTuple):
    """Unconstrained parameters with their distances. Rows of different groups are independent.

    Attributes:
        max_tolerance: The greatest tolerance for which the sample is valid.
    """

    free: Floats
    distances: Floats
    log_weights: Floats
    groups: Ints
    max_tolerance: float = np.inf


def rejection(
    simulator: Simulator,
    budget: int,
    keep: int,
    tolerance: float,
    rng: np.random.Generator,
    runs: Runs,
) -> Sample:
    """Simulate from the prior."""
    free = simulator.from_prior(budget, rng)
    gaps = runs(simulator.constrain(free)[0], rng)
    return Sample(free[: len(gaps)], gaps, np.zeros(len(gaps)), np.arange(len(gaps)))


def importance(
    simulator: Simulator,
    budget: int,
    keep: int,
    tolerance: float,
    rng: np.random.Generator,
    runs: Runs,
) -> Sample:
    """Simulate in rounds, each from a Student's t fitted to the nearest so far.

    All rounds count, weighted by the prior over the mixture of all proposals. The first round is
    from the prior, which bounds the weights.
    """
    from scipy import stats

    sizes = np.diff(np.linspace(0, budget, _ROUNDS + 1).astype(int))
    sample, proposals = rejection(simulator, sizes[0], keep, tolerance, rng, runs), []
    if len(sample.free) < sizes[0]:
        return sample
    log_prior = simulator.constrain(sample.free)[1]
    for size in sizes[1:]:
        within = int(np.sum(sample.distances <= tolerance))
        count = max(keep * len(sample.free) // budget, 10 * len(simulator.free), within)
        near = np.argsort(sample.distances)[:count]
        weights = special.softmax(sample.log_weights[near])
        centre = weights @ sample.free[near]
        spread = (weights * (sample.free[near] - centre).T) @ (sample.free[near] - centre)
        shape = 2.5 * spread + 1e-9 * np.diag(sample.free.var(axis=0))
        proposals.append(stats.multivariate_t(centre, shape, df=10, allow_singular=True))
        new = np.reshape(proposals[-1].rvs(size, random_state=rng), (size, -1))
        values, density = simulator.constrain(new)
        free, log_prior = np.vstack([sample.free, new]), np.append(log_prior, density)
        log_proposals = [proposal.logpdf(free) for proposal in proposals]
        mixture = special.logsumexp([log_prior, *log_proposals], axis=0)
        # Where the prior rules a value out to the last digit, the simulator might refuse it.
        possible, gaps = density > np.median(log_prior) - 30, np.full(size, np.inf)
        simulated = runs({name: column[possible] for name, column in values.items()}, rng)
        if len(simulated) < possible.sum():
            break
        gaps[possible] = simulated
        distances = np.append(sample.distances, gaps)
        sample = Sample(free, distances, log_prior - mixture, np.arange(len(free)))
    return sample


def adaptive_mcmc(
    simulator: Simulator,
    budget: int,
    keep: int,
    tolerance: float,
    rng: np.random.Generator,
    runs: Runs,
) -> Sample:
    """The sampler of Vihola and Franks (2020), with chains in step, to simulate in batches.

    A third of the budget adapts the tolerance to an acceptance rate of 0.1, and the proposal to the
    chains' covariance. A proposal that the prior alone rejects costs no simulation.
    """
    first = rejection(simulator, max(budget // 20, 2 * _CHAINS), keep, tolerance, rng, runs)
    if len(first.free) < max(budget // 20, 2 * _CHAINS):
        return first
    best = np.argsort(first.distances)[:_CHAINS]
    free, gaps, size = first.free[best], first.distances[best], first.free.shape[1]
    log_prior, spent, steps = simulator.constrain(free)[1], len(first.free), 0
    width = max(float(np.max(gaps[np.isfinite(gaps)], initial=1e-300)), tolerance)
    mean, covariance, rows = free.mean(axis=0), np.atleast_2d(np.cov(free.T)), []
    while spent + _CHAINS <= budget:
        jumps = rng.multivariate_normal(np.zeros(size), covariance, _CHAINS)
        new = free + 2.38 / np.sqrt(size) * jumps
        values, density = simulator.constrain(new)
        tried = np.log(rng.random(_CHAINS)) < density - log_prior
        simulated = runs({name: column[tried] for name, column in values.items()}, rng)
        if len(simulated) < tried.sum():
            break
        new_gaps = np.full(_CHAINS, np.inf)
        new_gaps[tried] = simulated
        moved, spent, steps = new_gaps <= width, spent + max(int(tried.sum()), 1), steps + 1
        free = np.where(moved[:, None], new, free)
        gaps = np.where(moved, new_gaps, gaps)
        log_prior = np.where(moved, density, log_prior)
        if spent < budget / 3:
            gain = (steps + 4) ** (-2 / 3)
            width = max(width * np.exp(4 * gain * (_ACCEPTANCE - moved.mean())), tolerance)
            covariance += gain * ((free - mean).T @ (free - mean) / _CHAINS - covariance)
            mean += gain * (free.mean(axis=0) - mean)
        else:
            rows.append((free, gaps))
    if not rows:
        return first
    free, gaps = map(np.concatenate, zip(*rows, strict=True))
    return Sample(free, gaps, np.zeros(len(gaps)), np.arange(len(gaps)) % _CHAINS, width)


SCHEMES = {"importance": importance, "mcmc": adaptive_mcmc, "rejection": rejection}
