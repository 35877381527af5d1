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
import numpyro.distributions as dist
import pandas as pd

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.likelihood import observe_rows
from lgcpzoo.errors import InputError, instance
from lgcpzoo.families.common.default_domain import DomainChoice
from lgcpzoo.families.joint.risk import RiskFamily, log_risk, risk_parts, risk_resolution
from lgcpzoo.fields.choice import check_smoothness
from lgcpzoo.formulas.design import Design, needs_domain, used_covariates
from lgcpzoo.geometry.covariates import as_mapping
from lgcpzoo.geometry.domain import Domain
from lgcpzoo.geometry.pattern import PointPattern, unchecked_pattern
from lgcpzoo.observations.locations import Locations
from lgcpzoo.observations.observation import Observation, layout_of, with_nodes
from lgcpzoo.priors.distributions import Prior
from lgcpzoo.priors.words import in_words
from lgcpzoo.zoo.model import Model
from lgcpzoo.zoo.recipes import zoo_model


def _case_control(people: Locations, *, is_case: Floats, **parts: Any) -> None:
    observe_rows("case", people, dist.Bernoulli(logits=log_risk(people, **parts)), is_case)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Family(RiskFamily):
    controls: PointPattern

    def map_nodes(self, obs: Locations) -> tuple[Observation, Floats]:
        sources = layout_of(obs).sources
        nodes = Observation(self.controls, obs.domain, sources)
        values = dict(layout_of(nodes).nodes.values)
        for name in obs.covariates.keys() - sources.keys():
            column = obs.covariates[name]
            middle = np.quantile(column, 0.5, method="lower")
            typical = np.bincount(column).argmax() if name in obs.levels else middle
            values[name] = np.full(len(nodes), typical)
        nodes.levels = obs.levels
        return with_nodes(nodes, values=values), nodes.counts


@zoo_model
def case_control(
    cases: PointPattern,
    controls: PointPattern,
    formula: str = "~ 1",
    covariates: Mapping[str, object] | None = None,
    *,
    field: bool = True,
    domain: Domain | None = None,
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
            falls short.
    """
    for name, pattern in (("cases", cases), ("controls", controls)):
        instance(name, pattern, PointPattern)
        if not len(pattern):
            raise InputError(f"There are no {name}.")
    if (window := cases.window) != controls.window:
        raise InputError(f"Cases and controls need one window, not {window} and {controls.window}.")
    check_smoothness(nu)
    marks = pd.concat([cases.marks, controls.marks], join="inner")
    used = used_covariates(formula, dict(marks.items()) | as_mapping(covariates))
    homes = unchecked_pattern(np.concatenate([cases.xy, controls.xy]), window)
    choice = DomainChoice(window, nu in (1, 2))
    if domain is None and (field or needs_domain(formula)):
        domain = choice(*risk_resolution(window, math.sqrt(window.area / len(homes))))
    people = Locations(homes, domain, used)
    design = Design(formula, people)
    parts = risk_parts(design, priors, math.log(len(cases) / len(controls)), field)
    is_case = np.repeat([1.0, 0.0], [len(cases), len(controls)])
    title = f"Case-control model {formula}, of {len(cases)} cases and {len(controls)} controls"
    title += f", nu = {nu:g}, on {domain}" * bool(field)
    family = _Family(choice=choice, nu=nu, cases=cases, controls=controls)
    function, dims = (
        partial(_case_control, is_case=is_case, nu=nu),
        {"beta": {"term": design.terms}},
    )
    return Model(parts, function, people, title, in_words(parts), dims, family)
