"""What the models of a risk share: their parts, their family and the relative risk itself."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jax.scipy.special import logsumexp
from scipy import sparse

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.formulas.design import Design
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.likelihoods.likelihood import Predictor, observe_with
from lgcpzoo.blocks.likelihoods.poisson import PoissonLikelihood
from lgcpzoo.blocks.priors.arguments import check_priors
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.domains.observations.areas import Areas
from lgcpzoo.domains.observations.observation import Observation, layout_of, with_nodes
from lgcpzoo.engines.runtime.threads import engine_settings
from lgcpzoo.engines.tracing.trace import trace_model
from lgcpzoo.errors import collecting
from lgcpzoo.models.base.model import parts_of
from lgcpzoo.models.common.default_domain import AdaptiveDomain
from lgcpzoo.models.common.field import Field, FieldPlan
from lgcpzoo.models.common.parts import PRIOR_SD, require_terms
from lgcpzoo.results.by_region import RegionSums, averaging, require_regions
from lgcpzoo.results.figure_results import FigureResults
from lgcpzoo.results.forecasts import Future
from lgcpzoo.results.maps import Mapper, Thresholds
from lgcpzoo.results.results import Results, needs
from lgcpzoo.results.scenario_results import ScenarioResults
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.summaries import summarise
from lgcpzoo.results.surfaces import Surface
from lgcpzoo.results.time_results import TimeResults, require_periods


def risk_parts(
    design: Design, plan: FieldPlan, priors: Mapping[str, Prior] | None, level: float
) -> dict[str, Any]:
    """The regression `beta`, whose mean is around `level` by default, and the `field`."""
    require_terms(design)
    field = plan.field(design.obs)
    given = check_priors(priors, design.prior_names("beta") + field.names)
    beta = Regression.build("beta", design, given, level, PRIOR_SD)
    return {"beta": beta, "field": field.given(given)}


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskFamily(AdaptiveDomain, ABC):
    """A model whose parts are those of `risk_parts`.

    Attributes:
        cases: They are drawn on its map, if known.
        offset_is_exposure: Whether an offset counts those at risk, and so is no part of the risk.
    """

    cases: PointPattern | None = None
    offset_is_exposure: bool = False

    @abstractmethod
    def map_nodes(self, obs: Any) -> tuple[Observation, Floats]:
        """Nodes over the model's whole window, and the number at risk that each stands for."""

    def risk(self, posterior: Posterior, future: Future | None = None) -> "Risk":
        """A fit's relative risk over the window, in the fitted periods and in any to come."""
        return _risk_of(self, posterior, future)


def _with_typical_people(nodes: Observation, fitted: Observation) -> Observation:
    """The nodes of a map, with covariates of individuals at their medians or commonest levels."""
    values, nodes = dict(layout_of(nodes).nodes.values), copy.copy(nodes)
    for name in fitted.covariates.keys() - values.keys():
        column = fitted.covariates[name]
        middle = np.quantile(column, 0.5, method="lower")
        typical = np.bincount(column).argmax() if name in fitted.levels else middle
        values[name] = np.full(len(nodes), typical)
    nodes.levels = fitted.levels | nodes.levels
    return with_nodes(nodes, values=values)


def _relative_risk(obs: Observation, at_risk: Floats, beta: Regression, field: Field) -> None:
    logs = beta() + field(obs)[0]
    if isinstance(obs, Areas):
        logs += field.polygon_effects(obs)
    else:
        field.nugget()  # one of the fitted variables, though it has no part in the map
    logs -= logsumexp(logs, b=at_risk / at_risk.sum())
    observe_with("risk", obs, PoissonLikelihood.of(obs, None), Predictor(logs))


class Risk(NamedTuple):
    """A relative risk, and the number at risk that each of its nodes stands for, up to a factor."""

    surface: Surface
    at_risk: Floats

    def people(self, rows: RegionSums) -> sparse.csr_array:
        """Rows by nodes; the number at risk. Those at nodes without an area are controls."""
        obs = self.surface.obs
        areas = layout_of(obs).areas
        if self.at_risk[areas == 0].any():
            shares = rows.points(obs) @ sparse.diags_array(1 / np.maximum(obs.counts, 1))
        else:
            shares = rows.areas(obs) @ sparse.diags_array(1 / np.where(areas > 0, areas, 1))
        return sparse.csr_array(shares @ sparse.diags_array(self.at_risk))

    def means(self, rows: RegionSums) -> sparse.csr_array:
        """The weights of each row's average over its people; or over its area, if it has none."""
        people = self.people(rows)
        is_empty = sparse.diags_array(1.0 * (people.sum(axis=1) == 0))
        return averaging(people + is_empty @ rows.areas(self.surface.obs))


