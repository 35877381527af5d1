"""The sigmoidal Gaussian Cox process of one type or many (Alie, Stephens and Schmidt, eq. 12).

intensity of type j at s = bound * exp(g_j(s)) / (1 + sum_i exp(g_i(s))),
g_j(s) = z(s)' beta_j + (A w(s))_j,    w independent Matérn fields of unit variance.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Unpack

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.priors.arguments import check_priors, require_positive
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.sampling import draw
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.studies import Patterns
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.engines.base import Engine
from lgcpzoo.engines.draws.spatial_blocks import SpatialBlocks
from lgcpzoo.errors import InputError
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.common.field import FieldOptions, with_field
from lgcpzoo.models.common.study import Study
from lgcpzoo.models.multitype.augmented.engine import Augmented
from lgcpzoo.models.multitype.augmented.sweep import log_shares
from lgcpzoo.models.multitype.coregional import Coregionalisation, latent_covariances
from lgcpzoo.models.multitype.sigmoidal_process import pair_correlations
from lgcpzoo.models.multitype.types import TypedFamily, TypeLayout, TypeRegressions

_BETA_SD = 1.5
# The data say little about the bound, for a higher one can be offset by lower means.
_BOUND_SHAPE = 10.0


def _sigmoidal(
    obs: Observation,
    bound: Prior,
    beta: TypeRegressions,
    fields: Coregionalisation,
    *,
    layout: TypeLayout,
) -> None:
    log_intensities = jnp.log(draw("bound", bound)) + log_shares(beta() + fields(obs))[:-1]
    layout.observe(obs, log_intensities, fields.field)


def _bound_prior(obs: Observation) -> Prior:
    """A Gamma whose mean is twice the density of points, or the densest block's if higher."""
    blocks = SpatialBlocks(obs)
    areas = blocks.areas.sum(axis=1)
    peak = np.max(blocks.counts / areas, where=areas > areas.max() / 2, initial=0)
    mean = max(2 * max(len(obs.pattern), 1) / obs.weights.sum(), peak)
    return dist.Gamma(_BOUND_SHAPE, _BOUND_SHAPE / mean)


class _Family(TypedFamily):
    """The sigmoidal model's methods, its exact augmented sampler, and its pair correlation."""

    is_log_linear = False
    methods = "mcmc", "augmented", "nuts", "pcnl", "svi"
    engines: ClassVar[Mapping[str, type[Engine]]] = {"augmented": Augmented}

    def pair_correlation(self, draws: Mapping[str, np.ndarray], r: Floats) -> Floats:
        design = self.layout.design
        loadings, covariances = latent_covariances(self.field, draws, np.append(0.0, r))
        means = (draws["beta"] @ (design.shares @ design.matrix)).reshape(len(loadings), -1)
        variances = covariances[..., :1]  # above 1 with a lasting field
        scaled = loadings * np.sqrt(variances).mT
        return pair_correlations(means, scaled, covariances[..., 1:] / variances)


@with_field(nu=0.5)
def sigmoidal(
    pattern: Patterns,
    formula: str = "~ 1",
    covariates: Any = None,
    *,
    types: str | None = None,
    levels: Sequence[object] | None = None,
    data: Any = None,
    random_level: bool = True,
    priors: Mapping[str, Prior] | None = None,
    integration: str | None = None,
    step: float | None = None,
    **options: Unpack[FieldOptions],
) -> Model:
    """A Cox process whose types share out a bounded intensity.

    Its variables are `bound`; `beta`, `sigma` and the mean `intensity` of each type; the latent
    fields' `range`, in ascending order; and the `covariance` and `correlation` of the g_j.
    It is fitted on the domain by "mcmc", the default, or with no discretisation by "augmented".
    The default `nu` gives the paper's exponential covariance, exp(-2 r / range). With a nugget,
    each type has its own.

    Args:
        types: The mark that holds each point's type. Without it there is one type.
        levels: The types, in order; some may have no points. The default is those that occur.
        priors: For "bound"; "range", which holds for each latent field; "loadings", a zero-mean
            normal for each entry of A; and "beta" or "beta[term]", which hold for each type.
        integration: The default is "pixels", or "cells" where that is the same: for "~ 1" on a
            Grid whose interpolation is "constant".
        pattern, formula, covariates, data, random_level, step: As for `lgcp`.
    """
    study = Study.of(pattern, formula, covariates, data, None, random_level)
    layout = TypeLayout.build(study, types, levels, integration, step, options, priors)
    obs, design, count = layout.obs, layout.design, len(layout.sites)
    if not design.terms or design.offset is not None:
        raise InputError(
            f"A sigmoidal model needs a formula with terms and no offset, not {formula!r}."
        )
    fields = Coregionalisation.of(layout)
    given = check_priors(priors, [*design.prior_names("beta"), "bound", *fields.names])

    def regression(_: Observation, beta_priors: dict[str, Prior], name: str) -> Regression:
        return Regression.build(name, design, beta_priors, -math.log(count), _BETA_SD)

    parts = {
        "bound": require_positive("bound", given.get("bound", _bound_prior(obs))),
        "beta": TypeRegressions.build(layout, given, regression),
        "fields": fields.given(given),
    }
    family = layout.family(_Family, types, fields.field)
    title = layout.title("Sigmoidal Gaussian Cox process")
    function = partial(_sigmoidal, layout=layout)
    return Model(parts, function, obs, title, in_words(parts), layout.dims(), family)
