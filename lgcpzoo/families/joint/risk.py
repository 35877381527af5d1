"""What the models of a risk share: its logarithm, their default domain, and its map."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import xarray as xr
from jax.scipy.special import logsumexp

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.likelihood import Predictor, observe_with
from lgcpzoo.blocks.poisson import PoissonLikelihood
from lgcpzoo.errors import InputError, collecting
from lgcpzoo.families.common.default_domain import AdaptiveDomain
from lgcpzoo.families.common.first_range import window_scale
from lgcpzoo.families.common.parts import PRIOR_SD, field_priors, require_terms
from lgcpzoo.formulas.design import Design
from lgcpzoo.formulas.regression import Regression
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.geometry.window import Window
from lgcpzoo.latent.site import matern_field
from lgcpzoo.observations.observation import Observation
from lgcpzoo.posterior.maps import Mapper, Thresholds
from lgcpzoo.posterior.plots import plot_risk
from lgcpzoo.posterior.results import Results
from lgcpzoo.posterior.surfaces import Surface
from lgcpzoo.priors.arguments import check_priors
from lgcpzoo.priors.distributions import Prior
from lgcpzoo.priors.sampling import draw
from lgcpzoo.runtime.threads import engine_settings
from lgcpzoo.tracing.trace import trace_model
from lgcpzoo.zoo.model import parts_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def log_risk(
    obs: Observation, beta: Regression, range: Prior = None, sigma: Prior = None, *, nu: float
) -> jax.Array:
    """The regression at the nodes, plus a Matérn field if the model has one."""
    linear = beta()
    if range is None:
        return linear
    range, sigma = draw("range", range), draw("sigma", sigma)
    return linear + matern_field("field", obs, range=range, sigma=sigma, nu=nu)


def risk_parts(
    design: Design, priors: Mapping[str, Prior] | None, level: float, field: bool
) -> dict[str, Any]:
    """The arguments of `log_risk`. By default the regression's mean is around `level`."""
    require_terms(design)
    given = check_priors(priors, design.prior_names("beta") + ["range", "sigma"] * bool(field))
    parts = {"beta": Regression.build("beta", design, given, level, PRIOR_SD)}
    return parts | (field_priors(window_scale(design.obs.window) / 20, given) if field else {})


def risk_resolution(window: Window, spacing: float) -> tuple[float, float]:
    """The default cell or edge, for data that resolve no less than `spacing`; and the padding."""
    scale = window_scale(window)
    return float(np.clip(spacing, scale / 40, scale / 20)), scale / 2


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskFamily(AdaptiveDomain, ABC):
    """A model whose parts are those of `log_risk`. `cases` are drawn on its map, if known."""

    nu: float
    cases: PointPattern | None = None

    @abstractmethod
    def map_nodes(self, obs: Any) -> tuple[Observation, Floats]:
        """Nodes over the model's whole window, and the number at risk that each stands for."""


def _relative_risk(obs: Observation, at_risk: Floats, nu: float, parts: dict[str, Any]) -> None:
    logs = log_risk(obs, **parts, nu=nu)
    logs -= logsumexp(logs, b=at_risk / at_risk.sum())
    observe_with("risk", obs, PoissonLikelihood.of(obs, None), Predictor(logs))


class RiskResults(Results):
    """The map of a fit whose family is a `RiskFamily`."""

    def relative_risk(
        self, *, interval: float = 0.95, exceed: Thresholds = None, cell: float | None = None
    ) -> xr.Dataset:
        """A map of the risk over that of the whole population, with the variables of `intensity`.

        It is for `case_control`, where the controls stand for the population, and for
        `aggregated_lgcp`. Covariates of individuals are held at their medians or commonest levels.

        Args:
            interval, cell: As for `intensity`.
            exceed: A relative risk, such as 1, or several. Adds `exceedance`, the probability of
                a higher one.
        """
        if not isinstance(family := self._posterior.family, RiskFamily):
            raise InputError("A relative risk needs a case_control or an aggregated_lgcp model.")
        with collecting():  # the data's warnings have been given
            obs, at_risk = family.map_nodes(self.model.observation)
        parts = parts_of(self.model)
        parts = parts | {"beta": parts["beta"].at_nodes(obs)}
        # The function has the fitted model's variables, so it runs on the same draws.
        record = copy.copy(self._posterior.record)
        with engine_settings():
            record.problem = trace_model(
                partial(_relative_risk, obs, at_risk, family.nu, parts), ()
            )
        return Mapper(Surface(record, "risk"), "parent", cell).summary(interval, exceed)

    def plot(
        self, *, points: bool = True, cell: float | None = None, site: str | None = None
    ) -> "Figure":
        """Map the mean intensity, with the points, and its log's sd. Returns the figure.

        A model of a risk maps the median relative risk, and the probability that it is above 1.

        Args:
            points: Whether to draw the points.
            cell: The side of the map's cells, as for `intensity`.
        """
        if not isinstance(family := self._posterior.family, RiskFamily):
            return super().plot(points=points, cell=cell, site=site)
        cases = family.cases or self.model.observation.pattern
        return plot_risk(self.relative_risk(exceed=1, cell=cell), cases, points=points)
