"""Presence-only records beside a planned survey (Dorazio, 2014; Fithian et al., 2015).

    log intensity(s) = z(s)' beta + u(s),
    the records have the intensity  intensity(s) exp(w(s)' bias_beta + v(s)),
    a surveyed site of area a has a Poisson number of individuals, with the mean a intensity(s),

where u and the optional v are independent zero-mean Matérn fields. With periods, the intensity
is that of the individuals who are present in each, and records of them gather as time passes.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.formulas.design import Design, used_covariates
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.likelihoods.likelihood import observe_rows
from lgcpzoo.blocks.likelihoods.poisson import observe
from lgcpzoo.blocks.priors.arguments import check_priors
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.columns import column_named
from lgcpzoo.data.coordinates import as_coordinates, as_table
from lgcpzoo.data.covariates import given_values
from lgcpzoo.data.pattern import PointPattern, describe_rows
from lgcpzoo.domains.domain import as_domain
from lgcpzoo.domains.observations.locations import Locations
from lgcpzoo.domains.observations.observation import Observation, Visits, layout_of, with_nodes
from lgcpzoo.domains.observations.rows import as_column, as_counts, as_numbers, refuse_rows
from lgcpzoo.errors import InputError, instance, one_of, positive
from lgcpzoo.limits import are_data_trusted
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.common import parts as common
from lgcpzoo.models.common.default_domain import Evidence
from lgcpzoo.models.common.field import FieldOptions, FieldPlan, with_field
from lgcpzoo.models.common.pairs import lgcp_family
from lgcpzoo.models.joint.responses import Presence
from lgcpzoo.models.joint.sites import WithoutSiteArea, require_like_maps


def _sites(
    xy: Floats,
    table: pd.DataFrame,
    obs: Observation,
    used: Mapping[str, Any],
    times: dict[str, Any],
) -> Locations:
    """The sites, with the covariates of the table where it has them, and else of the maps."""
    if layout_of(obs).domain is None and (outside := ~obs.window.contains(xy)).any():
        fault = describe_rows(xy, outside, "of the surveys lie outside the window")
        raise InputError(f"{fault}. Check the units, or leave them out.")
    mapped = {name: used[name] for name in used if name not in table}
    sites = Locations(xy, obs.domain, mapped | times)
    values = dict(layout_of(sites).nodes.values)
    for name in (measured := [name for name in used if name in table]):
        column = as_column(f"The surveys' column {name!r}", table[name], len(xy))
        values[name] = given_values(name, column.to_numpy(), len(xy), obs.levels.get(name))
    sites.levels = {name: levels for name, levels in obs.levels.items() if name in used}
    sites = with_nodes(sites, values=values)
    require_like_maps(sites, obs, [] if are_data_trusted() else measured)
    return sites


@dataclass(frozen=True, eq=False)
class SurveyedSites:
    """Checked surveys.

    Attributes:
        values, areas: The response at each site, and the area that was searched there.
        table: All of that with the covariates' values, from which the same can be made again.
    """

    sites: Locations
    values: Floats
    areas: Floats
    is_binary: bool
    table: pd.DataFrame

    @classmethod
    def of(
        cls,
        surveys: Any,
        response: str,
        site_area: float | str,
        family: str | None,
        obs: Observation,
        used: Mapping[str, Any],
    ) -> "SurveyedSites":
        """Read the arguments of `integrated`. `used` are the covariates of its formula."""
        if isinstance(surveys, PointPattern):
            surveys = surveys.marks.assign(x=surveys.xy[:, 0], y=surveys.xy[:, 1])
        surveys = as_table(surveys)
        instance("surveys", surveys, pd.DataFrame)
        if not len(surveys):
            raise InputError("The surveys have no rows. For the records alone, use lgcp.")
        xy, count, names = as_coordinates(surveys, obs.window), len(surveys), list(surveys.columns)
        response = column_named("response", response, names)
        what = f"The response {response!r}"
        values = as_counts(what, surveys[response], count)
        family = family or ("binary" if values.max() <= 1 else "poisson")
        if is_binary := one_of("family", family, ("binary", "poisson")) == "binary":
            refuse_rows(what, values > 1, "is above 1", "Recode them, or use family='poisson'.")
        columns: dict[str, Any] = {"x": xy[:, 0], "y": xy[:, 1], response: values}
        if isinstance(site_area, str):
            given = surveys[column_named("site_area", site_area, names)]
            areas = columns[site_area] = as_numbers("The site area", given, count)
            refuse_rows("The site area", areas <= 0, "is not positive", "Leave those rows out.")
        else:
            areas = np.full(count, positive("site_area", site_area))
        time = as_domain(obs.domain).time
        if time and time not in names:
            raise InputError(f"The surveys need a column {time!r}, with the time of each.")
        times = {time: surveys[time].reset_index(drop=True)} if time else {}
        sites = _sites(xy, surveys, obs, used, times)
        for name, column in ((name, sites.covariates[name]) for name in used):
            columns[name] = np.array(sites.levels[name])[column] if name in sites.levels else column
        return cls(sites, values, areas, is_binary, pd.DataFrame(columns | times))

    @property
    def log_density(self) -> float:
        """The log of the intensity that the surveys suggest, if it were constant."""
        mean = (self.values.sum() + 0.5) / (len(self.values) + 1)
        return math.log((-math.log1p(-mean) if self.is_binary else mean) / self.areas.mean())


def _log_lengths(obs: Observation, usual: float) -> Any:
    """The log of the length of each node's period, over the usual length; 0 without periods."""
    if (periods := as_domain(obs.domain).periods) is None:
        return 0.0
    return np.log(periods.lengths / usual)[layout_of(obs).node_periods]


