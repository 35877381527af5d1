"""Draws of maps, differences between scenarios, and tables of counts by district."""

from collections.abc import Mapping, Sized
from typing import Any, cast

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import sparse

from lgcpzoo.arrays import Floats
from lgcpzoo.data.prepared import covers_xy
from lgcpzoo.data.projecting import in_plane_of
from lgcpzoo.data.tiling import polygonal
from lgcpzoo.data.window import Window, as_polygon, polygon_in
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.errors import DataWarning, InputError, collecting, warn, whole
from lgcpzoo.results.by_period import with_units
from lgcpzoo.results.maps import Mapper, Thresholds
from lgcpzoo.results.results import Results, needs
from lgcpzoo.results.scenarios import Scenario, under
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.summaries import summarise
from lgcpzoo.results.surfaces import Surface


def _districts(regions: Any, window: Window) -> pd.Series:
    """The part of each of a user's regions that lies in a window, by its name."""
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
    parts = [polygonal(shape.intersection(window.geometry)) for shape in shapes]
    shares = shapely.area(parts) / shapely.area(shapes)
    if not shares.any():
        raise InputError("None of the regions overlaps the window. Check the units and the CRS.")
    if (cut := shares < 0.999).any():
        warn(
            f"{cut.sum()} of {len(cut)} regions reach outside the window (first: "
            f"{named.index[cut][0]!r}). Only the `area` inside it is counted.",
            DataWarning,
        )
    return pd.Series(parts, named.index, dtype=object)


def _integrals(surface: Surface, parts: pd.Series) -> Floats:
    """Draws of a surface's integral over each part."""
    layout = layout_of(surface.obs)
    rows = [
        sparse.csr_array((1, len(surface.obs)) if part.is_empty else layout.areas_in(part)[None])
        for part in parts
    ]
    return surface.integrals("parent", sparse.vstack(rows, format="csr"))


class ScenarioResults(Results):
    """The results that compare or combine draws of the intensity."""

    @needs(Posterior.intensities)
    def intensity_draws(
        self,
        n: int = 100,
        *,
        cell: float | None = None,
        covariates: Mapping[str, object] | None = None,
        window: object = None,
        site: str | None = None,
    ) -> xr.DataArray:
        """Posterior draws of the map of `intensity`, along the dimension `draw`.

        The coordinate `draw` is each one's row in `count(region)`.

        Args:
            n: How many evenly spaced draws to take; at most all whose fields were kept.
            cell, covariates, window: As for `intensity`.
        """
        posterior = self._posterior
        picks = posterior.record.spaced(whole("n", n))

        def drawn(surface: Surface) -> xr.Dataset:
            mapper = Mapper(under(posterior, surface, covariates, window), "parent", cell)
            return mapper.draws(picks).to_dataset()

        return posterior.by_type(drawn, site)["intensity"]

    @needs(Posterior.intensities)
    def difference(
        self,
        covariates: Mapping[str, object],
        *,
        interval: float = 0.95,
        exceed: Thresholds = None,
        cell: float | None = None,
        site: str | None = None,
    ) -> xr.Dataset:
        """A map of the intensity under other covariates less the fitted one, draw by draw.

        It has the variables of `intensity`. With `exceed=0` it has the probability of a rise.

        Args:
            covariates, interval, exceed, cell: As for `intensity`.
        """
        posterior = self._posterior

        def mapped(surface: Surface) -> xr.Dataset:
            change = Scenario(posterior, surface, covariates, None, as_change=True)
            return Mapper(change, "parent", cell).summary(interval, exceed)

        return with_units(posterior.by_type(mapped, site), posterior.periods(site))

    @needs(Posterior.intensities)
    def counts(
        self,
        regions: object,
        *,
        interval: float = 0.95,
        covariates: Mapping[str, object] | None = None,
        window: object = None,
        site: str | None = None,
    ) -> pd.DataFrame:
        """A table of the expected number of points in each of some regions, such as districts.

        It has each region's `area` in the window, the points `observed` there where their places
        are known, and the variables of `intensity`. With `covariates` in the fitted window it also
        has the `change` from the fit, as its mean, `change_lower` and `change_upper`.

        Args:
            regions: A GeoDataFrame, whose index names the rows; or a list or a mapping of polygons.
            interval, covariates, window: As for `intensity`.
        """
        posterior = self._posterior
        fitted = list(map(posterior.surface, posterior.types(site))) or [posterior.surface(site)]
        surfaces = [under(posterior, surface, covariates, window) for surface in fitted]
        parts = _districts(regions, surfaces[0].obs.window)
        table = pd.DataFrame({"area": shapely.area(parts.to_numpy())}, parts.index)
        if window is None and layout_of(fitted[0].obs).has_pattern:
            xy = np.concatenate([surface.obs.pattern.xy for surface in fitted])
            table["observed"] = [covers_xy(part, *xy.T).sum() for part in parts]

        def summary(surfaces: list[Surface]) -> pd.DataFrame:
            draws = np.sum([_integrals(surface, parts) for surface in surfaces], axis=0)
            return summarise(draws, interval, None).to_dataframe().set_axis(parts.index)

        table = pd.concat([table, summary(surfaces)], axis=1)
        if covariates is None or window is not None:
            return table
        with collecting():  # the scenario's warnings have been given
            change = summary([Scenario(posterior, one, covariates, None, True) for one in fitted])
        ends = {f"change_{end}": change[end].to_numpy() for end in ("lower", "upper")}
        return table.assign(change=change["mean"].to_numpy(), **ends)
