"""The thinned log-Gaussian Cox process (Flagg and Hoegh, 2020; Yuan et al., 2017).

log intensity(s) = z(s)' beta + u(s),    u a zero-mean Matérn field,

and a point at s is detected from transect k with probability g(d_k(s)), so the detections
have the intensity  intensity(s) * sum_k g(d_k(s)).
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

from lgcpzoo.blocks.detection import (
    BoundDetection,
    Detection,
    Known,
    bind_detection,
    detection_covariates,
    detection_prior_names,
)
from lgcpzoo.blocks.formulas.design import Design
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.likelihoods.poisson import observe
from lgcpzoo.blocks.priors.arguments import check_priors
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.studies import Patterns
from lgcpzoo.data.surveys.survey import Survey, survey_in
from lgcpzoo.domains.domain import as_domain
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.errors import InputError, instance
from lgcpzoo.jax_types import Array
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.common.field import Field, FieldOptions, FieldPlan, with_field
from lgcpzoo.models.common.pairs import lgcp_family
from lgcpzoo.models.common.parts import trend
from lgcpzoo.models.common.study import Replicated, Study
from lgcpzoo.models.cox.groups import GroupResults, Groups


def _thinned_lgcp(
    obs: Observation,
    beta: Regression,
    field: Field,
    detection: BoundDetection | Groups | None = None,
) -> None:
    log_intensity = beta() + field(obs)[0]
    if isinstance(detection, Groups):
        log_detection: Array | None = detection(obs.weights, log_intensity)
    else:
        log_detection = detection() if detection else None
    observe("points", obs, log_intensity, log_detection=log_detection, nugget=field.nugget())


def _require_alike(surveys: list[Any], size: str | None) -> None:
    """Refuse the surveys of replicates if one detection function cannot serve them all."""
    for survey in surveys:
        instance("The survey of each pattern", survey, Survey)
    if len({(survey.kind, survey.limits) for survey in surveys}) > 1:
        raise InputError("The surveys of replicates must be of one kind, with the same widths.")
    if size is not None:
        raise InputError(
            "`size` is for one pattern. Join the surveys in a window of several parts."
        )


@with_field()
def thinned_lgcp(
    pattern: Patterns,
    formula: str = "~ 1",
    covariates: Any = None,
    *,
    survey: Survey | Sequence[Survey | None] | Mapping[Any, Survey],
    detection: Detection | None = None,
    field: bool = True,
    distance: str | None = None,
    transect: str | None = None,
    data: Any = None,
    by: str | None = None,
    random_level: bool = True,
    priors: Mapping[str, Prior] | None = None,
    step: float | None = None,
    size: str | None = None,
    _panels: Sequence[float] | None = None,
    **options: Unpack[FieldOptions],
) -> Model:
    """An LGCP that was searched only in part, or in which points were missed.

    Its variables are those of `lgcp` and those of the detection function.

    Args:
        pattern: The detections, in the window of the whole study area; or replicates.
        formula, covariates, data, by, random_level, step: As for `lgcp`.
        survey: What was searched. On a SpaceTime its transects may be dated, or it may be a list
            with a Survey or None for each period. Replicates may each have their own.
        detection: One of `lz.detection`. Without it, all points in the searched area were seen.
            Its formula may use the covariates, those of the survey, and the points' marks.
        field: False leaves out the field, for a thinned Poisson process.
        distance: The mark that holds each point's distance from its transect. Without it,
            distances are measured from the coordinates.
        transect: The mark that names each point's transect, by the survey's `ids`.
        priors: As for `lgcp`, and for the detection function's variables.
        size: The mark that holds the number of individuals in each detected group. The intensity
            is then of groups, `fit.abundance` counts individuals too, and the detection's formula
            may use the mark. It adds the variables `mean_size`, `size_excess` and `size_shape`.
    """
    if detection is not None and not isinstance(detection, Detection):
        raise InputError("detection must be one such as lz.detection.HalfNormal() or Known(0.8).")
    terms = [getattr(detection, "formula", "~ 1")]
    study = Study.of(pattern, formula, covariates, data, by, random_level, terms)
    pairs = zip(study.patterns, study.each("survey", survey), strict=True)
    surveys = [survey_in(own.window, searched) for own, searched in pairs]
    largest = max(range(len(surveys)), key=lambda k: len(study.patterns[k]))
    formula, points, searched = study.formula, study.patterns[largest], surveys[largest]
    is_list = isinstance(searched, list | tuple)
    typical: Any = next(filter(None, searched), None) if is_list else searched
    instance("survey", typical, Survey)
    if isinstance(study, Replicated):
        _require_alike(surveys, size)
    options["domain"] = domain = as_domain(options["domain"]).spanning(points, survey=searched)
    used = study.used(formula, domain)
    marks = [] if isinstance(detection, Known) else map(str, points.marks.columns)
    known = dict.fromkeys([*typical.covariates, *domain.time_names(), *marks, *study.columns])
    for own, maps in zip(used, study.covariates, strict=True):
        needed = detection_covariates(detection, known | maps | ({size: None} if size else {}))
        own |= {name: covariate for name, covariate in needed.items() if covariate is not None}
    evidence = replace(study.evidence(survey=typical), pattern=points, groups=())
    plan = FieldPlan.of(evidence, options, priors, field=field, formulas=[formula])
    obs = study.observe(
        plan.domain,
        used,
        step=study.step(plan.domain, step),
        survey=surveys if isinstance(study, Replicated) else searched,
        distance=distance,
        transect=transect,
        panels=_panels,
        size=size,
    )
    design, own_field = Design(formula, obs), plan.field(obs)

    names = design.prior_names("beta") + own_field.names
    if size is not None:
        names += Groups.prior_names(obs, detection)
    else:
        names += detection_prior_names(detection, obs)
    given = check_priors(priors, names)
    parts: dict[str, Any] = {"beta": trend(design, obs, given), "field": own_field.given(given)}
    dims = {"beta": {"term": design.terms}} | own_field.dims
    if size is not None:
        parts["detection"] = Groups.build(obs, detection, given)
    elif detection is not None:
        parts["detection"] = bind_detection(detection, obs, given)
    if "detection" in parts:
        dims |= parts["detection"].dims
    title = f"Thinned {'log-Gaussian Cox' if field else 'Poisson'} process {formula}"
    title += f"{plan.words(obs)}\n{typical}, detection {detection or 'certain'}"
    family = study.family(lgcp_family(plan, own_field, further_results=(GroupResults,)))
    return Model(parts, _thinned_lgcp, obs, title, in_words(parts), dims, family)
