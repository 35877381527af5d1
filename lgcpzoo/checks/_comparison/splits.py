"""Data dealt into folds, and the score of a fold under a refit.

Thinned points are scored by the Poisson log-likelihood of the posterior mean intensity given the
other points. That is a proper score for an intensity, and as the folds grow many it becomes a Cox
process's own leave-one-out density. All else is scored by its predictive density: each row, and
each small group of a block or a period that is held out.
"""

import contextlib
from abc import ABC, abstractmethod

import numpy as np
from scipy.special import logsumexp

from lgcpzoo.arrays import Bools, Floats, Ints, row_products
from lgcpzoo.checks._comparison.fine_integrals import FineIntegrals, FineRule
from lgcpzoo.checks._comparison.scored_data import point_order, row_order
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.data.window import Window
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.errors import ApproximationWarning, InputError, warn
from lgcpzoo.results.pointwise.groups import Groups, Terms
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.surfaces import Surface


def _log_mean(logs: np.ndarray) -> Floats:
    return logsumexp(logs.astype(float), axis=0) - np.log(len(logs))


class Split(ABC):
    """One site's data, dealt into folds.

    Attributes:
        xy, window: The place of each block or row that has a score; None if they have none.
    """

    xy: Floats | None = None
    window: Window | None = None

    @abstractmethod
    def score(self, record: Record, fold: int | None) -> Floats:
        """The score in each block or row of one fold's data, or of all folds'."""


class PatternSplit(Split):
    """A pattern, whose scores are summed in its blocks.

    Attributes:
        of_point: The fold of each point. One that is negative is never held out.
    """

    of_point: Ints

    def __init__(
        self, fit: Posterior, site: str, rule: FineRule, folds: int, rng: np.random.Generator
    ) -> None:
        self._site, self._blocks, surface = site, fit.record.blocks[site], fit.surface(site)
        obs = self._obs = surface.obs
        self.xy, self.window, self._has_nugget = (
            self._blocks.centres,
            obs.window,
            surface.has_nugget,
        )
        self._deal(folds, rng)
        self._fine = None
        # The intensity of the others is constant on each piece, so their own integrals are exact.
        if obs.integration != "cells" and not surface.has_nugget:
            # A function that reads its nodes from elsewhere cannot be evaluated at any others.
            with contextlib.suppress(InputError):
                self._fine = FineIntegrals(surface, rule, fit.model, fit.args)
            if self._fine is None and obs.integration == "vertices":
                warn(
                    f"The model cannot be evaluated at new nodes, so the score of {site!r} rests "
                    "on its own integration='vertices', which may flatter it. Pass the Observation "
                    "to lz.fit as an argument, and take all values at the nodes from it.",
                    ApproximationWarning,
                )

    @abstractmethod
    def _deal(self, folds: int, rng: np.random.Generator) -> None:
        """Set `of_point`, and whatever `_weights` needs."""

    @abstractmethod
    def _weights(self, fold: int) -> Floats:
        """The area that each node stands for in the data from which a fold is predicted."""

    def _kept(self, fold: int) -> Bools:
        return self.of_point != fold

    def _factors(self, record: Record) -> Floats:
        """What the fine quadrature makes of each block's expected number."""
        return (
            np.ones(len(self._blocks.counts)) if self._fine is None else self._fine.factors(record)
        )

    def training(self, fold: int) -> tuple[Floats, Floats, Bools]:
        """The counts and the weights at the nodes without one fold, and a mask of its points."""
        kept, layout = self._kept(fold), layout_of(self._obs)
        counts = np.bincount(layout.nodes.events[kept], minlength=len(self._obs))
        return counts.astype(float), self._weights(fold) + counts * layout.guards, kept


class ThinningSplit(PatternSplit):
    """Each fold has a random share of the points."""

    def _deal(self, folds: int, rng: np.random.Generator) -> None:
        obs, self._share = self._obs, 1 / folds
        self.of_point = rng.integers(folds, size=len(obs.pattern))[np.argsort(point_order(obs))]

    def _weights(self, fold: int) -> Floats:
        return (1 - self._share) * self._blocks.areas.sum(axis=0)

    def score(self, record: Record, fold: int | None) -> Floats:
        surface, blocks = Surface(record, self._site), self._blocks
        intensity = surface.expected_with_clumps() if self._has_nugget else surface.expected()
        held = self.of_point >= 0 if fold is None else self.of_point == fold
        logs = np.log(intensity[layout_of(self._obs).nodes.events[held]])
        at_points = np.bincount(blocks.of_point[held], logs, len(blocks.counts))
        share = 1 if fold is None else self._share
        return at_points - share * self._factors(record) * (blocks.areas @ intensity)


