"""Sums over each of a user's regions, such as districts, and the tables that hold them."""

from collections.abc import Sized
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import sparse

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.labels import shown
from lgcpzoo.data.periods import Periods
from lgcpzoo.data.prepared import prepared, prepared_copy
from lgcpzoo.data.projecting import in_plane_of
from lgcpzoo.data.tiling import polygonal
from lgcpzoo.data.window import Window, as_polygon, polygon_in
from lgcpzoo.data.zones import Overlaps, nudged
from lgcpzoo.domains.observations.areas import Areas
from lgcpzoo.domains.observations.districts import REGION
from lgcpzoo.domains.observations.observation import Observation, layout_of, rows_of
from lgcpzoo.domains.observations.stacking import parts_in_time
from lgcpzoo.errors import DataWarning, InputError, warn
from lgcpzoo.results.by_period import in_time

# A region holds all of a polygon, or none of it, up to this share.
_SLACK = 1e-3


def shapes_in(regions: Any, window: Window) -> pd.Series:
    """Each of a user's regions in a window's CRS, by its name."""
    if isinstance(regions, shapely.Geometry | Window):
        regions = [regions]
    if isinstance(regions, str) or not (isinstance(regions, Sized) and len(regions)):
        raise InputError(
            "regions must be a GeoDataFrame, or a list or a mapping of polygons. Read a file with "
            "geopandas.read_file(path), and name its rows with set_index(column)."
        )
    named = pd.Series(getattr(regions, "geometry", regions), dtype=object)
    if getattr(regions, "crs", None) is not None:
        moved = in_plane_of(window, cast(Any, regions).geometry, "the regions")
        shapes = [as_polygon(shape, f"The region {name!r}") for name, shape in moved.items()]
    else:
        shapes = [
            polygon_in(window, shape, f"The region {name!r}") for name, shape in named.items()
        ]
    return pd.Series(shapes, named.index, dtype=object)


def districts_in(regions: Any, window: Window) -> pd.Series:
    """The part of each of a user's regions that lies in a window, by its name."""
    named = shapes_in(regions, window)
    shapes, parts = named.to_numpy(), named.to_numpy(copy=True)
    for row in np.flatnonzero(~shapely.covers(prepared(window.geometry), shapes)):
        parts[row] = polygonal(shapes[row].intersection(window.geometry))
    shares = shapely.area(parts) / shapely.area(shapes)
    if not shares.any():
        raise InputError("None of the regions overlaps the window. Check the units and the CRS.")
    if (cut := shares < 1 - _SLACK).any():
        warn(
            f"{cut.sum()} of {len(cut)} regions reach outside the window (first: "
            f"{shown(named.index[cut][0])}). Only the `area` inside it is counted.",
            DataWarning,
        )
    return pd.Series(parts, named.index, dtype=object)


def require_regions(regions: object, by_period: bool) -> None:
    """Refuse `by_period` for a result that is a map."""
    if regions is None and by_period:
        raise InputError("by_period is for a table of `regions`. A map has each period without it.")


def averaging(weights: sparse.csr_array) -> sparse.csr_array:
    """Weights whose rows add up to 1, but for those that are empty."""
    totals = weights.sum(axis=1)
    return sparse.csr_array(sparse.diags_array(1 / np.where(totals > 0, totals, 1)) @ weights)


