"""The log-Gaussian Cox process, and the Poisson process that it is without its field.

log intensity(s) = z(s)' beta + u(s),    u a zero-mean Matérn field.
"""

from collections.abc import Mapping
from typing import Any, Unpack

from lgcpzoo.blocks.formulas.design import Design
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.likelihoods.poisson import observe
from lgcpzoo.blocks.priors.arguments import check_priors
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.studies import Patterns
from lgcpzoo.domains.domain import Domain
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.common.field import Field, FieldOptions, FieldPlan, with_field, without_field
from lgcpzoo.models.common.pairs import lgcp_family
from lgcpzoo.models.common.parts import trend
from lgcpzoo.models.common.study import Study
from lgcpzoo.models.cox.at_risk import model_at_risk
from lgcpzoo.models.cox.clustering import PoissonFamily


def _lgcp(obs: Observation, beta: Regression, field: Field) -> None:
    log_intensity = beta() + field(obs)[0]
    observe("points", obs, log_intensity, nugget=field.nugget())


@with_field()
def lgcp(
    pattern: Patterns,
    formula: str = "~ 1",
    covariates: Any = None,
    *,
    data: Any = None,
    by: str | None = None,
    random_level: bool = True,
    population: Any = None,
    priors: Mapping[str, Prior] | None = None,
    integration: str = "pixels",
    step: float | None = None,
    **options: Unpack[FieldOptions],
) -> Model:
    """A Poisson process whose log intensity is linear in covariates, plus a Matérn field.

    Its variables are `beta`, with the dimension `term`, and the field's `range` and `sigma`. A
    SpaceTime adds `rho` or `sigma_step`; and its lasting field, `range_lasting` and
    `sigma_lasting`.

    Args:
        pattern: The points and their window; or replicates, as a list or a mapping by their names.
        formula: The terms, such as "~ soil + s(elev)". It may use the coordinates x and y; and
            s(), re() and svc() for a smooth, a random effect and a varying coefficient.
        covariates: Maps each name to a Raster, a DataArray, a GeoDataFrame of polygons or a
            function of x and y. For replicates each may be a list or a mapping with one for each
            pattern.
        data: For replicates, a table with a row for each, whose columns the formula may use. Its
            column `pattern`, or else its index, names the patterns of a mapping.
        by: The column of `data` whose groups each have their own `range` and `sigma`. Their
            ratios are `range_contrast` and `sigma_contrast`.
        random_level: Whether replicates get the term re(pattern), with `sigma_re_pattern`. Without
            it, the intervals of the columns of `data` are usually far too narrow.
        population: Who is at risk: a raster of the people in each pixel; a GeoDataFrame whose only
            numeric column has those in each polygon, or `(polygons, "column")`; or a function of
            x and y with those for each unit of area. On a SpaceTime it may change as a covariate
            does. The formula and the field are then of the log risk; see `fit.relative_risk`.
        priors: Maps a variable's name, or "beta[elev]" for one term, to a NumPyro distribution in
            the user's units, or to a fixed value.
        integration: "pixels", "cells" or "vertices"; see `Observation`.
        step: The longest side of a piece of the quadrature; see `Observation`.
    """
    study = Study.of(pattern, formula, covariates, data, by, random_level)
    if population is not None:
        return model_at_risk(study, population, priors, options, integration=integration, step=step)
    used, formula = study.used(study.formula, options["domain"]), study.formula
    meshes, clumps = integration == "pixels", integration != "vertices"
    plan = FieldPlan.of(study.evidence(), options, priors, meshes=meshes, clumps=clumps)
    obs = study.observe(
        plan.domain,
        used,
        integration=integration,
        step=study.step(plan.domain, step),
        whole_pixels=plan.whole_pixels,
    )
    design, field = Design(formula, obs), plan.field(obs)
    given = check_priors(priors, design.prior_names("beta") + field.names)
    parts = {"beta": trend(design, obs, given), "field": field.given(given)}
    title = f"Log-Gaussian Cox process {formula}{plan.words(obs)}"
    dims, family = {"beta": {"term": design.terms}} | field.dims, lgcp_family(plan, field)
    return Model(parts, _lgcp, obs, title, in_words(parts), dims, study.family(family))


def _poisson(obs: Observation, beta: Regression) -> None:
    observe("points", obs, beta())


@without_field("Its points are independent. For a field or for clumps, use lgcp.")
def poisson(
    pattern: Patterns,
    formula: str = "~ 1",
    covariates: Any = None,
    *,
    data: Any = None,
    random_level: bool = True,
    population: Any = None,
    priors: Mapping[str, Prior] | None = None,
    step: float | None = None,
    domain: Domain | None = None,
) -> Model:
    """A Poisson process whose log intensity is linear in covariates.

    Its variable is `beta`, with the dimension `term`. If the points cluster more than the
    covariates explain, its intervals are too narrow. The fit then says by how much: use `lgcp`.

    Args:
        pattern, covariates, data, random_level, population: As for `lgcp`.
        formula: The terms, such as "~ elev + I(elev**2)". It may use the coordinates x and y.
        priors: Maps "beta", or "beta[elev]" for one term, to a NumPyro distribution in the
            user's units, or to a fixed value.
        step: The longest side of a piece of the quadrature; see `Observation`.
        domain: The Grid or Mesh for a term `svc(...)`, if the formula has one. A SpaceTime,
            whose `space` may be None, makes the intensity a rate that can change with time.
    """
    study = Study.of(pattern, formula, covariates, data, None, random_level)
    if population is not None:
        return model_at_risk(study, population, priors, {"domain": domain}, field=False, step=step)
    formula = study.formula
    plan = FieldPlan.of(study.evidence(), {"domain": domain}, None, field=False, formulas=[formula])
    obs = study.observe(plan.domain, step=study.step(plan.domain, step))
    design = Design(formula, obs)
    parts = {"beta": trend(design, obs, check_priors(priors, design.prior_names("beta")))}
    title, dims = f"Poisson process {formula}{plan.words(obs)}", {"beta": {"term": design.terms}}
    family = study.family(PoissonFamily(choice=plan.choice, design=design))
    return Model(parts, _poisson, obs, title, in_words(parts), dims, family)
