"""The inhomogeneous Poisson process: log intensity(s) = z(s)' beta."""

from collections.abc import Mapping
from typing import Any

from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.models._shared import trend
from lgcpzoo.sites.formula import Design, used_covariates
from lgcpzoo.sites.model import Model
from lgcpzoo.sites.observation import Observation
from lgcpzoo.sites.observe import observe
from lgcpzoo.sites.priors import Prior, check_priors, in_words
from lgcpzoo.sites.recipes import zoo_model
from lgcpzoo.sites.regression import Regression


def _poisson(obs: Observation, beta: Regression) -> None:
    observe("points", obs, beta())


@zoo_model
def poisson(
    pattern: PointPattern,
    formula: str = "~ 1",
    covariates: Mapping[str, Any] | None = None,
    *,
    priors: Mapping[str, Prior] | None = None,
    step: float | None = None,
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
    """
    obs = Observation(pattern, None, used_covariates(formula, covariates), step=step)
    design = Design(formula, obs)
    parts = {"beta": trend(design, obs, check_priors(priors, design.prior_names("beta")))}
    title = f"Poisson process {formula}"
    return Model(parts, _poisson, obs, title, in_words(parts), {"beta": {"term": design.terms}})
