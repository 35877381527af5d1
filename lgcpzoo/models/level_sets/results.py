"""Results for each class of a model that divides its window into classes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Report
from lgcpzoo.errors import InputError
from lgcpzoo.models.common.default_domain import AdaptiveDomain
from lgcpzoo.models.level_sets.likelihood import Cells, Classified, MixtureLikelihood
from lgcpzoo.results.results import Results
from lgcpzoo.results.summaries import as_map
from lgcpzoo.results.surfaces import Surface

# Chains disagree if, on this share of the window, a class's probability differs by over a half.
_DISPUTED = 0.02
_NO_CLASSES = "This model has no classes; see lz.models.level_set."


class Classes:
    """The classes of one site, in the draws whose fields were kept."""

    def __init__(self, surface: Surface) -> None:
        if not isinstance(likelihood := surface.likelihood, MixtureLikelihood):
            raise InputError(_NO_CLASSES)
        self._surface, self.names = surface, likelihood.names
        self.cells = Cells.of(surface.obs)

    def batches(self, picks: np.ndarray | None = None) -> Iterator[Classified]:
        """The classes in all or some of the kept draws."""
        return (predictor.extra for predictor in self._surface.predictors(picks))

    def probability(self, picks: np.ndarray | None = None) -> np.ndarray:
        """The posterior probability of each class (rows) in each cell."""
        total = np.asarray(sum(batch.probabilities.sum(axis=0) for batch in self.batches(picks)))
        return total / total.sum(axis=0)

    def intensity(self) -> np.ndarray:
        """The mean intensity that each class (rows) would give each cell."""
        total = sum(np.exp(batch.log_intensities).sum(axis=0) for batch in self.batches())
        return self.cell_means(np.asarray(total) / len(self._surface.record.kept))

    def cell_means(self, rows: np.ndarray) -> np.ndarray:
        """The mean over each cell of each row of values at the nodes."""
        if self.cells.of_node is None:
            return rows
        areas = layout_of(self._surface.obs).areas
        sums = np.array([np.bincount(self.cells.of_node, areas * row) for row in rows])
        return sums / self.cells.areas

    def as_map(self, name: str, values: np.ndarray) -> xr.DataArray:
        """A map on `class`, `y` and `x`, from values of shape (classes, cells)."""
        obs = self._surface.obs
        located = xr.Dataset({name: (("class", "location"), values)}, {"class": list(self.names)})
        return as_map(located, layout_of(obs).map, self.cells.tiles, obs.window)[name]

    def draws(self) -> xr.Dataset:
        """Each class's share of the window, and its expected number of points."""
        shares, counts, areas = [], [], layout_of(self._surface.obs).areas
        for batch in self.batches():
            members = batch.labels[:, None] == np.arange(len(self.names))[:, None]
            shares.append(members @ self.cells.areas / self.cells.areas.sum())
            at_nodes = self.cells.at_nodes(members)
            counts.append(np.exp(np.where(at_nodes, batch.log_intensities, -np.inf)) @ areas)
        dims = "draw", "class"
        values = {"share": (dims, np.concatenate(shares)), "count": (dims, np.concatenate(counts))}
        return xr.Dataset(values, {"class": list(self.names)})

    def table(self) -> pd.DataFrame:
        """The mean and the sd of `draws`."""
        draws = self.draws()
        return draws.mean("draw").to_pandas().join(draws.std("draw").to_pandas().add_suffix("_sd"))


def class_problems(record: Record) -> list[str]:
    """A message if the chains divide the window differently."""
    if record.shape[0] == 1:
        return []
    messages, chain_of = [], record.kept // record.shape[1]
    chain_picks = [np.flatnonzero(chain_of == chain) for chain in np.unique(chain_of)]
    for site in list(record.problem.observations)[:1]:  # all types have the same classes
        classes = Classes(Surface(record, site))
        spread = np.ptp([classes.probability(picks) for picks in chain_picks], axis=0)
        disputed = np.average(spread.max(axis=0) > 0.5, weights=classes.cells.areas)
        if disputed > _DISPUTED:
            messages.append(
                f"The chains disagree about the classes on {disputed:.0%} of the window, so the "
                "posterior has several modes or the labels have switched. Tell the classes apart "
                "with priors or a fixed intensity, use fewer classes, or raise `warmup`."
            )
    return messages


class ClassResults(Results):
    """The classes of a level-set model."""

    _refusal = _NO_CLASSES

    def class_probability(self, *, site: str | None = None) -> xr.DataArray:
        """A map, on `class`, `y` and `x`, of the posterior probability of each class."""
        shared_by = self._posterior.types(site)
        classes = Classes(self._posterior.surface(shared_by[0] if shared_by else site))
        return classes.as_map("probability", classes.probability())

    def class_intensity(self, *, site: str | None = None) -> xr.DataArray:
        """A map, on `class`, `y` and `x`, of the mean intensity that each class would give."""
        classes = Classes(self._posterior.surface(site))
        return classes.as_map("intensity", classes.intensity())

    def class_summary(self, *, site: str | None = None) -> pd.DataFrame:
        """Each class's `share` of the window and expected `count` of points, with their sds."""
        return Classes(self._posterior.surface(site)).table()


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelSetFamily(AdaptiveDomain):
    """A model with classes, whose fields have the smoothness `nu`."""

    nu: float
    results = (ClassResults,)

    def review(self, draws: Record, report: Report) -> list[str]:
        # Maps get the mean over the classes' probabilities, which is steadier than over draws.
        sites = draws.problem.observations
        draws.means |= {site: Surface(draws, site).expected() for site in sites}
        report.problems += class_problems(draws)
        return []
