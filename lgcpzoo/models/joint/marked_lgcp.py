"""An LGCP whose marks share its field (Ho and Stoyan, 2008; Diggle, Menezes and Su, 2010).

    log intensity(s) = z(s)' beta + u(s),
    link(mean of the mark at s) = w(s)' mark_beta + loading u(s) + v(s),

where u and the optional v are independent zero-mean Matérn fields.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpyro.distributions as dist

from lgcpzoo.blocks.fields.choice import check_smoothness
from lgcpzoo.blocks.formulas.design import Design, used_covariates
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.latent import matern_field
from lgcpzoo.blocks.likelihoods.likelihood import observe_rows
from lgcpzoo.blocks.likelihoods.poisson import observe
from lgcpzoo.blocks.priors.arguments import check_priors, require_scalar
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.penalised import PCRange, PCSigma
from lgcpzoo.blocks.priors.sampling import draw, draw_if_any
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.covariates import as_mapping
from lgcpzoo.data.pattern import PointPattern, named_mark
from lgcpzoo.domains.domain import Domain
from lgcpzoo.domains.observations.locations import Locations
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.errors import instance
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.base.recipes import zoo_model
from lgcpzoo.models.common import parts as common
from lgcpzoo.models.common.default_domain import AdaptiveDomain, FieldDefaults
from lgcpzoo.models.joint.responses import MarkLaw


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _AtPoints:
    """A regression that stays at the points when the model is moved to other nodes."""

    regression: Regression

    def priors_by_name(self) -> dict[str, Prior]:
        return self.regression.priors_by_name()

    def with_priors(self, priors: Mapping[str, Prior]) -> "_AtPoints":
        return replace(self, regression=self.regression.with_priors(priors))

    def describe(self) -> dict[str, str]:
        return self.regression.describe()


def _marked_lgcp(
    obs: Observation, *, points: Locations, marks: MarkLaw, nu: float, **parts: Any
) -> None:
    linear = parts["beta"]()
    range_, sigma = draw("range", parts["range"]), draw("sigma", parts["sigma"])
    u, at_points = matern_field("field", [obs, points], range=range_, sigma=sigma, nu=nu)
    observe("points", obs, linear + u, nugget=draw_if_any("nugget", parts.get("nugget")))

    eta = parts["mark_beta"].regression() + draw("loading", parts["loading"]) * at_points
    if "mark_range" in parts:
        range_, sigma = (draw(name, parts[name]) for name in ("mark_range", "mark_sigma"))
        eta += matern_field("mark_field", points, range=range_, sigma=sigma, nu=nu)
    others = {name: draw(name, parts[name]) for name in marks.priors}
    observe_rows("marks", points, marks.law(eta, **others), marks.values)


@zoo_model
def marked_lgcp(
    pattern: PointPattern,
    mark: str,
    formula: str = "~ 1",
    covariates: Mapping[str, object] | None = None,
    *,
    mark_formula: str = "~ 1",
    family: str = "normal",
    mark_field: bool = False,
    domain: Domain | None = None,
    nu: float = 1,
    priors: Mapping[str, Prior] | None = None,
    step: float | None = None,
    nugget: bool = False,
) -> Model:
    """An LGCP whose points have a mark that follows their field, as under preferential sampling.

    Its variables are those of `lgcp`; the mark's `mark_beta`; `loading`, the change in the mark's
    predictor for each unit of the field; and `mark_sd`, or for a gamma mark `mark_shape`.

    Args:
        mark: The name of the mark.
        mark_formula: The terms of the mark. It may use the covariates and the other marks.
        family: "normal"; "lognormal"; "gamma", with a log link; or "binary", with a logit link, for
            zeros and ones or two labels, of which the second counts as 1.
        mark_field: True gives the mark a second field, with `mark_range` and `mark_sigma`, for the
            variation over space that the points do not follow.
        pattern, formula, covariates, domain, nu, priors, step, nugget: As for `lgcp`.
    """
    instance("pattern", pattern, PointPattern)
    check_smoothness(nu)
    marks = MarkLaw.of(family, mark, named_mark(pattern, "mark", mark))
    others = dict(pattern.marks.drop(columns=mark).items())
    for_marks = used_covariates(mark_formula, others | as_mapping(covariates))
    used = used_covariates(formula, covariates)
    used |= {name: value for name, value in as_mapping(covariates).items() if name in for_marks}
    nuggets = common.nugget_names(nugget)
    defaults = FieldDefaults.of(pattern, domain, nu, priors, nugget=nugget)
    obs = Observation(pattern, defaults.domain, used, step=step, whole_pixels=nugget)
    points = Locations(pattern, obs.domain, for_marks)
    design, mark_design = Design(formula, obs), Design(mark_formula, points)

    scales = dict(marks.priors)
    if mark_field:
        scales["mark_range"] = PCRange(defaults.shortest, 0.05)
        scales["mark_sigma"] = PCSigma(2 * marks.scale, 0.05)
    names = [*design.prior_names("beta"), *mark_design.prior_names("mark_beta")]
    given = check_priors(priors, [*names, "range", "sigma", "loading", *scales, *nuggets])
    sd = common.PRIOR_SD * marks.scale
    parts = {
        "beta": common.trend(design, obs, given),
        **common.field_priors(defaults.shortest, given),
        **common.nugget_priors(nuggets, obs, given),
        "mark_beta": _AtPoints(Regression.build("mark_beta", mark_design, given, marks.level, sd)),
        "loading": require_scalar("loading", given.get("loading", dist.Normal(0, 2 * marks.scale))),
        **common.positive_priors(scales, given),
    }
    title = f"Marked log-Gaussian Cox process {formula}, nu = {nu:g}, on {obs.domain}"
    title += f"\nThe {family} mark {mark} {mark_formula}"
    dims = {"beta": {"term": design.terms}, "mark_beta": {"mark_term": mark_design.terms}}
    function = partial(_marked_lgcp, points=points, marks=marks, nu=nu)
    adaptive = AdaptiveDomain(choice=defaults.choice)
    return Model(parts, function, obs, title, in_words(parts), dims, adaptive)
