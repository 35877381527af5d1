"""Log-linear trends by Poisson's estimating equation, for many patterns at once."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lgcpzoo.arrays import Bools, Floats
from lgcpzoo.blocks.formulas.design import INTERCEPT, Design, used_covariates
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.domains.grids.grid import Grid
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.errors import ConvergenceWarning, FitError, InputError, instance, warn

_MAX_STEPS = 200


class Trend:
    """A formula on an observation's pieces. Parameters are for columns orthonormal over the window.

    Attributes:
        to_user: Turns parameters into coefficients in the user's units.
        at_pieces, at_events: The orthonormal columns at the pieces and at the events.
    """

    def __init__(self, formula: str, obs: Observation) -> None:
        design, self.pieces = Design(formula, obs), layout_of(obs).nodes.pieces
        if INTERCEPT not in design.terms:
            raise InputError(f"The formula {formula!r} needs an intercept.")
        if design.effects:
            raise InputError(
                f"This method has no priors, so it cannot fit s(), re() or svc() in {formula!r}. "
                "Use bs() for a curve, or a factor."
            )
        self.terms, count = design.terms, len(self.pieces)
        weighted = design.matrix * np.sqrt(design.shares)[:, None]
        self.to_user = np.linalg.inv(np.linalg.qr(weighted, mode="r"))
        columns, events = design.matrix @ self.to_user, layout_of(obs).nodes.events
        self.at_pieces, self.at_events = columns[:count], columns[events]
        offset = np.zeros(len(obs)) if design.offset is None else design.offset
        self._exposure, self._event_offset = np.exp(offset[:count]), offset[events]
        self._products = (self.at_pieces[:, :, None] * self.at_pieces[:, None]).reshape(count, -1)

    @classmethod
    def of(
        cls,
        pattern: PointPattern,
        formula: str,
        covariates: Mapping[str, Any] | None,
        cell: float | None = None,
    ) -> "Trend":
        """The trend of a formula on a pattern's window, in pieces that line up with `cell`."""
        instance("pattern", pattern, PointPattern)
        used = used_covariates(formula, covariates)
        grid = None if cell is None else Grid(pattern.window, cell, 0, interpolation="constant")
        return cls(formula, Observation(pattern, grid, used))

    def expected(self, parameters: Floats, areas: Floats) -> Floats:
        """The integral over the given area of each piece; leading axes are a batch."""
        return np.exp(parameters @ self.at_pieces.T) * (areas * self._exposure)

    def at_points(self, parameters: Floats) -> Floats:
        """The trend at the events."""
        return np.exp(self.at_events @ parameters + self._event_offset)

    def information(self, expected: Floats) -> Floats:
        """The Poisson information matrix."""
        return (expected @ self._products).reshape(*expected.shape[:-1], *self.to_user.shape)

    def solve(self, sums: Floats, areas: Floats, start: np.ndarray) -> tuple[Floats, Floats]:
        """The fitted parameters and expected counts of many patterns, a row for each.

        `sums` has shape (patterns, terms), and holds each column's sum over a pattern's points.

        Newton's steps are capped in how far they raise the log intensity anywhere. Where the
        likelihood has no maximum, the expected counts still settle.
        """
        parameters = np.tile(start, (len(sums), 1))
        expected = np.broadcast_to(self.expected(start, areas), (len(sums), len(self.pieces)))
        reach, ridge = np.abs(self.at_pieces).max(axis=0), 1e-10 * np.eye(len(start))
        for _ in range(_MAX_STEPS):
            score = sums - expected @ self.at_pieces
            step = np.linalg.solve(self.information(expected) + ridge, score[..., None])[..., 0]
            if np.sum(step * score, axis=1).max() < 1e-7:
                return parameters + step, expected
            if (np.abs(step) @ reach).max() > 2:
                step /= np.maximum((step @ self.at_pieces.T).max(axis=1, keepdims=True) / 2, 1)
            parameters = parameters + step
            expected = self.expected(parameters, areas)
        raise FitError("The trend's likelihood has no maximum. Drop terms, or merge rare levels.")

    def fit(self, areas: Floats, events: Bools | slice = slice(None)) -> Floats:
        """The parameters for the observation's own events, or some of them."""
        columns = self.at_events[events]
        if len(columns) <= len(self.terms):
            raise InputError(f"{len(columns)} points are too few for {len(self.terms)} terms.")
        level = np.log(len(columns) / (areas @ self._exposure))
        start = np.linalg.solve(self.to_user, np.where(np.array(self.terms) == INTERCEPT, level, 0))
        parameters, _ = self.solve(columns.sum(axis=0)[None], areas, start)
        return parameters[0]

    def covariance(
        self, expected: Floats, excess: Callable[[Floats], Floats] | None = None, cell: float = 0
    ) -> Floats:
        """The coefficients' sandwich covariance, in the user's units.

        `excess` of a distance is what a pair adds to the score's variance, for each product of
        expected counts; it is integrated on squares of side `cell`.
        """
        from scipy import signal

        meat = self.information(expected)
        if np.linalg.eigvalsh(meat)[0] < 1e-5:
            warn(
                "The trend's likelihood has no maximum, so there are no standard errors. This "
                "happens when a factor level has no points: merge it with another.",
                ConvergenceWarning,
            )
            return np.full_like(meat, np.nan)
        bread = self.to_user @ np.linalg.inv(meat)
        if excess is not None:
            tiling = Tiling.squares(self.pieces.window.bounds, cell)
            tiles = tiling.locate(self.pieces.xy)
            scores = [expected * column for column in self.at_pieces.T]
            maps = np.array([np.bincount(tiles, score, tiling.size) for score in scores])
            up, across = (cell * np.arange(1 - n, n) for n in tiling.shape)
            kernel = excess(np.hypot(up[:, None], across))
            images = maps.reshape(-1, *tiling.shape)
            spread = [signal.fftconvolve(image, kernel, "same").ravel() for image in images]
            meat = meat + maps @ np.transpose(spread)
        return bread @ meat @ bread.T
