"""The log-Gaussian Cox process (Møller, Syversveen and Waagepetersen, 1998).

log intensity(s) = z(s)' beta + u(s),    u a zero-mean Matérn field.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.fields.choice import check_smoothness
from lgcpzoo.blocks.formulas.design import Design, used_covariates
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.likelihoods.poisson import observe
from lgcpzoo.blocks.priors.arguments import check_priors
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.sampling import draw_if_any
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.domains.domain import Domain
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.spacetime import SpaceTime
from lgcpzoo.errors import instance
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.base.recipes import zoo_model
from lgcpzoo.models.common.default_domain import AdaptiveDomain, FieldDefaults
from lgcpzoo.models.common.field import draw_field, field_names, field_parts
from lgcpzoo.models.common.pairs import PairCorrelated
from lgcpzoo.models.common.parts import nugget_names, nugget_priors, trend


@dataclass(frozen=True, eq=False, kw_only=True)
class _Family(AdaptiveDomain, PairCorrelated):
    """The LGCP's family, with a default domain that adapts and a closed-form pair correlation."""

    def pair_correlation(self, draws: Mapping[str, np.ndarray], r: Floats) -> Floats:
        """On a SpaceTime it is that within one period; for a random walk, within the first."""
        changing = super().pair_correlation(draws, r)
        if "range_lasting" not in draws:
            return changing
        lasting = {name: draws[f"{name}_lasting"] for name in ("range", "sigma")}
        return changing * super().pair_correlation(lasting, r)


def _lgcp(
    obs: Observation, beta: Regression, nugget: Prior = None, *, nu: float, **field: Prior
) -> None:
    log_intensity = beta() + draw_field(obs, nu, field)
    observe("points", obs, log_intensity, nugget=draw_if_any("nugget", nugget))


@zoo_model
def lgcp(
    pattern: PointPattern,
    formula: str = "~ 1",
    covariates: Mapping[str, object] | None = None,
    *,
    domain: Domain | SpaceTime | None = None,
    nu: float = 1,
    priors: Mapping[str, Prior] | None = None,
    integration: str = "pixels",
    step: float | None = None,
    nugget: bool = False,
) -> Model:
    """A Poisson process whose log intensity is linear in covariates, plus a Matérn field.

    Its variables are `beta`, with the dimension `term`, and the field's `range` and `sigma`. A
    SpaceTime adds `rho` or `sigma_step`; and its lasting field, `range_lasting` and
    `sigma_lasting`.

    Args:
        pattern: The points and their window.
        formula: The terms, such as "~ soil + s(elev)". It may use the coordinates x and y; and
            s(), re() and svc() for a smooth, a random effect and a varying coefficient.
        covariates: Maps each name to a Raster, a DataArray or a function of x and y.
        domain: The Grid or Mesh where the field lives. The default follows a first estimate of
            the range, and `lz.fit` changes it if it falls short; `fit.model` has the last one.
            On a SpaceTime the field evolves, and the covariates may change; see `Observation`.
        nu: The field's smoothness; see `matern_field`.
        priors: Maps a variable's name, or "beta[elev]" for one term, to a NumPyro distribution in
            the user's units, or to a fixed value.
        integration: "pixels", "cells" or "vertices"; see `Observation`.
        step: The longest side of a piece of the quadrature; see `Observation`.
        nugget: True lets the points clump below the field's resolution, as repeated or rounded
            locations do. It adds the variable `nugget`; see `lz.observe`.
    """
    instance("pattern", pattern, PointPattern)
    check_smoothness(nu)
    nuggets, used = nugget_names(nugget), used_covariates(formula, covariates, domain)
    defaults = FieldDefaults.of(pattern, domain, nu, priors, integration=integration, nugget=nugget)
    obs = Observation(
        pattern, defaults.domain, used, integration=integration, step=step, whole_pixels=nugget
    )
    design = Design(formula, obs)
    given = check_priors(priors, [*design.prior_names("beta"), *field_names(obs.domain), *nuggets])
    parts = {"beta": trend(design, obs, given), **field_parts(obs.domain, defaults.shortest, given)}
    parts |= nugget_priors(nuggets, obs, given)
    title = f"Log-Gaussian Cox process {formula}, nu = {nu:g}, on {obs.domain}"
    dims = {"beta": {"term": design.terms}}
    family = _Family(choice=defaults.choice, nu=nu)
    return Model(parts, partial(_lgcp, nu=nu), obs, title, in_words(parts), dims, family)
