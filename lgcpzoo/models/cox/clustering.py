"""How far clustering makes the intervals of a Poisson model too narrow.

The residuals of large blocks of the window are nearly independent, whatever happens within each.
So the blocks' scores give a sandwich estimate of the coefficients' variances. It errs on the low
side where the clusters are as wide as the blocks.
"""

from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc

from lgcpzoo.blocks.formulas.design import INTERCEPT, Design
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.replicates import Replicates, plots_of
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Report
from lgcpzoo.models.common.default_domain import AdaptiveDomain
from lgcpzoo.models.common.parts import LEVEL, MAX_RATIO

# The window is cut into about so many blocks on each side, for each of two estimates.
_ACROSS = 5, 10


def _block_sums(obs: Observation, across: int) -> sparse.csr_array:
    """Blocks by nodes, for about so many blocks on each side; or for 0, the whole window."""
    tiles, size = np.zeros(len(obs), int), 1
    if across:
        blocks = Tiling.squares(obs.window.bounds, np.sqrt(obs.window.area) / across)
        tiles, size = blocks.locate(layout_of(obs).nodes.xy), blocks.size
    return sparse.csr_array((np.ones(len(obs)), (tiles, np.arange(len(obs)))), (size, len(obs)))


@dataclass(frozen=True, eq=False, kw_only=True)
class PoissonFamily(AdaptiveDomain):
    """A model of independent points, whose fit says if they are not."""

    design: Design

    def review(self, draws: Record, report: Report) -> list[str]:
        obs, matrix, terms = self.design.obs, self.design.matrix, self.design.terms
        plots, count = list(plots_of(obs).values()) or [obs], obs.counts.sum()
        runs = draws.outcomes(draws.spaced(32))
        rates = [np.hstack([own.intensity for own in run.predictors]) for run in runs]
        expected = obs.weights * np.median(np.concatenate(rates), axis=0)
        expected *= count / expected.sum()
        across: tuple[int, ...] = _ACROSS
        if isinstance(obs, Replicates) and self.study.has_level:
            # A pattern's level allows for its clusters, in the terms that belong to all of it.
            table = pd.DataFrame(matrix)
            matrix = (table - table.groupby(obs.plot).transform("mean")).to_numpy()
            varies = np.abs(matrix).max(axis=0) > 1e-9 * np.abs(table).max().to_numpy()
            matrix, terms = matrix[:, varies], list(compress(terms, varies))
        elif len(plots) > 1:
            across = 0, *across
        if not (terms and count):
            return []
        # An event counts at the node that stands for its piece, which may straddle two blocks.
        excess = np.bincount(layout_of(obs).events_and_hosts()[1], minlength=len(obs)) - expected
        scales = np.linalg.norm(matrix, axis=0)
        inverse = np.linalg.pinv((matrix.T * expected) @ matrix / np.outer(scales, scales))
        ratios, is_clustered = np.ones(len(terms)), False
        for number in across:
            sums = sparse.block_diag([_block_sums(plot, number) for plot in plots], "csr")
            means, residuals = sums @ expected, sums @ excess
            if (used := means > 1).sum() > 1:
                pearson = np.sum(residuals[used] ** 2 / means[used])
                is_clustered |= chdtrc(used.sum() - 1, pearson) < LEVEL
            moves = sums @ (matrix / scales * excess[:, None]) @ inverse
            ratios = np.maximum(ratios, np.sqrt(np.sum(moves**2, axis=0) / np.diag(inverse)))
        named = dict(zip(terms, ratios.tolist(), strict=True))
        report.diagnostics["too_narrow_by"] = named
        slopes = {term: ratio for term, ratio in named.items() if term != INTERCEPT} or named
        worst = sorted(slopes, key=slopes.__getitem__, reverse=True)[:3]
        if not is_clustered or slopes[worst[0]] < MAX_RATIO:
            return []
        listed = ", ".join(f"{slopes[term]:.2g} times for {term}" for term in worst)
        level = ", and random_level=True for patterns that differ" if 0 in across else ""
        return [
            "The points cluster more than a Poisson process does, so the intervals are too narrow: "
            f"by about {listed}, or more. lz.models.lgcp allows for clusters{level}."
        ]
