"""The small rectangles by which a pattern is left out. They depend on the data alone."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse, special
from scipy.spatial import KDTree

from lgcpzoo.arrays import Bools, Floats, Ints, row_products
from lgcpzoo.blocks.likelihoods.likelihood import Predictor
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.domains.integration.coverage import COARSE_PANELS, Coverage
from lgcpzoo.domains.integration.quadrature import Quadrature
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.stacking import parts_in_time
from lgcpzoo.limits import require_within

# The blocks are quartered once for each of these numbers of points that a period reaches.
_QUARTERINGS = 25, 500
# A tile with a smaller share of the fullest one's searched area holds only rounding errors.
_SLIVER = 1e-9


def _searched(obs: Observation, pieces: Quadrature) -> Floats:
    """The searched area in each of some pieces, repeats included."""
    if obs.survey is None:
        return pieces.areas
    coverage = Coverage(obs.survey, pieces, np.array(COARSE_PANELS) if obs.survey.limits else None)
    return np.bincount(coverage.piece, coverage.effort, len(pieces)).astype(float)


@dataclass(frozen=True, eq=False)
class Groups:
    """The tiles in which points could have been seen, in each period.

    Attributes:
        xy, period: The middle and the period of each.
        sides: The width and the height of a tile.
        areas: Groups by nodes; the searched area that each node stands for in each group.
        of_point: The group of each point.
    """

    obs: Observation
    xy: Floats
    period: Ints
    sides: Floats
    areas: sparse.csr_array
    of_point: Ints

    @classmethod
    def of(cls, obs: Observation, cell: float | None = None) -> "Groups":
        """About 64, 256 or 1024 tiles, by the number of points; or squares with the side `cell`."""
        layout, window, parts = layout_of(obs), obs.window, parts_in_time(layout_of(obs))
        tiling = Tiling.blocks(window)
        for _ in range(np.searchsorted(_QUARTERINGS, len(obs.pattern) / max(len(parts), 1))):
            tiling = tiling.halved()
        if cell is not None:
            count = window.geometry.envelope.area / cell**2
            require_within("cells", count, "That cell gives", "Choose a larger one", weight=50)
            tiling = Tiling.squares(window.bounds, cell)
        pieces = Quadrature.over(window, tiling)
        efforts = [part.is_searched * _searched(part.obs, pieces) for part in parts]
        density = np.concatenate(efforts or [_searched(obs, pieces)])
        density /= np.resize(pieces.areas, len(density))
        overlap = layout.nodes.pieces.overlap(tiling)[pieces.tiles]
        # A piece that straddles two tiles shares out its effort as the survey does.
        shares = sparse.diags_array(density) @ layout.split_by_period(
            overlap @ layout.nodes.searched
        )
        totals = shares.sum(axis=0)
        factors = np.divide(obs.weights, totals, out=np.zeros(len(obs)), where=totals > 0)
        areas = sparse.csr_array(shares @ sparse.diags_array(factors))
        of_point = pieces.locate(obs.pattern.xy)
        of_point += len(pieces) * layout.node_periods[layout.nodes.events]
        sums = areas.sum(axis=1)
        used = np.union1d(np.flatnonzero(sums > _SLIVER * sums.max()), of_point)
        period, tile = np.divmod(used, len(pieces))
        sides = np.array([np.diff(edges[:2])[0] for edges in (tiling.x_edges, tiling.y_edges)])
        xy = tiling.centres(pieces.tiles[tile])
        return cls(obs, xy, period, sides, areas[used], np.searchsorted(used, of_point))

    def __len__(self) -> int:
        return len(self.xy)

    @cached_property
    def counts(self) -> Ints:
        """The number of points in each."""
        return np.bincount(self.of_point, minlength=len(self))

    def around(self, buffer: float) -> sparse.csr_array:
        """For each group, the others of its period that come nearer to it than `buffer`."""
        reach = np.ceil(np.round(buffer / self.sides, 7)) + 0.5
        places = np.column_stack([self.xy / self.sides / reach, 2 * self.period])
        pairs = KDTree(places).query_pairs(1, p=np.inf, output_type="ndarray")
        where = tuple(np.vstack([pairs, pairs[:, ::-1]]).T)
        return sparse.csr_array((np.ones(2 * len(pairs)), where), (len(self),) * 2)


def single_runs(predictor: Predictor) -> Iterator[Predictor]:
    """The runs of a batch, one by one."""
    plain = predictor._replace(extra=None)
    return (jax.tree.map(itemgetter(row), plain) for row in range(len(predictor.log_intensity)))


class _Part(NamedTuple):
    """Some of the data at each of some nodes: a share of its area, and a number of its points."""

    share: Floats
    points: Floats


class Terms:
    """The log-likelihood of each group, and of a buffer around it, as a term for each node.

    A term is that of the node's data in the group, given its data outside the group and its buffer.
    With a nugget those tell of the node's gamma effect.

    Args:
        known: The groups whose data are given, if not all the others.

    Attributes:
        group, node: Those of each term.
        is_scored: Whether the term is the group's own, and not its buffer's.
    """

    def __init__(
        self, groups: Groups, has_nugget: bool, buffer: float = 0, known: Bools | None = None
    ) -> None:
        self.groups, obs = groups, groups.obs
        self._events, self._hosts = layout_of(obs).events_and_hosts()
        at = self._hosts if has_nugget else self._events
        inverse = np.divide(1, obs.weights, out=np.zeros(len(obs)), where=obs.weights > 0)
        where = groups.of_point, at
        points = self._points = sparse.csr_array((np.ones(len(at)), where), groups.areas.shape)
        # A share and a count travel as one complex number, so that their entries stay aligned.
        own = sparse.csr_array(groups.areas @ sparse.diags_array(inverse) + 1j * points)
        near = sparse.csr_array(groups.around(buffer) @ own)
        scored, around = own.tocoo(), near.tocoo()
        self.group, self.node = np.append(scored.row, around.row), np.append(scored.col, around.col)
        self.is_scored: Bools = np.arange(len(self.node)) < scored.nnz
        above = 1 + 1j * np.bincount(at, minlength=len(obs))[self.node]
        if near.nnz:
            above[self.is_scored] -= near[scored.row, scored.col]
        if known is not None:
            above = (known @ own)[self.node] + ~known[self.group] * scored.data
        below = above - np.append(scored.data, around.data)
        self._above, self._below = (_Part(z.real.clip(0), z.imag.round()) for z in (above, below))
        self._weights, self._inverse = obs.weights[self.node], inverse[self.node]
        where = self.group[: scored.nnz], np.arange(scored.nnz)
        self.sums = sparse.csr_array((np.ones(scored.nnz), where), (len(groups), len(self.node)))

    def expected(self, log_intensity: Floats) -> Floats:
        """Each term's expected number of points, from its log intensity."""
        return (self._above.share - self._below.share) * self._weights * np.exp(log_intensity)

    def clumping(self, nugget: float | None) -> Floats:
        """The variance of each term's gamma effect."""
        return self._inverse * (nugget or 0)

    def logs(self, run: Predictor) -> Callable[[Floats], Floats]:
        """The terms in one run of the model, as a function of their log intensities."""
        above, below, nugget = self._above, self._below, run.nugget
        power = run.power[self.node] if np.ndim(run.power) else run.power
        full = np.flatnonzero(above.points > below.points)
        gained, constants = (above.points - below.points)[full], np.zeros(len(full))
        variances = np.maximum(self.clumping(nugget), 1e-8)
        if nugget is not None:
            shapes = 1 / variances[full]
            highs, lows = (special.gammaln(part.points[full] + shapes) for part in (above, below))
            constants = highs - lows - gained * np.log(shapes)
        shared = np.flatnonzero((below.share > 1e-9) | (below.points > 0))
        scales, powers = (
            variances * self._weights,
            [p.points + 1 / variances for p in (above, below)],
        )

        def logs(log_intensity: Floats) -> Floats:
            if nugget is None:
                terms = -self.expected(log_intensity)
            else:
                means = scales * np.exp(log_intensity)
                terms = -powers[0] * np.log1p(above.share * means)
                terms[shared] += powers[1][shared] * np.log1p(below.share[shared] * means[shared])
            terms[full] += gained * log_intensity[full] + constants
            return terms if power is None else np.where(power > 0, power * terms, 0)

        return logs

    def detections(self, predictor: Predictor) -> Floats:
        """What each group gains since its points keep their own distances, under a nugget."""
        if predictor.nugget is None or predictor.thinning is None:
            return np.zeros(len(self.groups))
        logs = np.asarray(predictor.thinning[1])
        gains = logs[self._events] - logs[self._hosts]
        return np.bincount(self.groups.of_point, gains, len(self.groups)).astype(float)

    def given(self, batch: Predictor) -> Floats:
        """Each group's log-likelihood, for each of a batch of runs of the model."""
        if batch.nugget is None and batch.power is None:
            at_points = row_products(self._points, batch.log_intensity)
            return at_points - row_products(self.groups.areas, batch.intensity)
        runs = list(single_runs(batch))
        terms = [self.logs(run)(run.log_intensity[self.node]) for run in runs]
        return row_products(self.sums, np.array(terms)) + list(map(self.detections, runs))
