"""The effect of sources on the log intensity, over the draws of a fit."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.influence import Influence
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Report
from lgcpzoo.engines.tracing.trace import trace_model
from lgcpzoo.errors import InputError, one_of, whole
from lgcpzoo.models.base.model import with_keywords
from lgcpzoo.models.common.default_domain import AdaptiveDomain
from lgcpzoo.models.common.pairs import PairCorrelated, PairResults, distances
from lgcpzoo.results.results import Results
from lgcpzoo.results.simulation import simulate_patterns
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.summaries import as_map, summarise
from lgcpzoo.results.warnings.blurring import UNBLUR

_MAX_DRAWS = 1000
_NO_SOURCES = "This model has no sources; see lz.models.influence."


def influence_of(posterior: Posterior) -> Influence:
    """The sources of a fit's model."""
    if not isinstance(family := posterior.family, InfluenceFamily):
        raise InputError(_NO_SOURCES)
    return family.influence


def _spaced_draws(posterior: Posterior) -> dict[str, np.ndarray]:
    variables = posterior.draws.variables
    return {name: draws[:: -(-len(draws) // _MAX_DRAWS)] for name, draws in variables.items()}


def _for_each_draw(function: Callable[..., jax.Array], draws: dict[str, np.ndarray]) -> Floats:
    with jax.enable_x64(True):
        return np.asarray(jax.lax.map(function, draws))


class InfluenceResults(Results):
    """The curve and the map of an influence model's sources, and the effect of other sources."""

    _refusal = _NO_SOURCES

    def influence_curve(
        self, r: ArrayLike | None = None, *, mark: float | None = None, interval: float = 0.95
    ) -> xr.Dataset:
        """What one source adds to the log intensity along `r`, with the variables of `intensity`.

        Args:
            r: Distances. The default is 51, up to three times the median influence range.
            mark: The source's mark. The default is the mean one.
            interval: The probability between `lower` and `upper`, as for `Fit.intensity`.
        """
        sources, draws = influence_of(self._posterior), _spaced_draws(self._posterior)
        reach = 3 * np.median(sources.typical_range(draws))
        r = np.linspace(0, reach, 51) if r is None else distances(r)
        curves = _for_each_draw(lambda values: sources.curve(r, values, mark), draws)
        return summarise(curves, interval, None).rename(location="r").assign_coords(r=r)

    def influence_map(self, *, interval: float = 0.95, site: str | None = None) -> xr.Dataset:
        """A map of what all sources add to the log intensity, with the variables of `intensity`.

        Args:
            interval: The probability between `lower` and `upper`, as for `Fit.intensity`.
            site: The plot, where the fit has several.
        """
        sources, draws = influence_of(self._posterior), _spaced_draws(self._posterior)
        surface = self._posterior.surface(site)
        obs, layout = surface.obs, layout_of(surface.obs)
        tiles, means = layout.cell_means(layout.map)
        effects = _for_each_draw(lambda values: sources.effect(obs, values, surface.site), draws)
        summary = summarise(effects @ means.T, interval, None)
        return as_map(summary, layout.map, tiles, obs.window)

    def simulate_with_sources(
        self,
        sources: PointPattern,
        n: int = 1,
        *,
        seed: int,
        field: str = "fitted",
        site: str | None = None,
    ) -> list[PointPattern]:
        """A list of `n` posterior predictive patterns under other sources, such as a thinned stand.

        Args:
            sources: They take the place of the plot's own, and need the same mark. Under the
                Poisson edge correction, those beyond their window have their density too.
            seed, field, site: As for `simulate`.
        """
        fresh = one_of("field", field, ("fitted", "fresh")) == "fresh"
        rng, posterior = np.random.default_rng(whole("seed", seed, least=0)), self._posterior
        fitted, surface = influence_of(posterior), posterior.surface(site)
        changed = fitted.with_sources(surface.site, surface.obs, sources)
        record = copy.copy(posterior.record)
        with jax.enable_x64(True):
            record.problem = trace_model(with_keywords(posterior.model, sources=changed), ())
        scenario = replace(posterior, draws=record)
        return simulate_patterns(scenario, whole("n", n), rng, fresh, "parent", site)[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class InfluenceFamily(AdaptiveDomain):
    """A model with sources, which `influence` holds together with how they act."""

    needs_window = True

    influence: Influence
    results: ClassVar[tuple[type, ...]] = (InfluenceResults,)

    def review(self, draws: Record, report: Report) -> list[str]:
        obs = next(iter(draws.problem.observations.values()))
        cell = obs.domain.resolution if obs.domain and obs.integration == "cells" else 0
        median = np.median(self.influence.typical_range(draws.variables))
        if median >= cell:
            return []
        return [
            f"The posterior median of influence_range, {median:.4g}, is below the cell size, "
            f"{cell:.4g}, so the cells blur the kernel. {UNBLUR}"
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class OnePlotFamily(InfluenceFamily, PairCorrelated):
    """An influence model of a single plot, which has the pair correlation of an LGCP."""

    results = (InfluenceResults, PairResults)
