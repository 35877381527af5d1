"""The object that `lz.fit` returns."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lgcpzoo.errors import InputError, one_of, whole
from lgcpzoo.geometry.mesh import Mesh
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.inference.recording import Record
from lgcpzoo.io.files import Source
from lgcpzoo.posterior.export import arviz_groups, to_arviz
from lgcpzoo.posterior.maps import Mapper, Thresholds, summarise_predictions
from lgcpzoo.posterior.particular import ParticularResults
from lgcpzoo.posterior.places import given_covariates, locations_within, region_within
from lgcpzoo.posterior.plots import plot_intensity, plot_types
from lgcpzoo.posterior.saving import results_of, save_fit
from lgcpzoo.posterior.simulation import abundance, picked, simulate_sites
from lgcpzoo.posterior.state import choose
from lgcpzoo.posterior.summaries import as_map, parameter_table, summarise
from lgcpzoo.posterior.surfaces import Quantity, Surface
from lgcpzoo.sites.groups import MEAN_SIZE
from lgcpzoo.sites.replicates import Replicates
from lgcpzoo.sites.sequence import NOISE


class Fit(ParticularResults):
    """A fitted model. Print it for the priors, the summary and the verdict.

    Where a model has several `observe` calls, `site` names the one that is meant. In a
    multitype model it names a type. Without it, maps and predictions then gain the dimension
    `type`, and counts and simulations are of all types together. With replicates it names a plot.

    Attributes:
        model: The model that was fitted; None if the fit was loaded without it.
        method: The engine that fitted it.
        seed: The seed of the fit.
        priors: Each variable's prior, in words.
        diagnostics: The engine's figures about its run.
        converged: Whether the engine found nothing wrong with its run.
        warnings: All that was found wrong, with the remedies.
        versions: Those of Python and of the libraries that made the fit.
    """

    @functools.cached_property
    def idata(self) -> Any:
        """The draws, as the installed ArviZ takes them.

        The groups are `posterior`, `sample_stats`, and `observed_data` and `log_likelihood`
        over spatial blocks that depend on the window alone. Fields are left out; see `field`.
        """
        return to_arviz(arviz_groups(self._draws, self._report, self.method))

    def save(self, path: Source, *, overwrite: bool = False) -> None:
        """Write one NetCDF file, for `lz.load` and for ArviZ, with the data and the settings.

        It appears whole or not at all. A `DataWarning` says if it will not open whole by itself.

        Args:
            overwrite: Whether an existing file may be replaced.
        """
        save_fit(self, path, overwrite)

    def __reduce__(self) -> tuple[Any, ...]:
        from lgcpzoo.posterior.loading import restore

        return restore, (results_of(self), self.model, self._args)

    def summary(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Each parameter's `mean`, `sd` and equal-tailed interval (`lower`, `upper`), unrounded.

        Samplers add `mcse_mean`, `ess_bulk`, `ess_tail` and `r_hat`. Under `mle` the columns
        are the estimate, its standard error and the Wald interval.
        """
        return parameter_table(self._draws, self._report, interval)

    def _map(
        self,
        quantity: Quantity,
        interval: float,
        exceed: Thresholds,
        cell: float | None,
        site: str | None,
        log: bool = False,
    ) -> xr.Dataset:
        summary = Mapper.log_summary if log else Mapper.summary
        return self._by_type(
            lambda surface: summary(Mapper(surface, quantity, cell), interval, exceed), site
        )

    def intensity(
        self,
        *,
        interval: float = 0.95,
        exceed: Thresholds = None,
        cell: float | None = None,
        thinned: bool = False,
        site: str | None = None,
        log: bool = False,
    ) -> xr.Dataset:
        """A map, on `y` and `x`, of the expected number of points for each unit of area.

        Its variables are `mean`, `sd`, `lower`, `median` and `upper`. Each value is for the
        average over the part of a cell that is in the window, and NaN where there is none.

        Args:
            interval: The probability between `lower` and `upper`.
            exceed: An intensity, or several. Adds `exceedance`, the probability of a higher one.
            cell: The side of the map's cells. The default follows the domain or the finest raster.
            thinned: True maps the survey's detections, and not all points.
            log: True summarises the logarithm of each cell's intensity, on which `exceed` then is.
        """
        return self._map("thinned" if thinned else "parent", interval, exceed, cell, site, log)

    def detection(
        self, *, interval: float = 0.95, cell: float | None = None, site: str | None = None
    ) -> xr.Dataset:
        """A map of how often a point is expected to be detected, with the variables of `intensity`.

        That is its probability of detection, summed over visits and averaged over each cell.

        Args:
            interval, cell: As for `intensity`.
        """
        return self._map("detection", interval, None, cell, site)

    def detection_curve(
        self,
        distance: Any = None,
        covariates: Mapping[str, Any] | None = None,
        *,
        interval: float = 0.95,
        site: str | None = None,
    ) -> xr.Dataset:
        """The probability of detection along `distance`, with the variables of `intensity`.

        Args:
            distance: The default is 51 distances from zero to the survey's greatest.
            covariates: One value for each of some covariates. The curve is averaged over the
                survey's own values of the others.
        """
        surface = self._surface(site)
        draws, distances = surface.detection_curve(
            distance, covariates or {}, self.model, self._args
        )
        return (
            summarise(draws, interval, None)
            .rename(location="distance")
            .assign_coords(distance=distances)
        )

    def field(
        self,
        name: str | None = None,
        *,
        interval: float = 0.95,
        exceed: Thresholds = None,
        site: str | None = None,
    ) -> xr.Dataset:
        """A map of a Gaussian field itself, with the variables of `intensity`.

        Args:
            name: The field's name, where the model has several.
            interval: The probability between `lower` and `upper`.
            exceed: A value, or several. Adds `exceedance`, the probability of a higher one.
            site: The type or the plot, where the fit has several.
        """
        fields = self._record.problem.fields
        if not fields:
            raise InputError("This model has no field.")
        name = choose("name", name, fields)
        obs, draws = fields[name], self._record.fields[list(fields).index(name)]
        if isinstance(obs, Replicates):
            site = choose("site", site, obs.plots)
            draws = draws[:, obs.values_on_map(site)]
            obs = obs.plots[site]
        tiles, _, xy = obs._map.cut(obs.window.geometry)

        def one(own: np.ndarray) -> xr.Dataset:
            values = (
                own @ obs.domain.projection(xy).T if isinstance(obs.domain, Mesh) else own[:, tiles]
            )
            return as_map(summarise(values, interval, exceed), obs._map, tiles, obs.window.crs)

        if not (types := self._types(None)) or isinstance(obs.domain, Mesh):
            return one(draws)
        parts = dict(zip(types, np.split(draws, len(types), axis=1), strict=True))
        return self._by_type(lambda surface: one(parts[surface.site]), site)

    def count(
        self, region: Any = None, *, thinned: bool = False, site: str | None = None
    ) -> np.ndarray:
        """Posterior draws of the expected number of points in the window, or in a part of it.

        Args:
            region: A Window, a Shapely polygon or a GeoDataFrame. Only its part inside the window
                counts, and only the draws whose fields were kept are used.
            thinned: True counts the survey's detections, and not all points.
        """
        if types := self._types(site):
            return np.sum([self.count(region, site=one) for one in types], axis=0)
        if site is None and region is None and self._record.problem.sites_observed[0]._plots:
            return np.sum(list(self._record.totals.values()), axis=0)
        surface = self._surface(site)
        if region is None:
            counts = self._record.detections if thinned else self._record.totals
            return counts[surface.site].copy()
        inside = region_within(region, surface.obs.window)
        if thinned:
            return surface.integrals("thinned", surface.obs._weights_in(inside)[None])[:, 0]
        return surface.integrals("parent", surface.obs._areas_in(inside)[None])[:, 0]

    def abundance(self, region: Any = None, *, site: str | None = None) -> pd.DataFrame:
        """Draws of the `expected` and the `realised` number of points, in a region as for `count`.

        The realised number is the points that were seen plus a draw of those that were not.
        Where a place was searched several times, it is the number during one of the visits.
        With group sizes the points are groups, and `expected_individuals` and
        `realised_individuals` count their members.
        """
        surface = self._surface(site)
        window = surface.obs.window
        return abundance(
            surface, region_within(window if region is None else region, window), self.seed
        )

    def predict(
        self,
        xy: Any,
        covariates: Mapping[str, Any] | None = None,
        *,
        interval: float = 0.95,
        exceed: Thresholds = None,
        site: str | None = None,
    ) -> xr.Dataset:
        """The intensity at locations in the window, along `location`, summarised as `intensity`.

        Args:
            xy: An (n, 2) array, Shapely points, or a table with columns x and y. A column that
                is named after a covariate gives its values.
            covariates: Values to use in place of the fitted covariates' own: for each name one
                value, or one for each location. A factor's are level names.
            interval, exceed: As for `intensity`.
        """

        def one(surface: Surface) -> xr.Dataset:
            points = locations_within(xy, surface.obs.window)
            given = given_covariates(xy, covariates, surface.obs._sources)
            extended = surface.obs._extended(np.zeros(len(points), dtype=int), given, xy=points)
            draws = surface.predict("parent", extended, self.model, self._args)
            result = summarise_predictions(surface, points, draws, interval, exceed)
            return result.assign_coords(x=("location", points[:, 0]), y=("location", points[:, 1]))

        return self._by_type(one, site)

    def simulate(
        self,
        n: int = 1,
        *,
        seed: int,
        field: str = "fitted",
        thinned: bool = True,
        without_class: Any = None,
        noise: bool = True,
        site: str | None = None,
    ) -> list[PointPattern]:
        """A list of `n` posterior predictive patterns, each from one draw of the intensity.

        Args:
            seed: The same seed gives the same result.
            field: "fitted" uses the posterior's fields; "fresh" draws new ones from the model.
            thinned: True gives what the survey would detect, with the marks `distance` and
                `transect` if it has transects; False gives all points in the window.
            without_class: The name of a class to switch off; its cells go to the others.
            noise: False leaves the noise out of a sequential model that has any.
        """
        fresh = one_of("field", field, ("fitted", "fresh")) == "fresh"
        rng = np.random.default_rng(whole("seed", seed, least=0))
        count = whole("n", n)
        quantity: Quantity = "thinned" if thinned else "parent"
        if self._extras.simulate is not None:
            quiet = {"noise": False} if not noise and NOISE in self._draws.unreported else {}
            return self._draws.simulate(
                functools.partial(self._extras.simulate, **quiet), count, rng
            )
        return self._from_surfaces(count, rng, fresh, quantity, site, without_class)[0]

    def _from_surfaces(
        self,
        count: int,
        rng: np.random.Generator,
        fresh: bool,
        quantity: Quantity,
        site: str | None,
        without_class: Any = None,
        max_points: float = np.inf,
    ) -> tuple[list[PointPattern], np.ndarray]:
        """Patterns of a model with an intensity, and their expected sizes before any thinning."""
        types = self._types(site)
        surface = self._surface(types[0] if types else site)
        surface = surface if without_class is None else surface.without_class(without_class)
        record, picks = picked(surface.record, count, rng, fresh=fresh)
        sites, mark = (types, self._extras.type_mark) if types else ([surface.site], None)
        return simulate_sites(record, sites, mark, quantity, picks, rng, max_points)

    def plot(
        self, *, points: bool = True, cell: float | None = None, site: str | None = None
    ) -> Any:
        """Map the mean intensity, with the points, and its log's sd. Returns the figure.

        Args:
            points: Whether to draw the points.
            cell: The side of the map's cells, as for `intensity`.
        """
        if types := self._types(site):
            return plot_types(
                self.intensity(cell=cell), {one: self._pattern(one) for one in types}, points=points
            )
        surface = self._surface(site)
        return plot_intensity(
            Mapper(surface, "parent", cell).overview(), surface.obs.pattern, points=points
        )

    def __repr__(self) -> str:
        chains, draws = self._draws.shape
        size = f"{draws} draws" if chains == 1 else f"{chains} chains of {draws} draws"
        lines = [self._title, f"Fitted by {self.method}, {size}, seed {self.seed}"]
        if self.priors:
            lines += ["", "Priors", *(f"  {n} ~ {text}" for n, text in self.priors.items())]
        lines += ["", self.summary().to_string(float_format=lambda value: f"{value:.4g}"), ""]
        sites = self._draws.problem.observations if isinstance(self._draws, Record) else {}
        for site, obs in sites.items():
            total = self._record.totals[site]
            low, high = np.quantile(total, [0.025, 0.975])
            centre = self.diagnostics["count"][site] if self.method == "mle" else total.mean()
            lines.append(
                f"Expected number of {site}: {centre:.1f} "
                f"(95% interval {low:.1f} to {high:.1f}); {len(obs.pattern)} observed"
            )
            if MEAN_SIZE in self._draws.variables and obs._options.get("size"):
                individuals = total * self._draws.variables[MEAN_SIZE]
                low, middle, high = np.quantile(individuals, [0.025, 0.5, 0.975])
                lines.append(
                    f"Expected number of individuals: median {middle:.0f} "
                    f"(95% interval {low:.0f} to {high:.0f})"
                )
        lines += [] if self.converged else ["NOT CONVERGED"]
        return "\n".join([*lines, *(f"Warning: {message}" for message in self.warnings)])
