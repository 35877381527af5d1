"""The surfaces of many sites, which share each run of the model."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

from lgcpzoo.arrays import Ints
from lgcpzoo.blocks.likelihoods.likelihood import Predictor
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.results.surfaces import Surface

# The sites that share their runs have about so many values in all draws.
_MAX_VALUES = 30_000_000


class _Runs:
    """The predictors of some sites, in each batch of draws that has been asked for."""

    def __init__(self, record: Record, sites: Sequence[str]) -> None:
        numbers = {site: number for number, site in enumerate(record.problem.observations)}
        self._record, self._numbers = record, [numbers[site] for site in sites]
        self._kept: dict[bytes, dict[int, Predictor]] = {}

    def __call__(self, rows: Ints) -> dict[int, Predictor]:
        if (key := rows.tobytes()) not in self._kept:
            every = next(self._record.outcomes(rows)).predictors
            self._kept[key] = jax.tree.map(np.copy, {k: every[k] for k in self._numbers})
        return self._kept[key]


class _Sharing(Surface):
    def __init__(self, record: Record, site: str, runs: _Runs) -> None:
        super().__init__(record, site)
        self._runs = runs

    def predictors(
        self, picks: Ints | None = None, problem: Problem | None = None
    ) -> Iterator[Predictor]:
        if problem is not None:
            return super().predictors(picks, problem)
        picks = np.arange(len(self.record.kept)) if picks is None else picks
        batch = self.record.problem.batch
        return (self._runs(picks[k : k + batch])[self.number] for k in range(0, len(picks), batch))


def surfaces_of(record: Record, sites: Sequence[str], draws: int = 0) -> Iterator[Surface]:
    """The surface of each site, for use one after another on all kept draws or on so many."""
    sizes = [len(record.problem.observations[site]) for site in sites]
    shares = np.cumsum(sizes) * (draws or len(record.kept)) // _MAX_VALUES
    for share in np.unique(shares):
        together = [site for site, own in zip(sites, shares, strict=True) if own == share]
        runs = _Runs(record, together)
        for site in together:
            yield _Sharing(record, site, runs) if together[1:] else Surface(record, site)
