"""The multitype log-Gaussian Cox process (Møller, Syversveen and Waagepetersen, 1998).

log intensity of type j at s = z(s)' beta_j + g_j(s),    g = A w, a coregionalised field.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.models._multitype import Layout, TypeRegressions
from lgcpzoo.models._shared import nugget_names, nugget_priors, trend
from lgcpzoo.simulate._cox import correlation
from lgcpzoo.sites.coregional import LATENT, Coregionalisation
from lgcpzoo.sites.model import Extras, Model
from lgcpzoo.sites.observation import Domain, Observation
from lgcpzoo.sites.priors import Prior, check_priors, in_words
from lgcpzoo.sites.recipes import zoo_model


def _multitype_lgcp(
    obs: Observation,
    beta: TypeRegressions,
    fields: Coregionalisation,
    nugget: Prior = None,
    *,
    layout: Layout,
) -> None:
    layout.observe(obs, beta() + fields(obs), nugget)


def _pair_correlation(draws: Mapping[str, Any], r: np.ndarray, *, nu: float) -> np.ndarray:
    ranges, loadings = draws[LATENT][:, 0], draws[LATENT][:, 1:]
    return np.exp(
        np.einsum("daj,dbj,djr->dabr", loadings, loadings, correlation(r, ranges[..., None], nu))
    )


@zoo_model
def multitype_lgcp(
    pattern: PointPattern,
    formula: str = "~ 1",
    covariates: Mapping[str, Any] | None = None,
    *,
    types: str,
    levels: Sequence[Any] | None = None,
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
    layout = Layout.build(
        pattern, types, levels, formula, covariates, domain, nu, integration, step, nugget
    )
    given = check_priors(
        priors, [*layout.design.prior_names("beta"), "range", "loadings", *nuggets]
    )
    parts = {
        "beta": TypeRegressions.build(layout, given, partial(trend, layout.design)),
        "fields": Coregionalisation.build(layout.obs, len(layout.sites), nu, given),
        **nugget_priors(nuggets, layout.obs, given),
    }
    extras = Extras(
        methods=("mcmc", "nuts", "pcnl", "svi"),
        type_mark=types,
        pair_correlation=partial(_pair_correlation, nu=nu),
        pattern=pattern,
    )
    title = layout.title("Multitype log-Gaussian Cox process", nu)
    return Model(
        parts,
        partial(_multitype_lgcp, layout=layout),
        layout.obs,
        title,
        in_words(parts),
        layout.dims(),
        extras,
    )
