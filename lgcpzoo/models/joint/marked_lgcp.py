"""An LGCP whose marks share its field (Ho and Stoyan, 2008; Diggle, Menezes and Su, 2010).

    log intensity(s) = z(s)' beta + u(s),
    link(mean of the mark at s) = w(s)' mark_beta + loading u(s) + v(s),

where u and the optional v are independent zero-mean Matérn fields.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Unpack

import jax
import numpy as np
import numpyro.distributions as dist

from lgcpzoo.blocks.formulas.design import Design, formula_variables
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.likelihoods.likelihood import observe_rows
from lgcpzoo.blocks.likelihoods.poisson import observe
from lgcpzoo.blocks.priors.arguments import check_priors, require_scalar
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.sampling import draw
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.pattern import named_mark
from lgcpzoo.data.studies import Patterns
from lgcpzoo.domains.observations.locations import Locations
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.observations.replicates import plots_of
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.common import parts as common
from lgcpzoo.models.common.field import FieldOptions, FieldPlan, with_field
from lgcpzoo.models.common.pairs import lgcp_family
from lgcpzoo.models.common.study import Study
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


def _marked_lgcp(obs: Observation, *, points: Observation, marks: MarkLaw, **parts: Any) -> None:
    linear = parts["beta"]()
    u, at_points = parts["field"](obs, points)
    observe("points", obs, linear + u, nugget=parts["field"].nugget())

    eta = parts["mark_beta"].regression() + draw("loading", parts["loading"]) * at_points
    eta += parts["mark_field"](points)[0]
    others = {name: draw(name, parts[name]) for name in marks.priors}
    observe_rows("marks", points, marks.law(eta, **others), marks.values)


@with_field()
def marked_lgcp(
    pattern: Patterns,
    mark: str,
    formula: str = "~ 1",
    covariates: Any = None,
    *,
    mark_formula: str = "~ 1",
    family: str = "normal",
    mark_field: bool = False,
    data: Any = None,
    by: str | None = None,
    random_level: bool = True,
    priors: Mapping[str, Prior] | None = None,
    step: float | None = None,
    **options: Unpack[FieldOptions],
) -> Model:
    """An LGCP whose points have a mark that follows their field, as under preferential sampling.

    Its variables are those of `lgcp`; the mark's `mark_beta`; `loading`, the change in the mark's
    predictor for each unit of the field; and `mark_sd`, or for a gamma or a negative binomial
    mark `mark_shape`.

    Args:
        mark: The name of the mark.
        mark_formula: The terms of the mark. It may use the covariates and the other marks.
        family: "normal"; "lognormal"; "gamma", or for counts "poisson" or "negative_binomial",
            each with a log link; or "binary", with a logit link, for zeros and ones or two labels,
            of which the second counts as 1. The printed model names it, and a pandas Categorical
            chooses it.
        mark_field: True gives the mark a second field, with `mark_range` and `mark_sigma`, for the
            variation over space that the points do not follow. On a SpaceTime it evolves too, with
            `mark_rho` or `mark_sigma_step`.
        random_level: As for `lgcp`. The marks of each pattern get a level too.
        pattern, formula, covariates, data, by, priors, step: As for `lgcp`.
    """
    study = Study.of(pattern, formula, covariates, data, by, random_level, [mark_formula])
    formula, domain = study.formula, options["domain"]
    mark_formula = study.levelled(mark_formula, random_level and len(study.names) > 1)
    named_mark(study.points, "mark", mark)
    others = [name for name in study.points.marks if name not in (mark, *study.columns)]
    for_marks = study.used(mark_formula, domain, others)
    used = [own | more for own, more in zip(study.used(formula, domain), for_marks, strict=True)]
    plan = FieldPlan.of(study.evidence(), options, priors)
    step = study.step(plan.domain, step)
    obs = study.observe(plan.domain, used, step=step, whole_pixels=plan.whole_pixels)
    if not plots_of(obs):  # without any points that lie outside the periods
        study = replace(study, patterns=[obs.pattern])
    table = study.points.marks
    marks = MarkLaw.of(family, mark, table[mark])
    names = [name for name in formula_variables(mark_formula) if name in others]
    ends = pairwise(np.cumsum([0, *map(len, study.patterns)]))
    columns = [
        {name: table[name].iloc[slice(*rows)].reset_index(drop=True) for name in names} | maps
        for rows, maps in zip(ends, for_marks, strict=True)
    ]
    points = study.observe(obs.domain, columns, Locations)
    design, mark_design = Design(formula, obs), Design(mark_formula, points)

    field = plan.field(obs)
    second = plan.further_field(mark_field, prefix="mark_", scale=marks.scale)
    names = [*design.prior_names("beta"), *mark_design.prior_names("mark_beta"), *field.names]
    given = check_priors(priors, [*names, "loading", *marks.priors, *second.names])
    sd = common.PRIOR_SD * marks.scale
    parts = {
        "beta": common.trend(design, obs, given),
        "field": field.given(given),
        "mark_beta": _AtPoints(Regression.build("mark_beta", mark_design, given, marks.level, sd)),
        "loading": require_scalar("loading", given.get("loading", dist.Normal(0, 2 * marks.scale))),
        **common.positive_priors(marks.priors, given),
        "mark_field": second.given(given),
    }
    title = f"Marked log-Gaussian Cox process {formula}{plan.words(obs)}"
    title += f"\nThe {family} mark {mark} {mark_formula}{marks.coding}"
    dims = {"beta": {"term": design.terms}, "mark_beta": {"mark_term": mark_design.terms}}
    dims |= field.dims
    function = partial(_marked_lgcp, points=points, marks=marks)
    hooks = study.family(lgcp_family(plan, field))
    return Model(parts, function, obs, title, in_words(parts), dims, hooks)
