"""The field of a model that takes any domain: in space alone, or evolving, with a lasting part."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist

from lgcpzoo.blocks.latent import CHANGES, change_priors, matern_field, require_change
from lgcpzoo.blocks.priors.arguments import require_scalar
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.sampling import draw
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.spacetime import SpaceTime
from lgcpzoo.errors import InputError
from lgcpzoo.models.common.parts import field_priors, positive_priors

_LASTING = "range_lasting", "sigma_lasting"


def _has_lasting(domain: object) -> bool:
    return isinstance(domain, SpaceTime) and domain.lasting


def field_names(domain: object) -> list[str]:
    """The variables of the field on a domain."""
    return ["range", "sigma", *change_priors(domain), *_LASTING * _has_lasting(domain)]


def _require_correlation(prior: Prior) -> Prior:
    if not isinstance(require_scalar("rho", prior), dist.Distribution):
        require_change("rho", "field", float(prior))
        return np.float64(prior)
    ends = (getattr(prior.support, end, np.nan) for end in ("lower_bound", "upper_bound"))
    if not all(abs(end) <= 1 for end in ends):
        raise InputError("The prior of 'rho' must lie within -1 to 1, as Beta or Uniform can.")
    return prior


def field_parts(domain: object, shortest: float, given: Mapping[str, Prior]) -> dict[str, Prior]:
    """The prior of each of `field_names`. By default `shortest` is an unlikely range."""
    changes = change_priors(domain)
    parts = field_priors(shortest, given)
    if "rho" in changes:
        parts["rho"] = _require_correlation(given.get("rho", changes.pop("rho")))
    if _has_lasting(domain):
        changes |= dict(zip(_LASTING, field_priors(shortest, {}).values(), strict=True))
    return parts | positive_priors(changes, given)


def draw_field(obs: Observation, nu: float, priors: Mapping[str, Prior]) -> Any:
    """Draw the field from the priors of `field_parts`, and return its values at the nodes."""
    names = (name for name in ("range", "sigma", *CHANGES.values()) if name in priors)
    drawn = {name: draw(name, priors[name]) for name in names}
    values = matern_field("field", obs, nu=nu, **drawn)
    if _LASTING[0] in priors:
        range, sigma = (draw(name, priors[name]) for name in _LASTING)
        values += matern_field("lasting", obs, range=range, sigma=sigma, nu=nu, lasting=True)
    return values
