"""How far clustering makes the intervals of a Poisson model too narrow.

The residuals of large blocks of the window are nearly independent, whatever happens within each.
So the blocks' scores give a sandwich estimate of the coefficients' variances. It errs on the low
side where the clusters are as wide as the blocks.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from lgcpzoo.blocks.formulas.design import INTERCEPT, Design
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Report
from lgcpzoo.models.common.default_domain import AdaptiveDomain
from lgcpzoo.models.common.parts import LEVEL, MAX_RATIO

# The window is cut into about so many blocks on each side, for each of two estimates.
_ACROSS = 5, 10


@dataclass(frozen=True, eq=False, kw_only=True)
class PoissonFamily(AdaptiveDomain):
    """A model of independent points, whose fit says if they are not."""

    design: Design

    def review(self, draws: Record, report: Report) -> list[str]:
        obs, matrix, terms = self.design.obs, self.design.matrix, self.design.terms
        if not (terms and len(obs.pattern)):
            return []
        runs = [run.predictors[0].intensity for run in draws.outcomes(draws.spaced(32))]
        expected = obs.weights * np.median(np.concatenate(runs), axis=0)
        expected *= obs.counts.sum() / expected.sum()
        # An event counts at the node that stands for its piece, which may straddle two blocks.
        excess = np.bincount(layout_of(obs).events_and_hosts()[1], minlength=len(obs)) - expected
        scales = np.linalg.norm(matrix, axis=0)
        inverse = np.linalg.pinv((matrix.T * expected) @ matrix / np.outer(scales, scales))
        ratios, is_clustered = np.ones(len(terms)), False
        for across in _ACROSS:
            blocks = Tiling.squares(obs.window.bounds, np.sqrt(obs.window.area) / across)
            where = blocks.locate(layout_of(obs).nodes.xy), np.arange(len(obs))
            sums = sparse.csr_array((np.ones(len(obs)), where), (blocks.size, len(obs)))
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
        return [
            "The points cluster more than a Poisson process does, so the intervals are too narrow: "
            f"by about {listed}, or more. lz.models.lgcp allows for clusters."
        ]
