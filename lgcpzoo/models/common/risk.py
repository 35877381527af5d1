"""What the models of a risk share: their parts, their family and the map of a relative risk."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from jax.scipy.special import logsumexp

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
from lgcpzoo.results.figure_results import FigureResults
from lgcpzoo.results.forecasts import Future
from lgcpzoo.results.maps import Mapper, Thresholds
from lgcpzoo.results.results import Results, needs
from lgcpzoo.results.state import Posterior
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


def risk_surface(posterior: Posterior, future: Future | None = None) -> Surface:
    """The relative risk over the window, in the fitted periods and in any to come."""
    family, fitted = posterior.family, posterior.model.observation
    assert isinstance(family, RiskFamily)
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
        return Surface(future.record(problem), "risk")
    record = copy.copy(posterior.record)
    record.problem = problem
    return Surface(record, "risk")


class RiskResults(Results):
    """The map of a fit whose family is a `RiskFamily`."""

    _refusal = "A relative risk needs a case_control or an aggregated_lgcp model."

    # These show the risk, and so need no intensity.
    plot = FigureResults.plot
    forecast = needs(require_periods)(TimeResults.forecast)
    animate = needs(require_periods)(TimeResults.animate)

    def relative_risk(
        self, *, interval: float = 0.95, exceed: Thresholds = None, cell: float | None = None
    ) -> xr.Dataset:
        """A map of the risk over that of the whole population, with the variables of `intensity`.

        It is for `case_control`, where the controls stand for the population, and for
        `aggregated_lgcp`. Covariates of individuals are held at their medians or commonest levels.
        On a SpaceTime, each period is compared with the average over all.

        Args:
            interval, cell: As for `intensity`.
            exceed: A relative risk, such as 1, or several. Adds `exceedance`, the probability of
                a higher one.
        """
        return Mapper(risk_surface(self._posterior), "parent", cell).summary(interval, exceed)

    def _mapped_ahead(self, future: Future, site: str | None) -> Surface:
        posterior = self._posterior
        return future.surface(site) if posterior.record.blocks else risk_surface(posterior, future)
