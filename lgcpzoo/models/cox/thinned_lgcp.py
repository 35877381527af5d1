"""The thinned log-Gaussian Cox process (Flagg and Hoegh, 2020; Yuan et al., 2017).

log intensity(s) = z(s)' beta + u(s),    u a zero-mean Matérn field,

and a point at s is detected from transect k with probability g(d_k(s)), so the detections
have the intensity  intensity(s) * sum_k g(d_k(s)).
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from lgcpzoo.blocks.detection import (
    BoundDetection,
    Detection,
    bind_detection,
    detection_covariates,
    detection_prior_names,
)
from lgcpzoo.blocks.fields.choice import check_smoothness
from lgcpzoo.blocks.formulas.design import Design, used_covariates
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.likelihoods.poisson import observe
from lgcpzoo.blocks.priors.arguments import check_priors
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.sampling import draw_if_any
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.covariates import as_mapping
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.surveys.survey import Survey
from lgcpzoo.domains.domain import Domain
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.observations.timed_pattern import with_edges
from lgcpzoo.domains.spacetime import SpaceTime, time_names
from lgcpzoo.errors import InputError, instance
from lgcpzoo.jax_types import Array
from lgcpzoo.models.base.family import Family
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.base.recipes import zoo_model
from lgcpzoo.models.common.default_domain import AdaptiveDomain, FieldDefaults
from lgcpzoo.models.common.field import draw_field, field_names, field_parts
from lgcpzoo.models.common.parts import domain_for, in_periods, nugget_names, nugget_priors, trend
from lgcpzoo.models.cox.groups import Groups


def _thinned_lgcp(
    obs: Observation,
    beta: Regression,
    detection: BoundDetection | Groups | None = None,
    nugget: Prior = None,
    *,
    nu: float,
    **field: Prior,
) -> None:
    log_intensity = beta()
    if field:
        log_intensity += draw_field(obs, nu, field)
    if isinstance(detection, Groups):
        log_detection: Array | None = detection(obs.weights, log_intensity)
    else:
        log_detection = detection() if detection else None
    nugget = draw_if_any("nugget", nugget)
    observe("points", obs, log_intensity, log_detection=log_detection, nugget=nugget)


@zoo_model
def thinned_lgcp(
    pattern: PointPattern,
    formula: str = "~ 1",
    covariates: Mapping[str, object] | None = None,
    *,
    survey: Survey | Sequence[Survey | None],
    detection: Detection | None = None,
    field: bool = True,
    distance: str | None = None,
    transect: str | None = None,
    domain: Domain | SpaceTime | None = None,
    nu: float = 1,
    priors: Mapping[str, Prior] | None = None,
    step: float | None = None,
    nugget: bool = False,
    panels: Sequence[float] | None = None,
    size: str | None = None,
) -> Model:
    """An LGCP that was searched only in part, or in which points were missed.

    Its variables are those of `lgcp` and those of the detection function.

    Args:
        pattern: The detections, in the window of the whole study area.
        formula, covariates, domain, nu, step, nugget: As for `lgcp`.
        survey: What was searched. On a SpaceTime its transects may be dated, or it may be a list
            with a Survey or None for each period.
        detection: One of `lz.detection`. Without it, all points in the searched area were seen.
        field: False leaves out the field, for a thinned Poisson process.
        distance: The mark that holds each point's distance from its transect. Without it,
            distances are measured from the coordinates.
        transect: The mark that names each point's transect, by the survey's `ids`.
        priors: As for `lgcp`, and for the detection function's variables.
        panels: The quadrature across each transect; see `Observation`.
        size: The mark that holds the number of individuals in each detected group. The intensity
            is then of groups, `fit.abundance` counts individuals too, and the detection's formula
            may use the mark. It adds the variables `mean_size`, `size_excess` and `size_shape`.
    """
    instance("pattern", pattern, PointPattern)
    typical: Any = survey
    if isinstance(domain, SpaceTime):
        domain = with_edges(domain, pattern, survey)
        typical = next(filter(None, survey), None) if isinstance(survey, list | tuple) else survey
    instance("survey", typical, Survey)
    check_smoothness(nu)
    used = used_covariates(formula, covariates, domain)
    if detection is not None:
        if not isinstance(detection, Detection):
            raise InputError(
                "detection must be one such as lz.detection.HalfNormal() or Known(0.8)."
            )
        known = dict.fromkeys([*typical.covariates, *time_names(domain)]) | as_mapping(covariates)
        known |= {} if size is None else {size: None}
        needed = detection_covariates(detection, known)
        used |= {name: covariate for name, covariate in needed.items() if covariate is not None}
    nuggets, defaults = nugget_names(nugget), None
    if field:
        defaults = FieldDefaults.of(pattern, domain, nu, priors, survey=typical, nugget=nugget)
        domain = defaults.domain
    obs = Observation(
        pattern,
        domain_for(domain, pattern.window, formula),
        used,
        step=step,
        survey=survey,
        distance=distance,
        transect=transect,
        panels=panels,
        size=size,
    )
    design = Design(formula, obs)

    names = design.prior_names("beta") + field_names(obs.domain) * bool(field) + nuggets
    if size is not None:
        names += Groups.prior_names(obs, detection)
    else:
        names += detection_prior_names(detection, obs)
    given = check_priors(priors, names)
    parts: dict[str, Any] = {"beta": trend(design, obs, given)}
    dims = {"beta": {"term": design.terms}}
    title = f"Thinned Poisson process {formula}{in_periods(obs)}"
    if defaults is not None:
        parts |= field_parts(obs.domain, defaults.shortest, given)
        title = f"Thinned log-Gaussian Cox process {formula}, nu = {nu:g}, on {obs.domain}"
    if size is not None:
        parts["detection"] = Groups.build(obs, detection, given)
    elif detection is not None:
        parts["detection"] = bind_detection(detection, obs, given)
    if "detection" in parts:
        dims |= parts["detection"].dims
    parts |= nugget_priors(nuggets, obs, given)
    title += f"\n{typical}, detection {detection or 'certain'}"
    family = AdaptiveDomain(choice=defaults.choice) if defaults else Family()
    return Model(parts, partial(_thinned_lgcp, nu=nu), obs, title, in_words(parts), dims, family)
