"""The multitype log-Gaussian Cox process (Møller, Syversveen and Waagepetersen, 1998).

log intensity of type j at s = z(s)' beta_j + g_j(s),    g = A w, a coregionalised field.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Unpack

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.priors.arguments import check_priors
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.common.field import FieldOptions, with_field
from lgcpzoo.models.common.parts import trend
from lgcpzoo.models.multitype.coregional import Coregionalisation, latent_covariances
from lgcpzoo.models.multitype.types import TypedFamily, TypeLayout, TypeRegressions


def _multitype_lgcp(
    obs: Observation, beta: TypeRegressions, fields: Coregionalisation, *, layout: TypeLayout
) -> None:
    layout.observe(obs, beta() + fields(obs), fields.field)


class _Family(TypedFamily):
    """The multitype LGCP's methods, and its pair correlation, exp of the fields' covariance."""

    methods = "mcmc", "nuts", "pcnl", "svi"

    def pair_correlation(self, draws: Mapping[str, np.ndarray], r: Floats) -> Floats:
        loadings, covariances = latent_covariances(self.field, draws, r)
        return np.exp(np.einsum("daj,dbj,djr->dabr", loadings, loadings, covariances))


@with_field()
def multitype_lgcp(
    pattern: PointPattern,
    formula: str = "~ 1",
    covariates: Mapping[str, object] | None = None,
    *,
    types: str,
    levels: Sequence[object] | None = None,
    priors: Mapping[str, Prior] | None = None,
    integration: str | None = None,
    step: float | None = None,
    **options: Unpack[FieldOptions],
) -> Model:
    """An LGCP for each type, with correlated fields.

    Its variables are `beta`, `sigma` and the mean `intensity` of each type; the latent fields'
    `range`, in ascending order; and the `covariance` and `correlation` of the types' fields. With
    a nugget, each type has its own. On a SpaceTime all types share `rho` or `sigma_step`.

    Args:
        pattern, formula, covariates, step: As for `lgcp`.
        types: The mark that holds each point's type.
        levels, integration: As for `sigmoidal`.
        priors: For "range", "loadings", and "beta" or "beta[term]", as for `sigmoidal`.
    """
    layout = TypeLayout.build(
        pattern, types, levels, formula, covariates, integration, step, options, priors
    )
    obs, fields = layout.obs, Coregionalisation.of(layout)
    given = check_priors(priors, layout.design.prior_names("beta") + fields.names)
    parts = {
        "beta": TypeRegressions.build(layout, given, partial(trend, layout.design)),
        "fields": fields.given(given),
    }
    family = _Family(
        choice=layout.plan.choice,
        pattern=obs.pattern,
        type_mark=types,
        field=fields.field,
        layout=layout,
    )
    title = layout.title("Multitype log-Gaussian Cox process")
    function = partial(_multitype_lgcp, layout=layout)
    return Model(parts, function, obs, title, in_words(parts), layout.dims(), family)
