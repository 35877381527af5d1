"""Data dealt into folds. Points are scored by the mean intensity, and rows by their density."""

import contextlib

import numpy as np
from scipy.special import logsumexp

from lgcpzoo.arrays import Bools, Floats, Ints
from lgcpzoo.checks._comparison.fine_integrals import FineIntegrals, FineRule
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.rows import Rows
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.errors import ApproximationWarning, InputError, warn
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.surfaces import Surface


def point_order(obs: Observation) -> np.ndarray:
    """The points' rows in an order that does not depend on how they were listed."""
    layout, events = layout_of(obs), layout_of(obs).nodes.events
    distance = [] if layout.nodes.distance is None else [obs.distance[events]]
    return np.lexsort([layout.node_periods[events], *distance, *obs.pattern.xy.T])


class PointSplit:
    """One site's points and effort, dealt into folds."""

    def __init__(
        self,
        fit: Posterior,
        site: str,
        rule: FineRule,
        method: str,
        folds: int,
        rng: np.random.Generator,
    ) -> None:
        self.site, self._blocks = site, fit.record.blocks[site]
        surface = fit.surface(site)
        obs = self._obs = surface.obs
        blocks = len(self._blocks.counts)
        if method == "thinning":
            self._fold = rng.integers(folds, size=len(obs.pattern))[np.argsort(point_order(obs))]
            self._shares = np.full((folds, blocks), 1 / folds)
        else:
            of_block = rng.permutation(blocks) % folds
            self._fold = of_block[self._blocks.of_point]
            self._shares = (of_block == np.arange(folds)[:, None]).astype(float)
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

    def training(self, fold: int) -> tuple[Floats, Floats, np.ndarray]:
        """The counts and the weights at the nodes without one fold, and a mask of its points."""
        kept, layout = self._fold != fold, layout_of(self._obs)
        counts = np.bincount(layout.nodes.events[kept], minlength=len(self._obs))
        weights = (1 - self._shares[fold]) @ self._blocks.areas + counts * layout.guards
        return counts.astype(float), weights, kept

    def score(self, record: Record, fold: int | None) -> Floats:
        """The score in each block of one fold's points, or of all."""
        intensity, blocks = _mean_intensity(record, self.site), self._blocks
        held = np.full(len(self._fold), True) if fold is None else self._fold == fold
        logs = np.log(intensity[layout_of(self._obs).nodes.events[held]])
        share = 1 if fold is None else self._shares[fold]
        at_points = np.bincount(blocks.of_point[held], logs, len(blocks.counts))
        factors = 1 if self._fine is None else self._fine.factors(record)
        return at_points - share * factors * (blocks.areas @ intensity)


def _mean_intensity(record: Record, site: str) -> Floats:
    surface = Surface(record, site)
    return surface.expected_with_clumps() if surface.has_nugget else surface.expected()


class ForecastSplit:
    """One site's last periods, each of which is a fold that is predicted from those before it."""

    def __init__(self, fit: Posterior, site: str, folds: int) -> None:
        self._site, self._blocks, self._obs = site, fit.record.blocks[site], fit.surface(site).obs
        layout = layout_of(self._obs)
        self._fold = layout.node_periods - len(layout.periods or ()) + folds

    def training(self, fold: int) -> tuple[Floats, Floats, np.ndarray]:
        """The counts and the weights at the nodes before one fold, and a mask of those points."""
        obs, layout, before = self._obs, layout_of(self._obs), self._fold < fold
        weights = obs.weights + layout.guards
        return before * obs.counts, before * weights, before[layout.nodes.events]

    def score(self, record: Record, fold: int | None) -> Floats:
        """The score in each block of one fold's points, or of all folds'."""
        intensity, blocks = _mean_intensity(record, self._site), self._blocks
        nodes = self._fold >= 0 if fold is None else self._fold == fold
        events = layout_of(self._obs).nodes.events
        held = nodes[events]
        logs = np.log(intensity[events[held]])
        at_points = np.bincount(blocks.of_point[held], logs, len(blocks.counts))
        return at_points - blocks.areas @ np.where(nodes, intensity, 0)


def _order(rows: Rows) -> Ints:
    """An order of the rows that does not depend on how they were listed."""
    return np.lexsort([rows.values, np.broadcast_to(rows.period, len(rows.xy)), *rows.xy.T])


def row_data(record: Record) -> dict[str, bytes]:
    """A fingerprint of each site's places and values, in an order that is not the model's."""
    tables = {
        name: np.c_[rows.xy, rows.values, rows.period + np.zeros(len(rows.xy))][_order(rows)]
        for name, rows in record.rows.items()
    }
    prints = {name: table.tobytes() for name, table in tables.items()}
    return dict(sorted(prints.items(), key=lambda pair: pair[1]))


class RowSplit:
    """One site's rows, dealt into folds one by one, in spatial blocks, or by period."""

    def __init__(
        self, record: Record, site: str, method: str, folds: int, rng: np.random.Generator
    ) -> None:
        rows = record.rows[site]
        self._site, self._order = site, _order(rows)
        self._obs = record.problem.observations.get(site)
        self._looks_ahead = method == "forecast"
        if self._looks_ahead:
            self._fold = np.asarray(rows.period) - rows.periods + folds
        elif method == "thinning":
            self._fold = rng.permutation(len(rows.xy))[np.argsort(self._order)] % folds
        else:
            blocks, of_row = np.unique(
                Tiling.blocks(rows.window).locate(rows.xy), return_inverse=True
            )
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
        """The log predictive density of each of one fold's rows and 0 for the rest, or of all."""
        logs = record.log_likelihood[self._site]
        held = self._fold >= 0 if fold is None else self._fold == fold
        scores = np.zeros(len(held))
        scores[held] = logsumexp(logs[:, held].astype(float), axis=0) - np.log(len(logs))
        return scores[self._order]
