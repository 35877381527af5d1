"""What the models of a risk share: its logarithm and their default domain."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.formulas.design import Design
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.priors.arguments import check_priors
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.window import Window
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.spacetime import SpaceTime, periods_of
from lgcpzoo.models.common.default_domain import AdaptiveDomain
from lgcpzoo.models.common.field import draw_field, field_names, field_parts
from lgcpzoo.models.common.first_range import window_scale
from lgcpzoo.models.common.parts import PRIOR_SD, require_terms


def log_risk(obs: Observation, beta: Regression, *, nu: float, **field: Prior) -> jax.Array:
    """The regression at the nodes, plus a Matérn field if the model has one."""
    linear = beta()
    return linear + draw_field(obs, nu, field) if field else linear


def risk_parts(
    design: Design, priors: Mapping[str, Prior] | None, level: float, field: bool
) -> dict[str, Any]:
    """The arguments of `log_risk`. By default the regression's mean is around `level`."""
    require_terms(design)
    domain, shortest = design.obs.domain, window_scale(design.obs.window) / 20
    given = check_priors(priors, design.prior_names("beta") + field_names(domain) * bool(field))
    parts = {"beta": Regression.build("beta", design, given, level, PRIOR_SD)}
    return parts | (field_parts(domain, shortest, given) if field else {})


def risk_resolution(window: Window, spacing: float, domain: object) -> tuple[float, float]:
    """The default cell or edge, for data that resolve no less than `spacing`; and the padding.

    Many periods get coarser ones.
    """
    scale = window_scale(window)
    periods = len(periods_of(domain)) if isinstance(domain, SpaceTime) else 1
    finest = scale / max(40 / periods**0.3, 15)
    return float(np.clip(spacing, finest, max(scale / 20, finest))), scale / 2


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskFamily(AdaptiveDomain, ABC):
    """A model whose parts are those of `log_risk`. `cases` are drawn on its map, if known."""

    nu: float
    cases: PointPattern | None = None

    @abstractmethod
    def map_nodes(self, obs: Any) -> tuple[Observation, Floats]:
        """Nodes over the model's whole window, and the number at risk that each stands for."""
