"""Cross-validation of a pattern, whose held-out points are scored by the mean intensity."""

import contextlib

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.checks._comparison.fine_integrals import FineIntegrals, FineRule
from lgcpzoo.domains.observations.observation import Observation, layout_of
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
