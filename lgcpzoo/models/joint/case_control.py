"""Cases and controls as two Cox processes, given where they all live (Diggle and Rowlingson, 1994).

The population's own intensity is common to both and cancels, which leaves

    logit P(the person at s is a case) = z(s)' beta + u(s),    u a zero-mean Matérn field.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack, cast

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.blocks.formulas.design import Design, formula_variables, used_covariates
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.likelihoods.likelihood import observe_rows
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.covariates import as_mapping
from lgcpzoo.data.pattern import PointPattern, unchecked_pattern, with_mark
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.domains.domain import as_domain
from lgcpzoo.domains.observations.locations import Locations
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.spacetime import SpaceTime, dated, times_of
from lgcpzoo.errors import InputError, instance
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.common.default_domain import Evidence
from lgcpzoo.models.common.field import Field, FieldOptions, FieldPlan, with_field
from lgcpzoo.models.common.risk import RiskFamily, RiskResults, risk_parts
from lgcpzoo.models.joint.responses import Binary, SharedStatus
from lgcpzoo.models.joint.shared_marks import shared_marks


def _case_control(
    people: Locations, beta: Regression, field: Field, *, is_case: Floats, offset: Any
) -> None:
    logits, nugget = beta() + field(people)[0] + offset, field.nugget()
    law = (
        Binary(logits)
        if nugget is None
        else SharedStatus(logits, nugget, *_neighbours(people, is_case))
    )
    observe_rows("case", people, law, is_case)


def _neighbours(people: Locations, is_case: Floats) -> tuple[Ints, Ints]:
    """The `order` and `ranks` of `SharedStatus`, for those in one small square in one period."""
    xy, window = people.pattern.xy, people.window
    squares = Tiling.squares(window.bounds, window.scale / 64)
    groups = squares.locate(xy) + squares.size * layout_of(people).node_periods
    # Within a square the order is at random, and the same however the rows were listed.
    shuffled = np.lexsort([is_case, *xy.T])[np.random.default_rng(0).permutation(len(xy))]
    order = shuffled[np.argsort(groups[shuffled], kind="stable")]
    return order, np.arange(len(order)) - np.searchsorted(groups[order], groups[order])


def _in_time(
    cases: PointPattern, controls: PointPattern, domain: SpaceTime, reused: bool
) -> tuple[PointPattern, PointPattern, SpaceTime, Any]:
    """Both patterns with their times read, the domain with fixed edges, and the rows' offset.

    Controls without times are dealt out among the periods, so that each counts once. Neighbours
    go to different periods. A period's odds then grow with its length. Saved fits may have `reused`
    every control in every period.
    """
    are_dated = domain.time in controls.marks
    groups = [cases, controls] if are_dated else [cases]
    domain = domain.spanning(*groups)
    groups = [with_mark(group, domain.time, times_of(domain, group)) for group in groups]
    _, cases, found = dated(domain, groups[0])
    if are_dated:
        return cases, dated(domain, groups[1])[1], domain, 0.0
    periods = domain.periods
    numbers, rows = np.divmod(np.arange(len(periods) * len(controls)), len(controls))
    if not reused:
        watched = np.setdiff1d(np.arange(len(periods)), periods.unwatched)
        if len(controls) < len(watched):
            raise InputError(
                "There are fewer controls than periods. Give them times, or use longer periods."
            )
        rows = np.lexsort(controls.xy.T)
        rows = rows[KDTree(controls.xy[rows], leafsize=1).indices]
        numbers = watched[np.argsort(rows) % len(watched)]
        rows = np.arange(len(rows))
    repeated = with_mark(controls[rows], domain.time, periods.middles[numbers])
    offsets = np.log(periods.lengths / periods.lengths.mean())
    return cases, repeated, domain, offsets[np.append(found, numbers)]


@dataclass(frozen=True, eq=False, kw_only=True)
class _Family(RiskFamily):
    results = (RiskResults,)

    controls: PointPattern

    def map_nodes(self, obs: Locations) -> tuple[Observation, Floats]:
        nodes = Observation(self.controls, obs.domain, layout_of(obs).sources)
        return nodes, nodes.counts


@with_field()
def case_control(
    cases: PointPattern,
    controls: PointPattern,
    formula: str = "~ 1",
    covariates: Mapping[str, object] | None = None,
    *,
    field: bool = True,
    priors: Mapping[str, Prior] | None = None,
    _reused: bool | None = None,
    _plain_marks: bool | None = None,
    **options: Unpack[FieldOptions],
) -> Model:
    """The risk of a disease, from where its cases and a sample of controls live.

    Its variables are `beta`, whose entries are log odds ratios, and the field's `range` and
    `sigma`. `fit.relative_risk()` maps the risk. The rows are the cases and then the controls. On a
    SpaceTime, controls without times are dealt among the periods. With a nugget, people who
    live very close together tend to share their status, with the correlation nugget / (1 + nugget).

    Args:
        cases, controls: Two patterns in one window.
        formula: The terms. It may use the covariates, and any mark that both patterns have.
        covariates, priors: As for `lgcp`.
        field: False leaves out the field, for a logistic regression.
    """
    for name, pattern in (("cases", cases), ("controls", controls)):
        instance(name, pattern, PointPattern)
        if not len(pattern):
            raise InputError(f"There are no {name}.")
    if (window := cases.window) != controls.window:
        raise InputError(f"Cases and controls need one window, not {window} and {controls.window}.")
    size, offset = f"{len(cases)} cases and {len(controls)} controls", 0.0
    homes_of_controls, domain = controls, cast(SpaceTime, as_domain(options["domain"]))
    times = {}
    if time := domain.time:
        cases, controls, options["domain"], offset = _in_time(
            cases, controls, domain, bool(_reused)
        )
        times[time] = pd.concat([cases.marks[time], controls.marks[time]], ignore_index=True)
    marks = dict(pd.concat([cases.marks, controls.marks], join="inner", ignore_index=True).items())
    if not _plain_marks:
        given = {*as_mapping(covariates), *domain.time_names()}
        names = [name for name in formula_variables(formula) if name not in given]
        marks |= shared_marks(cases.marks, controls.marks, names)
    used = used_covariates(formula, marks | as_mapping(covariates), domain)
    evidence = Evidence(cases, controls=homes_of_controls)
    plan = FieldPlan.of(evidence, options, priors, field=field, formulas=[formula])
    homes = unchecked_pattern(np.concatenate([cases.xy, controls.xy]), window)
    people = Locations(homes, plan.domain, used | times)
    design = Design(formula, people)
    parts = risk_parts(design, plan, priors, math.log(len(cases) / len(controls)))
    is_case = np.repeat([1.0, 0.0], [len(cases), len(controls)])
    title = f"Case-control model {formula}, of {size}{plan.words(people)}"
    family = _Family(choice=plan.choice, cases=cases, controls=controls)
    function = partial(_case_control, is_case=is_case, offset=offset)
    dims = {"beta": {"term": design.terms}}
    return Model(parts, function, people, title, in_words(parts), dims, family)
