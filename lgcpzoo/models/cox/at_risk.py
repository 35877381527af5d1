"""The Cox or Poisson process of cases among a population (Diggle, Rowlingson and Su, 2005).

intensity(s) = population(s) risk(s),
log risk(s) = z(s)' beta + u(s),    u a zero-mean Matérn field.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.formulas.design import Design
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.likelihoods.poisson import observe
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.covariates import TabulatedFunction
from lgcpzoo.data.pattern import PointPattern, unchecked_pattern
from lgcpzoo.data.window import Window
from lgcpzoo.domains.domain import as_domain
from lgcpzoo.domains.observations.cases import Cases, checked_population
from lgcpzoo.domains.observations.observation import Observation, arguments_of, layout_of
from lgcpzoo.domains.observations.timed_covariates import in_period
from lgcpzoo.errors import InputError, collecting
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.common.default_domain import Evidence
from lgcpzoo.models.common.field import Field, FieldOptions, FieldPlan
from lgcpzoo.models.common.pairs import PairCorrelated, PairResults
from lgcpzoo.models.common.parts import mean_level
from lgcpzoo.models.common.risk import RiskFamily, RiskResults, risk_parts
from lgcpzoo.models.common.study import Replicated, Study
from lgcpzoo.models.cox.clustering import PoissonFamily

# So many people, drawn at random, show the first estimate of the range where the population lives.
_CONTROLS = 6000


def _at_risk(cases: Cases, beta: Regression, field: Field) -> None:
    log_risk = beta() + field(cases)[0]
    observe("points", cases, log_risk, nugget=field.nugget())


class _Family(RiskFamily):
    def map_nodes(self, obs: Cases) -> tuple[Observation, Floats]:
        return obs, obs.at_risk


@dataclass(frozen=True, eq=False, kw_only=True)
class _Cox(_Family, PairCorrelated):
    results = RiskResults, PairResults


@dataclass(frozen=True, eq=False, kw_only=True)
class _Poisson(_Family, PoissonFamily):
    results = (RiskResults,)


def _controls(people: Any, window: Window) -> PointPattern | None:
    """A sample of the population; None for a function that is known only from a saved fit."""
    if isinstance(people, TabulatedFunction) and people.function is None:
        return None
    with collecting():  # the model's own observation gives any warnings
        nobody = Cases(unchecked_pattern(np.zeros((0, 2)), window), population=people)
    rng, pieces = np.random.default_rng(0), layout_of(nobody).pieces
    counts = rng.multinomial(_CONTROLS, nobody.at_risk[: len(pieces)] / nobody.at_risk.sum())
    return unchecked_pattern(pieces.scatter(counts, rng), window)


def model_at_risk(
    study: Study,
    population: Any,
    priors: Mapping[str, Prior] | None,
    options: FieldOptions,
    *,
    field: bool = True,
    integration: str = "pixels",
    step: float | None = None,
) -> Model:
    """The model of `lgcp`, or without a `field` that of `poisson`, for cases in a population."""
    if isinstance(study, Replicated):
        raise InputError(
            "A population is for one pattern. For replicates, give each one's people for each unit "
            "of area as a covariate, and write offset(log(people))."
        )
    [pattern], formula = study.patterns, study.formula
    [used] = study.used(formula, options["domain"])
    domain = as_domain(options["domain"]).spanning(pattern)
    people = checked_population(population, pattern.window, domain)
    controls = _controls(in_period(people, -1), pattern.window) if field else None
    plan = FieldPlan.of(
        Evidence(pattern, controls=controls),
        options,
        priors,
        field=field,
        formulas=[formula],
        meshes=integration == "pixels",
        clumps=integration != "vertices",
    )
    quadrature = {"integration": integration, "step": step, "whole_pixels": plan.whole_pixels}
    cases = Cases(pattern, plan.domain, used, population=people, **quadrature)
    design = Design(formula, cases, cases.at_risk)
    design.require_logged_offsets(cases.at_risk)
    parts = risk_parts(design, plan, priors, mean_level(design, cases, cases.at_risk))
    resolved = {name: arguments_of(cases)[name] for name in ("covariates", "population")}
    common: dict[str, Any] = {"choice": plan.choice, "resolved": resolved, "cases": cases.pattern}
    common["offset_is_exposure"] = True
    family = _Cox(field=parts["field"], **common) if field else _Poisson(design=design, **common)
    kind = "Log-Gaussian Cox" if field else "Poisson"
    title = f"{kind} process {formula}, of the risk in a population{plan.words(cases)}"
    dims = {"beta": {"term": design.terms}}
    return Model(parts, _at_risk, cases, title, in_words(parts), dims, family)
