"""The multitype log-Gaussian Cox process (Møller, Syversveen and Waagepetersen, 1998).

    log intensity of type j at s = z(s)' beta_j + g_j(s),

where g is made of a few shared factors and a field of each type's own, or is fully coregionalised.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np
import numpyro.distributions as dist

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.priors.arguments import check_priors
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.studies import Patterns
from lgcpzoo.domains.domain import Lattice, as_domain
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.engines.draws.variables import Draws
from lgcpzoo.errors import InputError, whole
from lgcpzoo.models.base.model import Model, is_auto
from lgcpzoo.models.common.field import FieldOptions, with_field
from lgcpzoo.models.common.parts import trend, type_codes
from lgcpzoo.models.common.study import Study
from lgcpzoo.models.multitype.coregional import LATENT, Coregionalisation, latent_covariances
from lgcpzoo.models.multitype.factors import SharedFactors, are_all_in_use
from lgcpzoo.models.multitype.types import TypedFamily, TypeLayout, TypeRegressions

# The default has at most so many factors at first, and so many more whenever all are in use.
_FACTORS, _MORE = 4, 3


def _multitype_lgcp(obs: Observation, beta: TypeRegressions, fields: Any, *, layout: Any) -> None:
    readers = layout.sites_on(obs) if isinstance(fields, SharedFactors) else obs
    layout.observe(obs, beta() + fields(readers), fields.field)


class _Family(TypedFamily):
    """The multitype LGCP, whose pair correlation is exp of the fields' covariance."""

    def pair_correlation(self, draws: Mapping[str, np.ndarray], r: Floats) -> Floats:
        loadings, covariances = latent_covariances(self.field, draws, r)
        return np.exp(np.einsum("daj,dbj,djr->dabr", loadings, loadings, covariances))


class _Coregional(_Family):
    methods = "mcmc", "nuts", "pcnl", "svi"


class _WithFactors(_Family):
    def lacking(self, draws: Draws) -> dict[str, object]:
        latent, count = draws.unreported[LATENT], len(self.layout.sites)
        factors = latent.shape[-1] - count
        is_short = 0 < factors < count - 1 and are_all_in_use(latent)
        return {"factors": min(factors + _MORE, count - 1)} if is_short else {}


def _obstacle(options: FieldOptions, priors: Any, count: int) -> str:
    """Why a model can have no shared factors; empty if it can."""
    domain, given = as_domain(options["domain"]), priors if isinstance(priors, Mapping) else {}
    is_grid = domain.space is None or isinstance(domain.space.matrices(), Lattice)
    if domain.time or not is_grid or options["nu"] not in (1, 2):
        return "need a Grid in space alone, with nu=1 or nu=2"
    if not is_auto(options["scales"]) and options["scales"] != 1:
        return "each have a range of their own, and take no second scale"
    range_ = given.get("range", 0)
    if "loadings" in given or (not isinstance(range_, dist.Distribution) and np.ndim(range_)):
        return "take one prior of 'range' for all, and 'loading_sd' in place of 'loadings'"
    return "need two types or more" if count < 2 else ""


@with_field()
def multitype_lgcp(
    pattern: Patterns,
    formula: str = "~ 1",
    covariates: Any = None,
    *,
    types: str,
    levels: Sequence[object] | None = None,
    factors: int | Literal["all"] | None = None,
    data: Any = None,
    by: str | None = None,
    random_level: bool = True,
    priors: Mapping[str, Prior] | None = None,
    integration: str | None = None,
    step: float | None = None,
    **options: Unpack[FieldOptions],
) -> Model:
    """An LGCP for each type, with correlated fields. `fit.associations(r)` has each pair's tie.

    Its variables are each type's `beta`, mean `intensity`, and `range`, `sigma` and `nugget`; and
    the `correlation` of each pair's fields.

    Args:
        pattern, formula, covariates, data, random_level, step: As for `lgcp`.
        types: The mark that holds each point's type.
        factors: The number of fields that the types share, beside one of each type's own. The
            default has up to 4, shrinks those that are not needed, and adds more if all are.
            "all" mixes as many fields as there are types, which only a sampler can fit. It has a
            `range` for each of those, and the matrices `covariance` and `correlation`. It is the
            default on a Mesh or a SpaceTime, with scales=2, or with a `nu` other than 1 or 2.
        by: The column of `data` whose groups each have their own fields' parameters.
        levels, integration: As for `sigmoidal`.
        priors: For "beta" or "beta[term]", "range", "own_sigma" and "loading_sd", each of which
            holds for all types or factors. Under "all" they are as for `sigmoidal`.
    """
    study = Study.of(pattern, formula, covariates, data, by, random_level)
    size = len(type_codes(study.points, types, levels, True)[0])
    obstacle, count = _obstacle(options, priors, size), None
    if factors is None and not obstacle:
        count = min(size, _FACTORS)
    elif factors not in (None, "all"):
        count = whole("factors", factors)
        if reason := obstacle or (count > size and f"can be no more than the {size} types"):
            raise InputError(f"Shared factors {reason}. Change that, or pass factors='all'.")
    if count is not None:
        options["scales"] = 1
    layout = TypeLayout.build(study, types, levels, integration, step, options, priors, count)
    fields: Any = Coregionalisation.of(layout) if count is None else SharedFactors.of(layout, count)
    given = check_priors(priors, layout.design.prior_names("beta") + fields.names)
    beta = TypeRegressions.build(layout, given, partial(trend, layout.design), count is not None)
    parts, dims = {"beta": beta, "fields": fields.given(given)}, layout.dims()
    kind = "Multitype log-Gaussian Cox process"
    if count is not None:
        kind, dims = f"{kind} with {count} shared factor{'s' * (count > 1)}", dims | fields.dims
    family = layout.family(_Coregional if count is None else _WithFactors, types, fields.field)
    function = partial(_multitype_lgcp, layout=layout)
    return Model(parts, function, layout.obs, layout.title(kind), in_words(parts), dims, family)
