"""The multitype log-Gaussian Cox process (Møller, Syversveen and Waagepetersen, 1998).

log intensity of type j at s = z(s)' beta_j + g_j(s),    g = A w, a coregionalised field.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.priors.arguments import check_priors
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.domains.domain import Domain
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.base.recipes import zoo_model
from lgcpzoo.models.common.parts import nugget_names, nugget_priors, trend
from lgcpzoo.models.multitype.coregional import LATENT, Coregionalisation
from lgcpzoo.models.multitype.types import TypedFamily, TypeLayout, TypeRegressions
from lgcpzoo.simulate._cox import correlation


def _multitype_lgcp(
    obs: Observation,
    beta: TypeRegressions,
    fields: Coregionalisation,
    nugget: Prior = None,
    *,
    layout: TypeLayout,
) -> None:
    layout.observe(obs, beta() + fields(obs), nugget)


class _Family(TypedFamily):
    """The multitype LGCP's methods, and its pair correlation, exp of the fields' covariance."""

    methods = "mcmc", "nuts", "pcnl", "svi"

    def pair_correlation(self, draws: Mapping[str, np.ndarray], r: Floats) -> Floats:
        ranges, loadings = draws[LATENT][:, 0], draws[LATENT][:, 1:]
        latent_correlations = correlation(r, ranges[..., None], self.nu)
        return np.exp(np.einsum("daj,dbj,djr->dabr", loadings, loadings, latent_correlations))


@zoo_model
def multitype_lgcp(
    pattern: PointPattern,
    formula: str = "~ 1",
    covariates: Mapping[str, object] | None = None,
    *,
    types: str,
    levels: Sequence[object] | None = None,
    domain: Domain | None = None,
    nu: float = 1,
    priors: Mapping[str, Prior] | None = None,
    integration: str | None = None,
    step: float | None = None,
    nugget: bool = False,
) -> Model:
    """An LGCP for each type, with correlated fields.

    Its variables are `beta`, `sigma` and the mean `intensity` of each type; the latent fields'
    `range`, in ascending order; and the `covariance` and `correlation` of the types' fields.

    Args:
        pattern, formula, covariates, nu, step: As for `lgcp`.
        nugget: As for `lgcp`. Each type has its own.
        types: The mark that holds each point's type.
        levels, domain, integration: As for `sigmoidal`.
        priors: For "range", "loadings", and "beta" or "beta[term]", as for `sigmoidal`.
    """
    nuggets = nugget_names(nugget)
    layout = TypeLayout.build(
        pattern, types, levels, formula, covariates, domain, nu, integration, step, nugget
    )
    names = [*layout.design.prior_names("beta"), "range", "loadings", *nuggets]
    given = check_priors(priors, names)
    parts = {
        "beta": TypeRegressions.build(layout, given, partial(trend, layout.design)),
        "fields": Coregionalisation.build(layout.obs, len(layout.sites), nu, given),
        **nugget_priors(nuggets, layout.obs, given),
    }
    family = _Family(pattern=pattern, type_mark=types, nu=nu, layout=layout)
    title = layout.title("Multitype log-Gaussian Cox process", nu)
    function = partial(_multitype_lgcp, layout=layout)
    return Model(parts, function, layout.obs, title, in_words(parts), layout.dims(), family)