@dataclass(frozen=True, eq=False)
class RegionSums:
    """The rows of a table: each region, or each region in each period.

    Attributes:
        parts: As from `districts_in`.
        periods: Those that have rows of their own; None sums over any.
        unit: That of lengths, if it is known.
    """

    parts: pd.Series
    periods: Periods | None
    unit: str | None
    _known: dict[Observation, sparse.csr_array] = field(default_factory=dict)

    @classmethod
    def of(cls, regions: Any, obs: Observation, by_period: bool) -> "RegionSums":
        """From a user's arguments."""
        return cls(
            districts_in(regions, obs.window),
            in_time(obs)[1] if by_period else None,
            obs.window.unit,
        )

    @cached_property
    def index(self) -> pd.Index:
        """The regions' own labels, and with periods the start of each as `time`."""
        labels = self.parts.index
        if self.periods is None:
            return labels
        rows = labels.repeat(len(self.periods))
        levels = [rows.get_level_values(level) for level in range(rows.nlevels)]
        times = np.tile(self.periods.coords()["time"][1], len(labels))
        names = [REGION] if labels.names == [None] else labels.names
        return pd.MultiIndex.from_arrays([*levels, times], names=[*names, "time"])

    def _by_row(self, sums: Any, periods: Ints) -> sparse.csr_array:
        """Sums of regions by anything that lies in some periods, as sums for the table's rows."""
        if self.periods is None:
            return sparse.csr_array(sums)
        sums, count = sparse.coo_array(sums), len(self.periods)
        where = sums.row * count + periods[sums.col], sums.col
        return sparse.csr_array((sums.data, where), (len(self.index), sums.shape[1]))

    def _overlaps(self, shapes: np.ndarray) -> sparse.csr_array:
        region, other, shared = Overlaps.of(self.parts.to_numpy(), shapes)
        size = len(self.parts), len(shapes)
        return sparse.csr_array((shapely.area(shared), (region, other)), size)

    def areas(self, obs: Observation) -> sparse.csr_array:
        """Rows by nodes; the area, times the length of any period, that each node stands for."""
        if obs not in self._known:
            self._known[obs] = self._areas(obs)
        return self._known[obs]

    def _areas(self, obs: Observation) -> sparse.csr_array:
        layout = layout_of(obs)
        if layout.has_pattern:
            pieces = layout.nodes.pieces
            shares = self._overlaps(pieces.shapes) @ sparse.diags_array(1 / pieces.areas)
            return self._by_row(shares @ layout.nodes.whole, layout.node_periods)
        spatial: list[Any] = [part.layout for part in parts_in_time(layout)] or [layout]
        shapes = spatial[0].shapes
        shares = self._overlaps(shapes) @ sparse.diags_array(1 / shapely.area(shapes))
        shares.resize((len(self.parts), len(spatial[0].areas)))
        shares = sparse.hstack([shares] * len(spatial), format="csr")
        shares.resize((len(self.parts), len(obs)))
        return self._by_row(shares @ sparse.diags_array(layout.areas), layout.node_periods)

    def holding(self, xy: Floats, periods: Ints, window: Window) -> sparse.csr_array:
        """Rows by locations, with 1 where a row holds one. On a border it is in one region."""
        shapes, points = prepared_copy(self.parts.to_numpy()), nudged(xy, window.size)
        region, point = shapely.STRtree(points).query(shapes, "intersects")
        lost = np.setdiff1d(np.arange(len(xy)), point)
        reach = 1e-8 * window.size
        found, near = shapely.STRtree(shapes).query_nearest(points[lost], reach, all_matches=False)
        where = np.append(region, near), np.append(point, lost[found])
        held = sparse.csr_array((np.ones(len(where[0])), where), (len(shapes), len(xy)))
        return self._by_row(held, periods)

    def points(self, obs: Observation) -> sparse.csr_array:
        """Rows by nodes; the number of an observation's points at each node in each row."""
        layout = layout_of(obs)
        events = layout.nodes.events
        held = self.holding(obs.pattern.xy, layout.node_periods[events], obs.window).tocoo()
        return sparse.csr_array(
            (held.data, (held.row, events[held.col])), (held.shape[0], len(obs))
        )

    def observed(self, obs: Observation) -> Floats:
        """The points in each row. NaN where that is not known."""
        if not isinstance(obs, Areas):
            counts = self.points(obs).sum(axis=1).astype(int)
            if self.periods is None or not self.periods.unwatched:
                return counts
            is_unwatched = np.isin(
                np.arange(len(counts)) % len(self.periods), self.periods.unwatched
            )
            return np.where(is_unwatched, np.nan, counts)
        rows = rows_of(obs)
        assert rows is not None
        where = np.arange(len(obs)), obs.node_rows
        wholes = np.bincount(obs.node_rows, obs.weights)[obs.node_rows]
        shares = self.areas(obs) @ sparse.csr_array((1 / wholes, where), (len(obs), len(rows.xy)))
        is_cut = ((shares > _SLACK).astype(int) - (shares > 1 - _SLACK)).sum(axis=1) > 0
        counts = np.where(is_cut, np.nan, (shares > 1 - _SLACK) @ rows.values)
        return counts if np.isnan(counts).any() else counts.astype(int)

    def table(self, summary: xr.Dataset, **first: Any) -> pd.DataFrame:
        """Some columns, and then those of a summary with a `location` for each row."""
        columns = dict(first)
        for name, values in summary.items():
            if "threshold" in values.dims:
                levels = values["threshold"].values
                columns |= {f"{name}_{level:g}": values[k].values for k, level in enumerate(levels)}
            else:
                columns[str(name)] = values.values
        table = pd.DataFrame(columns, self.index)
        if "threshold" in summary.coords and not summary["threshold"].ndim:
            table.attrs["threshold"] = summary["threshold"].item()
        table.attrs |= {"length_unit": self.unit} if self.unit else {}
        if self.periods is not None:
            table.attrs["ends"] = tuple(zip(*self.periods.bounds, strict=True))
        return table
