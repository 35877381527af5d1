"""The map of a relative risk."""

import copy
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from jax.scipy.special import logsumexp

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.likelihoods.likelihood import Predictor, observe_with
from lgcpzoo.blocks.likelihoods.poisson import PoissonLikelihood
from lgcpzoo.display.fits import plot_risk
from lgcpzoo.domains.observations.observation import Observation, layout_of, with_nodes
from lgcpzoo.engines.runtime.threads import engine_settings
from lgcpzoo.engines.tracing.trace import trace_model
from lgcpzoo.errors import InputError, collecting
from lgcpzoo.models.base.model import parts_of
from lgcpzoo.models.joint.risk import RiskFamily, log_risk
from lgcpzoo.results.forecasts import Future
from lgcpzoo.results.maps import Mapper, Thresholds
from lgcpzoo.results.surfaces import Surface
from lgcpzoo.results.time_results import Shown, TimeResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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


def _relative_risk(obs: Observation, at_risk: Floats, nu: float, parts: dict[str, Any]) -> None:
    logs = log_risk(obs, **parts, nu=nu)
    logs -= logsumexp(logs, b=at_risk / at_risk.sum())
    observe_with("risk", obs, PoissonLikelihood.of(obs, None), Predictor(logs))


class RiskResults(TimeResults):
    """The map of a fit whose family is a `RiskFamily`."""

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
        return Mapper(self._risk(), "parent", cell).summary(interval, exceed)

    def _risk(self, future: Future | None = None) -> Surface:
        """The relative risk over the window, in the fitted periods and in any to come."""
        if not isinstance(family := self._posterior.family, RiskFamily):
            raise InputError("A relative risk needs a case_control or an aggregated_lgcp model.")
        fitted, record = self.model.observation, copy.copy(self._posterior.record)
        with collecting():  # the data's warnings have been given
            obs, at_risk = family.map_nodes(fitted)
        if future is not None:
            obs, past = future.observation(obs), future.shared_nodes(obs)
            at_risk = np.pad(at_risk[past], (0, len(obs) - past.stop))
        obs, parts = _with_typical_people(obs, fitted), parts_of(self.model)
        parts = parts | {"beta": parts["beta"].at_nodes(obs)}
        # The function has the fitted model's variables, so it runs on the same draws.
        with engine_settings():
            problem = trace_model(partial(_relative_risk, obs, at_risk, family.nu, parts), ())
        if future is not None:
            return Surface(future.record(problem), "risk")
        record.problem = problem
        return Surface(record, "risk")

    def _mapped_ahead(self, future: Future, site: str | None) -> Surface:
        if isinstance(self._posterior.family, RiskFamily) and not self._posterior.record.blocks:
            return self._risk(future)
        return super()._mapped_ahead(future, site)

    def _shown(self, site: str | None) -> Shown:
        if not isinstance(family := self._posterior.family, RiskFamily):
            return super()._shown(site)
        return Shown(self._risk(), family.cases, "Relative risk", is_ratio=True)

    def plot(
        self, *, points: bool = True, cell: float | None = None, site: str | None = None
    ) -> "Figure":
        """Map the intensity, and the sd of its logarithm with the points. Returns the figure.

        The map is of the mean, or of the median where a few high draws make up the mean; its title
        says which. A multitype model has a panel for each type, all on one colour scale.
        A model of a risk maps the median relative risk, and the probability that it is above 1.
        On a SpaceTime there is a panel for the median in each period, or in 12 of many.

        Args:
            points: Whether to draw the points.
            cell: The side of the map's cells, as for `intensity`.
        """
        family = self._posterior.family
        if not isinstance(family, RiskFamily) or self._posterior.periods(site):
            return super().plot(points=points, cell=cell, site=site)
        cases = family.cases or self.model.observation.pattern
        return plot_risk(self.relative_risk(exceed=1, cell=cell), cases, points=points)
