"""The inhomogeneous Poisson process: log intensity(s) = z(s)' beta."""

from collections.abc import Mapping

from lgcpzoo.blocks.formulas.design import Design, used_covariates
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.likelihoods.poisson import observe
from lgcpzoo.blocks.priors.arguments import check_priors
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.domains.domain import Domain
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.spacetime import SpaceTime
from lgcpzoo.errors import instance
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.base.recipes import zoo_model
from lgcpzoo.models.common.parts import domain_for, in_periods, trend


def _poisson(obs: Observation, beta: Regression) -> None:
    observe("points", obs, beta())


@zoo_model
def poisson(
    pattern: PointPattern,
    formula: str = "~ 1",
    covariates: Mapping[str, object] | None = None,
    *,
    priors: Mapping[str, Prior] | None = None,
    step: float | None = None,
    domain: Domain | SpaceTime | None = None,
) -> Model:
    """A Poisson process whose log intensity is linear in covariates.

    Its variable is `beta`, with the dimension `term`. If the points cluster more than the
    covariates explain, its intervals are too narrow: use `lgcp`.

    Args:
        pattern: The points and their window.
        formula: The terms, such as "~ elev + I(elev**2)". It may use the coordinates x and y.
        covariates: Maps each name to a Raster, a DataArray or a function of x and y.
        priors: Maps "beta", or "beta[elev]" for one term, to a NumPyro distribution in the
            user's units, or to a fixed value.
        step: The longest side of a piece of the quadrature; see `Observation`.
        domain: The Grid or Mesh for a term `svc(...)`, if the formula has one. A SpaceTime,
            whose `space` may be None, makes the intensity a rate that can change with time.
    """
    instance("pattern", pattern, PointPattern)
    domain = domain_for(domain, pattern.window, formula)
    obs = Observation(pattern, domain, used_covariates(formula, covariates, domain), step=step)
    design = Design(formula, obs)
    parts = {"beta": trend(design, obs, check_priors(priors, design.prior_names("beta")))}
    title = f"Poisson process {formula}{in_periods(obs)}"
    return Model(parts, _poisson, obs, title, in_words(parts), {"beta": {"term": design.terms}})
