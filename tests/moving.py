"""Dated patterns from an evolving field on a lattice that is finer than any fit's."""

import numpy as np

import lgcpzoo as lz
from tests.helpers import SQUARE, scatter_counts
from tests.validation.fine_lattice import matern_field


def expected_counts(periods, level, range_, sigma, rho, rng, side=128):
    """The expected count in each cell of a lattice on SQUARE, for periods of length 1."""
    cell, fields = 100 / side, []
    for _ in range(periods):
        fresh = matern_field((side, side), cell, range_, rng)
        fields.append(rho * fields[-1] + np.sqrt(1 - rho**2) * fresh if fields else fresh)
    return cell**2 * np.exp(level + sigma * np.array(fields))


def dated_points(expected, rng):
    """Their pattern, with the mark `t`."""
    cell = 100 / expected.shape[1]
    parts = [scatter_counts(rng.poisson(means), cell, rng) for means in expected]
    times = np.concatenate([number + rng.random(len(xy)) for number, xy in enumerate(parts)])
    return lz.PointPattern(np.concatenate(parts), SQUARE, {"t": times})