def _integrated(obs: Observation, *, survey: SurveyedSites, length: float, **parts: Any) -> None:
    beta, field, sites = parts["beta"], parts["field"], survey.sites
    linear, linear_at_sites = beta.with_effects(beta.coefficients(), sites)
    u, u_at_sites = field(obs, sites)
    log_bias = parts["bias_beta"]() + parts["bias_field"](obs)[0] + _log_lengths(obs, length)
    observe("points", obs, linear + u, log_detection=log_bias, nugget=field.nugget())

    log_mean = linear_at_sites + u_at_sites + jnp.log(survey.areas)
    law = Presence(log_mean) if survey.is_binary else dist.Poisson(jnp.exp(log_mean))
    observe_rows("surveys", sites, law, survey.values)


@with_field()
def integrated(
    pattern: PointPattern,
    surveys: Any,
    formula: str = "~ 1",
    covariates: Mapping[str, object] | None = None,
    *,
    response: str,
    bias: str = "~ 1",
    bias_field: bool = False,
    site_area: float | str | None = None,
    family: str | None = None,
    field: bool = True,
    priors: Mapping[str, Prior] | None = None,
    step: float | None = None,
    **options: Unpack[FieldOptions],
) -> Model:
    """Presence-only records with a sampling bias, beside surveys of presence or of counts.

    Its variables are those of `lgcp`, and `bias_beta`. Maps and counts are of all individuals, with
    the bias left out; `thinned=True` gives the records, and `fit.detection()` maps the bias.

    Args:
        pattern: The presence-only records.
        surveys: A table with the columns x, y and `response`, a GeoDataFrame, or a PointPattern. A
            column that is named after a covariate gives its values at the sites. On a SpaceTime,
            a column with the name of its time says when each site was surveyed.
        response: The column that has each site's presence or count.
        bias: The formula of the log of the share of individuals that are recorded.
        bias_field: True gives the bias a field too, with `bias_range` and `bias_sigma`. On a
            SpaceTime it evolves, with `bias_rho` or `bias_sigma_step`.
        site_area: The area that was searched at a site, in the coordinates' units, or the column
            that has it. Without it an intensity is the number at one site, and totals are refused.
        family: "binary" or "poisson". The default is "binary" if no response is above 1.
        field: False leaves out the intensity's field.
        formula, covariates, priors, step: As for `lgcp`.
    """
    instance("pattern", pattern, PointPattern)
    used = used_covariates(formula, covariates, options["domain"])
    both, formulas = used | used_covariates(bias, covariates, options["domain"]), [formula, bias]
    has_field = field or bias_field
    plan = FieldPlan.of(Evidence(pattern), options, priors, field=has_field, formulas=formulas)
    obs = Visits(pattern, plan.domain, both, step=step, whole_pixels=plan.whole_pixels)
    survey = SurveyedSites.of(
        surveys, response, 1 if site_area is None else site_area, family, obs, used
    )
    design, bias_design = Design(formula, obs), Design(bias, obs)
    common.require_terms(design)

    own_field = replace(plan, has_field=field).field(obs)
    second = plan.further_field(bias_field, prefix="bias_")
    names = [*design.prior_names("beta"), *bias_design.prior_names("bias_beta")]
    given = check_priors(priors, [*names, *own_field.names, *second.names])
    # The surveys suggest the intensity's level, and the records then the share that is recorded.
    seen = math.log(max(len(obs.pattern), 0.5) / obs.weights.sum())
    level = common.mean_level(design, obs) - seen + survey.log_density
    share = common.mean_level(bias_design, obs) - survey.log_density
    parts = {
        "beta": Regression.build("beta", design, given, level, common.PRIOR_SD),
        "bias_beta": Regression.build("bias_beta", bias_design, given, share, common.PRIOR_SD),
        "field": own_field.given(given),
        "bias_field": second.given(given),
    }
    title = f"Integrated model {formula}, with the bias {bias}{plan.words(obs)}"
    title += f"\n{len(survey.values)} sites with {'presence' if survey.is_binary else 'counts'}"
    title += ", of unknown area, so intensities are for one site" if site_area is None else ""
    dims = {"beta": {"term": design.terms}, "bias_beta": {"bias_term": bias_design.terms}}
    resolved = {"surveys": survey.table, "family": "binary" if survey.is_binary else "poisson"}
    further = (WithoutSiteArea,) if site_area is None else ()
    hooks = lgcp_family(plan, own_field, resolved=resolved, further_results=further)
    periods = as_domain(obs.domain).periods
    length = float(periods.lengths.mean()) if periods else 1.0
    function = partial(_integrated, survey=survey, length=length)
    return Model(parts, function, obs, title, in_words(parts), dims, hooks)
