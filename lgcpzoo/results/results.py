"""The results that every fit has: its table, maps, totals, predictions and simulations."""

import functools
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lgcpzoo.blocks.fields.evolving import EvolvingField
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.domains.observations.replicates import Replicates
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.errors import InputError, one_of, whole
from lgcpzoo.models.base.family import Generative
from lgcpzoo.results.by_period import counts_by_period, period_at, with_units
from lgcpzoo.results.census import Census
from lgcpzoo.results.export import arviz_groups, to_arviz
from lgcpzoo.results.maps import (
    OVERVIEW_INTERVAL,
    Mapper,
    Thresholds,
    field_map,
    summarise_predictions,
)
from lgcpzoo.results.places import region_within
from lgcpzoo.results.scenarios import predicted, under
from lgcpzoo.results.simulation import simulate_patterns
from lgcpzoo.results.state import Posterior, choose
from lgcpzoo.results.summaries import along_time, parameter_table, summarise
from lgcpzoo.results.surfaces import PeriodSurface, Quantity, Surface


class Results:
    """What any fit can tell. A family adds its own results in a subclass, and `Fit` joins them."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self.model, self.method, self.seed = posterior.model, posterior.method, posterior.seed
        self.priors = {} if self.method == "mle" else dict(posterior.draws.priors)
        self.diagnostics = posterior.report.diagnostics
        self.converged = not posterior.report.problems
        self.warnings, self.versions = posterior.warnings, posterior.versions

    @functools.cached_property
    def idata(self) -> Any:
        """The draws, as the installed ArviZ takes them.

        The groups are `posterior`, `prior`, `sample_stats`, and `observed_data` and
        `log_likelihood` over spatial blocks that depend on the window alone, or over the rows of
        any Locations or Areas. Fields are left out; see `field`.
        """
        posterior = self._posterior
        return to_arviz(
            arviz_groups(posterior.draws, posterior.report, self.method, posterior.prior)
        )

    @property
    def log_marginal_likelihood(self) -> float | None:
        """The log of the data's density under the model and its priors, if the engine has it.

        `laplace` with its direct solver gives it, and the others give None. The difference between
        two fits of the same data is their log Bayes factor, which depends much on the priors.
        """
        return self.diagnostics.get("log_marginal_likelihood")

    def summary(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Each parameter's `mean`, `sd` and equal-tailed interval (`lower`, `upper`), unrounded.

        Samplers add `mcse_mean`, `ess_bulk`, `ess_tail` and `r_hat`. Under `mle` the columns
        are the estimate, its standard error and the Wald interval.
        """
        return parameter_table(self._posterior.draws, self._posterior.report, interval)

    def _map(
        self,
        quantity: Quantity,
        interval: float,
        exceed: Thresholds,
        cell: float | None,
        site: str | None,
        log: bool = False,
        scenario: tuple[object, object] = (None, None),
    ) -> xr.Dataset:
        def mapped(fitted: Surface) -> xr.Dataset:
            surface = under(self._posterior, fitted, *scenario)
            is_plain = surface is fitted and quantity == "parent" and not log
            is_plain &= exceed is None and cell is None
            if is_plain and isinstance(interval, float) and interval == OVERVIEW_INTERVAL:
                return self._posterior.overview(surface, cell).drop_vars("log_sd")
            summary = Mapper.log_summary if log else Mapper.summary
            return summary(Mapper(surface, quantity, cell), interval, exceed)

        maps = self._posterior.by_type(mapped, site)
        periods = self._posterior.periods(site)
        return maps if quantity == "detection" else with_units(maps, periods, log)

    def intensity(
        self,
        *,
        interval: float = 0.95,
        exceed: Thresholds = None,
        cell: float | None = None,
        thinned: bool = False,
        site: str | None = None,
        log: bool = False,
        covariates: Mapping[str, object] | None = None,
        window: object = None,
    ) -> xr.Dataset:
        """A map, on `y` and `x`, of the expected number of points for each unit of area.

        Its variables are `mean`, `sd`, `lower`, `median` and `upper`. Each value is for the
        average over the part of a cell that is in the window, and NaN where there is none. On a
        SpaceTime it has the dimension `time` too, and is for each unit of time; `units` says which.

        Args:
            interval: The probability between `lower` and `upper`.
            exceed: An intensity, or several. Adds `exceedance`, the probability of a higher one.
            cell: The side of the map's cells. The default follows the domain or the finest raster.
            thinned: True maps the survey's detections, and not all points.
            log: True summarises the logarithm of each cell's intensity, on which `exceed` then is.
            covariates: A scenario. It maps some covariates' names to other maps, in any form that
                the model takes, or to one number or level for all places. Fields stay as fitted.
            window: Other ground to predict on. Away from the fitted window a field returns to its
                prior. The covariates must be known there.
        """
        quantity: Quantity = "thinned" if thinned else "parent"
        return self._map(quantity, interval, exceed, cell, site, log, (covariates, window))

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
        distance: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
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
        surface, args = self._posterior.surface(site), self._posterior.args
        draws, distances = surface.detection_curve(distance, covariates or {}, self.model, args)
        curve = summarise(draws, interval, None).rename(location="distance")
        return curve.assign_coords(distance=distances)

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
        posterior = self._posterior
        fields = posterior.record.problem.fields
        if not fields:
            raise InputError("This model has no field.")
        plain = [name for name in fields if name not in posterior.record.problem.terms]
        name = choose("name", name, plain if name is None and plain else fields)
        obs, draws = fields[name], posterior.record.fields[list(fields).index(name)]
        if name not in posterior.record.ranges:  # a latent block that lies on no domain
            return summarise(draws, interval, exceed).rename(location="index")
        if isinstance(obs, Replicates):
            site = choose("site", site, obs.plots)
            draws = draws[:, obs.values_on_map(site)]
            obs = obs.plots[site]
        block = posterior.record.problem.program.fields[list(fields).index(name)]
        changes = isinstance(block, EvolvingField) and not block.lasts
        mapped = partial(field_map, obs, interval=interval, exceed=exceed, changes=changes)
        if block.components == 1:
            return mapped(draws)
        types = posterior.types(None)
        parts = dict(zip(types, np.split(draws, len(types), axis=1), strict=True))
        return posterior.by_type(lambda surface: mapped(parts[surface.site]), site)

    def count(
        self,
        region: object = None,
        *,
        thinned: bool = False,
        by_period: bool = False,
        covariates: Mapping[str, object] | None = None,
        window: object = None,
        site: str | None = None,
    ) -> np.ndarray:
        """Posterior draws of the expected number of points in the window, or in a part of it.

        Args:
            region: A Window, a Shapely polygon or a GeoDataFrame. Only its part inside the window
                counts, and only the draws whose fields were kept are used.
            thinned: True counts the survey's detections, and not all points.
            by_period: On a SpaceTime, True gives a column for each period, and not their sum.
            covariates, window: A scenario, as for `intensity`. Its rows are the same draws as those
                of any region, so the two can be subtracted.
        """
        posterior, is_fitted = self._posterior, covariates is None and window is None
        if types := posterior.types(site):
            parts = (
                self.count(region, covariates=covariates, window=window, site=name)
                for name in types
            )
            return np.sum(list(parts), axis=0)
        if site is None and region is None and is_fitted and posterior.record.problem.has_plots:
            return np.sum(list(posterior.record.totals.values()), axis=0)
        surface = under(posterior, posterior.surface(site), covariates, window)
        if by_period:
            return counts_by_period(surface, region, thinned)
        if region is None and is_fitted:
            counts = posterior.record.detections if thinned else posterior.record.totals
            return counts[surface.site].copy()
        ground, layout = surface.obs.window, layout_of(surface.obs)
        inside = region_within(ground if region is None else region, ground)
        weights = layout.weights_in(inside) if thinned else layout.areas_in(inside)
        return surface.integrals("thinned" if thinned else "parent", weights[None])[:, 0]

    def abundance(
        self, region: object = None, *, time: object = None, site: str | None = None
    ) -> pd.DataFrame:
        """Draws of the `expected` and the `realised` number of points, in a region as for `count`.

        The realised number is the points that were seen plus a draw of those that were not.
        Where a place was searched several times, it is the number during one of the visits.
        With group sizes the points are groups, and `expected_individuals` and
        `realised_individuals` count their members.

        Args:
            time: On a SpaceTime, any time in the period that is meant.
        """
        surface = self._posterior.surface(site)
        window = surface.require_pattern().window
        inside = region_within(window if region is None else region, window)
        if time is not None or layout_of(surface.obs).periods:
            period = period_at(surface, time)
            census = Census(PeriodSurface(surface, period), inside, self.seed, period)
        else:
            census = Census(surface, inside, self.seed)
        return pd.DataFrame(self._abundance_columns(census)).rename_axis("draw")

    def _abundance_columns(self, census: Census) -> dict[str, np.ndarray]:
        return {"expected": census.expected, "realised": census.seen + census.missed}

    def predict(
        self,
        xy: object,
        covariates: Mapping[str, Any] | None = None,
        *,
        interval: float = 0.95,
        exceed: Thresholds = None,
        site: str | None = None,
    ) -> xr.Dataset:
        """The intensity at some locations, along `location`, summarised as `intensity`.

        Outside the window a field returns to its prior, and a warning says so.

        Args:
            xy: An (n, 2) array, Shapely points, or a table with columns x and y. A column that
                is named after a covariate gives its values. On a SpaceTime the result is for all
                periods, unless a column gives each location's time.
            covariates: Values to use in place of the fitted covariates' own: for each name one
                value, one for each location, or a map. A factor's are level names.
            interval, exceed: As for `intensity`.
        """

        def summarised(surface: Surface) -> xr.Dataset:
            points, draws, periods = predicted(self._posterior, surface, xy, covariates)
            result = along_time(
                summarise_predictions(surface, points, draws, interval, exceed), periods
            )
            return result.assign_coords(x=("location", points[:, 0]), y=("location", points[:, 1]))

        return self._posterior.by_type(summarised, site)

    def simulate(
        self,
        n: int = 1,
        *,
        seed: int,
        field: str = "fitted",
        thinned: bool = True,
        without_class: object = None,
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
        posterior = self._posterior
        if isinstance(family := posterior.family, Generative):
            return posterior.draws.simulate(partial(family.simulate, noise=noise), count, rng)
        return simulate_patterns(posterior, count, rng, fresh, quantity, site, without_class)[0]

    def _total_lines(self, site: str) -> list[str]:
        """What a printed fit says about the total of one site."""
        record = self._posterior.record
        total, observed = record.totals[site], record.blocks[site].counts.sum()
        low, high = np.quantile(total, [0.025, 0.975])
        centre = self.diagnostics["count"][site] if self.method == "mle" else total.mean()
        interval = f"(95% interval {low:.1f} to {high:.1f})"
        return [f"Expected number of {site}: {centre:.1f} {interval}; {observed} observed"]

    def __repr__(self) -> str:
        posterior = self._posterior
        chains, draws = posterior.draws.shape
        size = f"{draws} draws" if chains == 1 else f"{chains} chains of {draws} draws"
        lines = [posterior.title, f"Fitted by {self.method}, {size}, seed {self.seed}"]
        if self.priors:
            lines += ["", "Priors", *(f"  {name} ~ {text}" for name, text in self.priors.items())]
        lines += ["", self.summary().to_string(float_format=lambda value: f"{value:.4g}"), ""]
        for site in record.blocks if isinstance(record := posterior.draws, Record) else ():
            lines += self._total_lines(site)
        lines += [] if self.converged else ["NOT CONVERGED"]
        return "\n".join([*lines, *(f"Warning: {message}" for message in self.warnings)])


def posterior_of(fit: Results) -> Posterior:
    """All that a fit holds. Anything but a fit is refused, as a user's argument `fit`."""
    if not isinstance(fit, Results):
        raise InputError(f"fit must be of type Fit, not {type(fit).__name__}.")
    return fit._posterior


def require_fit(fit: object) -> None:
    """Refuse a user's argument `fit` if it is none."""
    if not isinstance(fit, Results):
        raise InputError(f"fit must be of type Fit, not {type(fit).__name__}.")
