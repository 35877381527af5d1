"""Cross-validation of data in rows, each of which is scored by its predictive density."""

import numpy as np
from scipy.special import logsumexp

from lgcpzoo.arrays import Bools, Floats, Ints
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.domains.observations.rows import Rows
from lgcpzoo.engines.draws.record import Record


def _order(rows: Rows) -> Ints:
    """An order of the rows that does not depend on how they were listed."""
    return np.lexsort([rows.values, np.broadcast_to(rows.period, len(rows.xy)), *rows.xy.T])


def row_data(record: Record) -> dict[str, bytes]:
    """A fingerprint of each site's places and values, in an order that is not the model's."""
    tables = {
        name: np.c_[rows.xy, rows.values, rows.period + np.zeros(len(rows.xy))][_order(rows)]
        for name, rows in record.rows.items()
    }
    return dict(
        sorted(
            ((name, table.tobytes()) for name, table in tables.items()), key=lambda pair: pair[1]
        )
    )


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