def _risk_of(family: RiskFamily, posterior: Posterior, future: Future | None) -> Risk:
    fitted = posterior.model.observation
    with collecting():  # the data's warnings have been given
        obs, at_risk = family.map_nodes(fitted)
    if future is not None:
        obs, past = future.observation(obs), future.shared_nodes(obs)
        at_risk = np.pad(at_risk[past], (0, len(obs) - past.stop))
    obs, parts = _with_typical_people(obs, fitted), parts_of(posterior.model)
    beta = parts["beta"].at_nodes(obs)
    if family.offset_is_exposure and beta.offset is not None:
        beta, at_risk = (
            replace(beta, offset=None),
            at_risk * np.exp(beta.offset - beta.offset.max()),
        )
    parts = parts | {"beta": beta}
    # The function has the fitted model's variables, so it runs on the same draws.
    with engine_settings():
        problem = trace_model(partial(_relative_risk, obs, at_risk, **parts), ())
    if future is not None:
        return Risk(Surface(future.record(problem), "risk"), at_risk)
    record = copy.copy(posterior.record)
    record.problem = problem
    return Risk(Surface(record, "risk"), at_risk)


def risk_of(posterior: Posterior, future: Future | None = None) -> Risk:
    """The `risk` of a fit whose family is known to have one."""
    assert isinstance(posterior.family, RiskFamily)
    return posterior.family.risk(posterior, future)


def _observed_and_total(posterior: Posterior, rows: RegionSums) -> tuple[Floats, float]:
    """The cases in each row, and in all. Where counts are hidden, the fit gives their total."""
    obs, family = posterior.model.observation, posterior.family
    if posterior.record.blocks:
        is_hidden = isinstance(obs, Areas) and np.isnan(np.asarray(obs.observed)).any()
        [fitted] = posterior.record.totals.values()
        return rows.observed(obs), float(fitted.mean() if is_hidden else obs.counts.sum())
    assert isinstance(family, RiskFamily)
    assert family.cases is not None
    # The cases are the first of the rows.
    xy, periods = family.cases.xy, layout_of(obs).node_periods[: len(family.cases)]
    return rows.holding(xy, periods, obs.window).sum(axis=1).astype(int), len(xy)


class RiskResults(Results):
    """The map of a fit whose family is a `RiskFamily`."""

    _refusal = (
        "A relative risk needs to know where people live. Pass `population` to lgcp or poisson, "
        "or use case_control or aggregated_lgcp."
    )

    # These show the risk, and so need no intensity.
    plot = FigureResults.plot
    excursion = ScenarioResults.excursion
    forecast = needs(require_periods)(TimeResults.forecast)
    animate = needs(require_periods)(TimeResults.animate)

    def relative_risk(
        self,
        regions: object = None,
        *,
        by_period: bool = False,
        interval: float = 0.95,
        exceed: Thresholds = None,
        cell: float | None = None,
    ) -> Any:
        """A map of the risk over that of the whole population, with the variables of `intensity`.

        It is for `lgcp` and `poisson` with a `population`, for `aggregated_lgcp`, and for
        `case_control`, where the controls stand for the population. Covariates of individuals are
        held at their medians or commonest levels. On a SpaceTime, each period is compared with the
        average over all.

        Args:
            regions, by_period: As for `counts`. They give a table in place of the map, in which a
                region's risk is the average over its people. It also has the cases `observed`
                there, and those `expected` if everyone had the average risk.
            interval, cell: As for `intensity`.
            exceed: A relative risk, or several. Adds `exceedance`, the probability of a higher
                one. A table has that of 1 by default.
        """
        require_regions(regions, by_period)
        risk = risk_of(self._posterior)
        if regions is None:
            maps = Mapper(risk.surface, "parent", cell).summary(interval, exceed)
            return maps.assign_attrs(of="risk")
        rows = RegionSums.of(regions, risk.surface.obs, by_period)
        observed, total = _observed_and_total(self._posterior, rows)
        expected = total * risk.people(rows).sum(axis=1) / risk.at_risk.sum()
        means = risk.means(rows)
        draws = risk.surface.sums_and_mean("parent", means)[0]
        summary = summarise(draws, interval, 1 if exceed is None else exceed)
        is_inside = xr.DataArray(means.sum(axis=1) > 0, dims="location")
        return rows.table(summary.where(is_inside), observed=observed, expected=expected)

    def _mapped_ahead(self, future: Future, site: str | None) -> Surface:
        posterior = self._posterior
        return (
            future.surface(site) if posterior.record.blocks else risk_of(posterior, future).surface
        )