class _GroupSplit(PatternSplit):
    """Each fold has whole groups."""

    @abstractmethod
    def _folds_of(self, groups: Groups, folds: int, rng: np.random.Generator) -> Ints:
        """The fold of each group."""

    def _deal(self, folds: int, rng: np.random.Generator) -> None:
        groups, tiling = Groups.of(self._obs), Tiling.blocks(self._obs.window)
        self._block = tiling.locate_among(tiling.locate(self._blocks.centres), groups.xy)
        self._groups, self._fold = groups, self._folds_of(groups, folds, rng)
        self.of_point = self._fold[groups.of_point]

    def _known(self, folds: Ints, fold: int) -> Bools:
        return folds != fold

    def _kept(self, fold: int) -> Bools:
        return self._known(self.of_point, fold)

    def _weights(self, fold: int) -> Floats:
        return self._known(self._fold, fold).astype(float) @ self._groups.areas

    def score(self, record: Record, fold: int | None) -> Floats:
        areas, more = self._groups.areas, self._factors(record)[self._block] - 1
        known = None if fold is None else self._known(self._fold, fold)
        terms = Terms(self._groups, self._has_nugget, known=known)
        logs = [
            terms.given(batch) - more * row_products(areas, batch.intensity)
            for batch in Surface(record, self._site).predictors()
        ]
        held = self._fold >= 0 if fold is None else self._fold == fold
        scores = np.where(held, _log_mean(np.concatenate(logs)), 0)
        return np.bincount(self._block, scores, len(self._blocks.counts)).astype(float)


class BlockSplit(_GroupSplit):
    """Each fold has some of the blocks."""

    def _folds_of(self, groups: Groups, folds: int, rng: np.random.Generator) -> Ints:
        return (rng.permutation(len(self._blocks.counts)) % folds)[self._block]


class ForecastSplit(_GroupSplit):
    """Each of the last periods is a fold, which is predicted from those before it."""

    def _folds_of(self, groups: Groups, folds: int, rng: np.random.Generator) -> Ints:
        return groups.period - len(layout_of(self._obs).periods or ()) + folds

    def _known(self, folds: Ints, fold: int) -> Bools:
        return folds < fold


class RowSplit(Split):
    """Rows, dealt one by one, in spatial blocks, by period, or into the folds that are `given`."""

    def __init__(
        self,
        record: Record,
        site: str,
        method: str,
        folds: int,
        rng: np.random.Generator,
        given: Ints | None,
    ) -> None:
        rows = record.rows[site]
        self._site, self._order = site, row_order(rows)
        self.xy, self.window = rows.xy[self._order], rows.window
        self._obs = record.problem.observations.get(site)
        self._looks_ahead = method == "forecast"
        if given is not None:
            self._fold = given
        elif self._looks_ahead:
            self._fold = np.asarray(rows.period) - rows.periods + folds
        elif method == "thinning":
            self._fold = rng.permutation(len(rows.xy))[np.argsort(self._order)] % folds
        else:
            tiles = Tiling.blocks(rows.window).locate(rows.xy)
            blocks, of_row = np.unique(tiles, return_inverse=True)
            self._fold = rng.permutation(len(blocks))[of_row] % folds

    def included(self, fold: int) -> Bools:
        """The rows from which one fold is predicted."""
        return self._fold < fold if self._looks_ahead else self._fold != fold

    def training(self, fold: int) -> tuple[Floats, Floats, Bools]:
        """For counts in polygons: the counts and weights at the nodes without one fold's."""
        assert self._obs is not None
        pools = layout_of(self._obs).pools
        assert pools is not None
        kept = self.included(fold)[pools.of_node]
        return kept * self._obs.counts, kept * self._obs.weights, kept

    def score(self, record: Record, fold: int | None) -> Floats:
        held = self._fold >= 0 if fold is None else self._fold == fold
        scores = np.zeros(len(held))
        scores[held] = _log_mean(record.log_likelihood[self._site][:, held])
        return scores[self._order]


class OtherSplit(Split):
    """The values of a site that has no places, dealt one by one."""

    def __init__(self, record: Record, site: str, folds: int, rng: np.random.Generator) -> None:
        count = next(record.outcomes(np.arange(1))).others[site].log_prob.shape[1]
        self._site, self._fold = site, rng.permutation(count) % folds

    def included(self, fold: int) -> Bools:
        """The values from which one fold is predicted."""
        return self._fold != fold

    def score(self, record: Record, fold: int | None) -> Floats:
        logs = np.concatenate([run.others[self._site].log_prob for run in record.outcomes()])
        return np.where(fold is None or self._fold == fold, _log_mean(logs), 0)
