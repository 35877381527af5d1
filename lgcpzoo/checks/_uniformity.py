"""Simultaneous bands for the ECDF of uniform numbers (Säilynoja, Bürkner and Vehtari, 2022).

The number of n uniform values below z is binomial. The band is that count's central interval at
each of some z, at the one pointwise level that makes all of them hold together often enough.
"""

import bisect

import numpy as np
from scipy import stats

from lgcpzoo.arrays import Floats, Ints

_MAX_STEPS = 100


class UniformEcdf:
    """The law of the ECDF of `size` independent uniform numbers, at the evenly spaced `places`."""

    def __init__(self, size: int) -> None:
        steps, counts = min(size, _MAX_STEPS), np.arange(size + 1)
        self.size, self.places = size, np.arange(1, steps + 1) / steps
        binomial = stats.binom(size, self.places[:, None])
        # The smaller tail of each count at each place. Rounding keeps mirror images tied.
        tails = np.minimum(binomial.cdf(counts), binomial.sf(counts - 1))
        self._tails = tails.astype(np.float32)
        self._step = np.trim_zeros(stats.poisson.pmf(counts, size / steps), "b")

    def counts(self, values: Floats) -> Ints:
        """How many of the values are at or below each place."""
        return np.searchsorted(np.sort(values), self.places, side="right")

    def _chance_of_leaving(self, tail: float) -> float:
        """The chance that some count has a tail probability of `tail` or less.

        Uniform values are a Poisson process given its total, so the steps are convolutions.
        """
        chances = np.ones(1)
        for allowed in self._tails > tail:
            chances = np.convolve(chances, self._step)[: self.size + 1]
            chances *= allowed[: len(chances)]
        return max(1 - chances.sum() / stats.poisson.pmf(self.size, self.size), 0.0)

    def p_value(self, values: Floats) -> float:
        """The chance of an ECDF that strays as far as that of the values, anywhere."""
        rows = np.arange(len(self.places))
        return self._chance_of_leaving(self._tails[rows, self.counts(values)].min())

    def band(self, probability: float) -> tuple[Ints, Ints]:
        """The least and greatest counts of the narrowest band with at least this probability."""
        tails = np.unique(self._tails)
        first = bisect.bisect_right(tails, 1 - probability, lo=1, key=self._chance_of_leaving)
        allowed = self._tails > tails[first - 1]
        return allowed.argmax(axis=1), self.size - allowed[:, ::-1].argmax(axis=1)
