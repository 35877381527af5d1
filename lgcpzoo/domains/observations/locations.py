"""Places at which values were measured, as the nodes of an observation."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lgcpzoo.arrays import Floats
from lgcpzoo.data.coordinates import as_coordinates
from lgcpzoo.data.covariates import evaluate
from lgcpzoo.data.labels import Labels, is_default
from lgcpzoo.data.pattern import PointPattern, describe_rows, unchecked_pattern
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.data.window import Window
from lgcpzoo.domains.domain import Domain, as_domain
from lgcpzoo.domains.integration.nodes import Nodes
from lgcpzoo.domains.integration.quadrature import Quadrature
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.observations.rows import RowCovariates, RowLayout, Rows, as_columns
from lgcpzoo.domains.observations.tables import as_table_or_column, in_order
from lgcpzoo.domains.observations.timed_data import DatedPlaces, dated_places
from lgcpzoo.domains.spacetime import SpaceTime
from lgcpzoo.errors import InputError
from lgcpzoo.limits import require_within


def _box_around(xy: Floats) -> Window:
    margin = 0.01 * (np.ptp(xy, axis=0).max() or 1.0)
    return Window.box(*xy.min(axis=0) - margin, *xy.max(axis=0) + margin)


class Locations(Observation):
    """Places that were chosen, such as plots or patients' homes, with a node for each.

    A field and the covariates are read there, and the values that were measured get any NumPyro
    distribution, through `numpyro.sample(name, distribution, obs=values)`. The fit then has a
    log-likelihood for each row. The places themselves are taken as given.

    Args:
        xy: An (n, 2) array, a table with columns x and y, Shapely points, or a PointPattern. With
            a pattern, a field is read at its own points.
        domain: The Grid, Mesh or SpaceTime where fields live; or None for a model without a field.
            The times for a SpaceTime are among the covariates, or the marks or columns of `xy`.
        covariates: A table, or a mapping of each name to a value for each place, a Raster, a
            DataArray or a function of x and y. Text makes a factor. Values with an index are
            matched by it to the rows of a table `xy`.

    Attributes:
        x, y, covariates, levels: As for `Observation`, with one node for each place.
    """

    _labels: Labels

    def __init__(self, xy: Any, domain: Domain | None = None, covariates: Any = None) -> None:
        window = xy.window if isinstance(xy, PointPattern) else None
        if (space := as_domain(domain).space) is not None:
            window = space.window
        places = as_coordinates(xy.xy if isinstance(xy, PointPattern) else xy, window)
        count = len(places)
        if not (count or isinstance(xy, PointPattern)):  # one of some replicates may be empty
            raise InputError("There are no locations.")
        require_within("points", count, "There are", "Thin them at random")
        if (blank := np.asarray(~np.isfinite(places).all(axis=1))).any():
            fault = describe_rows(places, blank, "have a missing or infinite coordinate")
            raise InputError(f"{fault}. Correct them, or leave them out.")
        if space is not None:
            space.require_reached(places)
        self.window = window = window or _box_around(places)
        self.domain, self.survey, self.integration = domain, None, "pixels"
        self.pattern = unchecked_pattern(places, window)
        # Each place stands for an equal share of the window, which is left in one piece.
        areas, periods = np.full(count, window.area / max(count, 1)), None
        self._labels = labels = Labels.beside(xy, count, "places")
        covariates = as_columns(labels.by_row(covariates))
        if isinstance(domain, SpaceTime):
            self.domain, self._given, self._sources, values, self.levels = self._dated(
                domain, xy, covariates
            )
            periods = self.domain.periods
        else:
            for name, value in covariates.items():
                covariates[name] = labels.aligned(f"The covariate {name!r}", value)
            columns, values, self._sources, self.levels = RowCovariates.of(
                covariates, count, window
            )
            self._given = columns | self._sources
            for name, source in self._sources.items():
                values[name] = evaluate(name, source, places, areas)
        tile = Tiling.even(window.bounds, 1, 1)
        piece = Quadrature(window, tile, np.arange(1), np.array([window.area]), tile.centres())
        shares = sparse.csr_array(areas[None])
        nodes = Nodes(piece, places, values, np.arange(count), shares, shares)
        cells = tile if space is None else space.cells()
        common = nodes, piece, cells, space, "pixels", self._sources
        self._lay_out(RowLayout(*common, {}, periods=periods))

    def _dated(self, domain: SpaceTime, xy: Any, covariates: dict[str, Any]) -> DatedPlaces:
        """Read the times, and then the covariates, whose labels may name the periods."""
        time, labels = domain.time, self._labels
        times = labels.aligned(f"The column {time!r}", covariates.pop(time, None))
        dated = dated_places(domain, xy, {time: times}, self.pattern)
        for name, value in covariates.items():
            what = f"The covariate {name!r}"
            is_column = isinstance(value, pd.Series) and len(value) == len(labels)
            periods = None if is_column and is_default(value.index) else dated.domain.periods
            value = as_table_or_column(what, value, labels, time)
            covariates[name] = in_order(what, value, labels, periods, time)
        if not covariates:
            return dated
        return dated_places(dated.domain, xy, covariates | {time: times}, self.pattern)

    def _arguments(self) -> dict[str, Any]:
        xy = self.pattern.xy if as_domain(self.domain).space else self.pattern
        return {"xy": xy, "domain": self.domain, "covariates": self._given}

    def _rows(self) -> Rows:
        periods = self._layout.node_periods, len(self._layout.periods or ())
        return Rows(self.pattern.xy, np.zeros(len(self)), self.window, *periods)

    def __repr__(self) -> str:
        return f"Locations({len(self)} places, covariates: {', '.join(self.covariates) or 'none'})"
