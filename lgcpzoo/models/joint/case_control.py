"""Cases and controls as two Cox processes, given where they all live (Diggle and Rowlingson, 1994).

The population's own intensity is common to both and cancels, which leaves

    logit P(the person at s is a case) = z(s)' beta + u(s),    u a zero-mean Matérn field.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.fields.choice import check_smoothness
from lgcpzoo.blocks.formulas.design import Design, needs_domain, used_covariates
from lgcpzoo.blocks.likelihoods.likelihood import observe_rows
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.covariates import as_mapping
from lgcpzoo.data.pattern import PointPattern, unchecked_pattern, with_mark
from lgcpzoo.domains.domain import Domain
from lgcpzoo.domains.observations.locations import Locations
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.spacetime import (
    SpaceTime,
    dated,
    periods_of,
    space_of,
    spanning,
    times_of,
    with_space,
)
from lgcpzoo.errors import InputError, instance
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.base.recipes import zoo_model
from lgcpzoo.models.common.default_domain import DomainChoice
from lgcpzoo.models.common.parts import in_periods
from lgcpzoo.models.joint.responses import Binary
from lgcpzoo.models.joint.risk import RiskFamily, log_risk, risk_parts, risk_resolution


def _case_control(people: Locations, *, is_case: Floats, offset: Any, **parts: Any) -> None:
    logits = log_risk(people, **parts) + offset
    observe_rows("case", people, Binary(logits), is_case)


def _in_time(
    cases: PointPattern, controls: PointPattern, domain: SpaceTime
) -> tuple[PointPattern, PointPattern, SpaceTime, Any]:
    """Both patterns with their times read, the domain with fixed edges, and the rows' offset.

    Controls without times stand for the population in every period. A period's odds then grow with
    its length.
    """
    are_dated = domain.time in controls.marks
    groups = [cases, controls] if are_dated else [cases]
    times = [times_of(domain, group) for group in groups]
    domain = spanning(domain, times[0].append(times[1:]))
    groups = [
        with_mark(group, domain.time, read) for group, read in zip(groups, times, strict=True)
    ]
    _, cases, found = dated(domain, groups[0])
    if are_dated:
        return cases, dated(domain, groups[1])[1], domain, 0.0
    periods = periods_of(domain)
    numbers, rows = np.divmod(np.arange(len(periods) * len(controls)), len(controls))
    repeated = with_mark(controls[rows], domain.time, periods.middles[numbers])
    offsets = np.log(periods.lengths / periods.lengths.mean())
    return cases, repeated, domain, offsets[np.append(found, numbers)]


@dataclass(frozen=True, eq=False, kw_only=True)
class _Family(RiskFamily):
    controls: PointPattern

    def map_nodes(self, obs: Locations) -> tuple[Observation, Floats]:
        nodes = Observation(self.controls, obs.domain, layout_of(obs).sources)
        return nodes, nodes.counts


@zoo_model
def case_control(
    cases: PointPattern,
    controls: PointPattern,
    formula: str = "~ 1",
    covariates: Mapping[str, object] | None = None,
    *,
    field: bool = True,
    domain: Domain | SpaceTime | None = None,
    nu: float = 1,
    priors: Mapping[str, Prior] | None = None,
) -> Model:
    """The risk of a disease, from where its cases and a sample of controls live.

    Its variables are `beta`, whose entries are log odds ratios, and the field's `range` and
    `sigma`. `fit.relative_risk()` maps the risk. The rows are the cases and then the controls.

    Args:
        cases, controls: Two patterns in one window.
        formula: The terms. It may use the covariates, and any mark that both patterns have.
        covariates, nu, priors: As for `lgcp`.
        field: False leaves out the field, for a logistic regression.
        domain: The Grid or Mesh where the field lives. `lz.fit` changes the default one if it
            falls short. On a SpaceTime, controls without times are used again in every period.
    """
    for name, pattern in (("cases", cases), ("controls", controls)):
        instance(name, pattern, PointPattern)
        if not len(pattern):
            raise InputError(f"There are no {name}.")
    if (window := cases.window) != controls.window:
        raise InputError(f"Cases and controls need one window, not {window} and {controls.window}.")
    check_smoothness(nu)
    offset, spacing = 0.0, math.sqrt(window.area / (len(cases) + len(controls)))
    size = f"{len(cases)} cases and {len(controls)} controls"
    if isinstance(domain, SpaceTime):
        cases, controls, domain, offset = _in_time(cases, controls, domain)
    marks = pd.concat([cases.marks, controls.marks], join="inner")
    used = used_covariates(formula, dict(marks.items()) | as_mapping(covariates), domain)
    if isinstance(domain, SpaceTime):
        used[domain.time] = marks[domain.time]
    homes = unchecked_pattern(np.concatenate([cases.xy, controls.xy]), window)
    choice = DomainChoice(window, nu in (1, 2))
    if space_of(domain) is None and (field or needs_domain(formula)):
        domain = with_space(domain, choice(*risk_resolution(window, spacing, domain)))
    people = Locations(homes, domain, used)
    design = Design(formula, people)
    parts = risk_parts(design, priors, math.log(len(cases) / len(controls)), field)
    is_case = np.repeat([1.0, 0.0], [len(cases), len(controls)])
    title = f"Case-control model {formula}, of {size}"
    title += f", nu = {nu:g}, on {domain}" if field else in_periods(people)
    family = _Family(choice=choice, nu=nu, cases=cases, controls=controls)
    function, dims = (
        partial(_case_control, is_case=is_case, offset=offset, nu=nu),
        {"beta": {"term": design.terms}},
    )
    return Model(parts, function, people, title, in_words(parts), dims, family)
