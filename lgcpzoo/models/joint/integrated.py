"""Presence-only records beside a planned survey (Dorazio, 2014; Fithian et al., 2015).

    log intensity(s) = z(s)' beta + u(s),
    the records have the intensity  intensity(s) exp(w(s)' bias_beta + v(s)),
    a surveyed site of area a has a Poisson number of individuals, with the mean a intensity(s),

where u and the optional v are independent zero-mean Matérn fields.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist

from lgcpzoo.blocks.fields.choice import check_smoothness
from lgcpzoo.blocks.formulas.design import Design, used_covariates
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.latent import matern_field
from lgcpzoo.blocks.likelihoods.likelihood import observe_rows
from lgcpzoo.blocks.likelihoods.poisson import observe
from lgcpzoo.blocks.priors.arguments import check_priors
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.sampling import draw, draw_if_any
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.domains.domain import Domain
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.errors import instance
from lgcpzoo.models.base.family import Family
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.base.recipes import zoo_model
from lgcpzoo.models.common import parts as common
from lgcpzoo.models.common.default_domain import AdaptiveDomain, FieldDefaults
from lgcpzoo.models.joint.responses import Presence
from lgcpzoo.models.joint.surveyed_sites import SurveyedSites


def _integrated(obs: Observation, *, survey: SurveyedSites, nu: float, **parts: Any) -> None:
    beta, sites = parts["beta"], survey.sites
    log_intensity, at_sites = beta.with_effects(beta.coefficients(), sites)
    if "range" in parts:
        range_, sigma = draw("range", parts["range"]), draw("sigma", parts["sigma"])
        u, u_at_sites = matern_field("field", [obs, sites], range=range_, sigma=sigma, nu=nu)
        log_intensity, at_sites = log_intensity + u, at_sites + u_at_sites
    log_bias = parts["bias_beta"]()
    if "bias_range" in parts:
        range_, sigma = (draw(name, parts[name]) for name in ("bias_range", "bias_sigma"))
        log_bias += matern_field("bias_field", obs, range=range_, sigma=sigma, nu=nu)
    nugget = draw_if_any("nugget", parts.get("nugget"))
    observe("points", obs, log_intensity, log_detection=log_bias, nugget=nugget)

    log_mean = at_sites + jnp.log(survey.areas)
    law = Presence(log_mean) if survey.is_binary else dist.Poisson(jnp.exp(log_mean))
    observe_rows("surveys", sites, law, survey.values)


@zoo_model
def integrated(
    pattern: PointPattern,
    surveys: Any,
    formula: str = "~ 1",
    covariates: Mapping[str, object] | None = None,
    *,
    response: str,
    bias: str = "~ 1",
    bias_field: bool = False,
    site_area: float | str = 1,
    family: str | None = None,
    field: bool = True,
    domain: Domain | None = None,
    nu: float = 1,
    priors: Mapping[str, Prior] | None = None,
    step: float | None = None,
    nugget: bool = False,
) -> Model:
    """Presence-only records with a sampling bias, beside surveys of presence or of counts.

    Its variables are those of `lgcp`, and `bias_beta`. Maps and counts are of all individuals, with
    the bias left out; `thinned=True` gives the records, and `fit.detection()` maps the bias.

    Args:
        pattern: The presence-only records.
        surveys: A table with the columns x, y and `response`, a GeoDataFrame, or a PointPattern. A
            column that is named after a covariate gives its values at the sites.
        response: The column that has each site's presence or count.
        bias: The formula of the log of the share of individuals that are recorded.
        bias_field: True gives the bias a field too, with `bias_range` and `bias_sigma`.
        site_area: The area that was searched at a site, in the coordinates' units, or the column
            that has it. Totals are in inverse proportion to it.
        family: "binary" or "poisson". The default is "binary" if no response is above 1.
        field: False leaves out the intensity's field.
        formula, covariates, domain, nu, priors, step, nugget: As for `lgcp`.
    """
    instance("pattern", pattern, PointPattern)
    check_smoothness(nu)
    used, nuggets = used_covariates(formula, covariates), common.nugget_names(nugget)
    defaults = FieldDefaults.of(pattern, domain, nu, priors, nugget=nugget)
    has_field = field or bias_field
    domain = (
        defaults.domain if has_field else common.domain_for(domain, pattern.window, formula, bias)
    )
    both = used | used_covariates(bias, covariates)
    obs = Observation(pattern, domain, both, step=step, whole_pixels=nugget)
    survey = SurveyedSites.of(surveys, response, site_area, family, obs, used)
    design, bias_design = Design(formula, obs), Design(bias, obs)
    common.require_terms(design)

    usual = common.field_priors(defaults.shortest, {})
    scales = dict(usual) if field else {}
    scales |= {f"bias_{name}": prior for name, prior in usual.items() if bias_field}
    names = [*design.prior_names("beta"), *bias_design.prior_names("bias_beta")]
    given = check_priors(priors, [*names, *scales, *nuggets])
    # The surveys suggest the intensity's level, and the records then the share that is recorded.
    seen = math.log(max(len(pattern), 0.5) / pattern.window.area)
    level = common.mean_level(design, obs) - seen + survey.log_density
    share = common.mean_level(bias_design, obs) - survey.log_density
    parts = {
        "beta": Regression.build("beta", design, given, level, common.PRIOR_SD),
        "bias_beta": Regression.build("bias_beta", bias_design, given, share, common.PRIOR_SD),
        **common.positive_priors(scales, given),
        **common.nugget_priors(nuggets, obs, given),
    }
    title = f"Integrated model {formula}, with the bias {bias}"
    title += f", nu = {nu:g}, on {domain}" * bool(has_field)
    title += f"\n{len(survey.values)} sites with {'presence' if survey.is_binary else 'counts'}"
    dims = {"beta": {"term": design.terms}, "bias_beta": {"bias_term": bias_design.terms}}
    resolved = {"surveys": survey.table, "family": "binary" if survey.is_binary else "poisson"}
    hooks = (
        AdaptiveDomain(choice=defaults.choice, resolved=resolved)
        if has_field
        else Family(resolved=resolved)
    )
    function = partial(_integrated, survey=survey, nu=nu)
    return Model(parts, function, obs, title, in_words(parts), dims, hooks)
