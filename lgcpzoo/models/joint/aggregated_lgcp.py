"""An LGCP whose points were only counted, in polygons (Li, Brown, Gesink and Rue, 2012).

count_j ~ Poisson(integral over polygon j of population(s) risk(s) ds),
log risk(s) = z(s)' beta + u(s),    u a zero-mean Matérn field.
"""

import math
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd
import shapely

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.formulas.design import Design, used_covariates
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.likelihoods.poisson import observe
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.covariates import as_mapping
from lgcpzoo.data.pattern import unchecked_pattern
from lgcpzoo.domains.domain import as_domain
from lgcpzoo.domains.integration.regions import Regions
from lgcpzoo.domains.observations.areas import Areas
from lgcpzoo.domains.observations.observation import Observation, arguments_of
from lgcpzoo.errors import InputError, one_of
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.common.default_domain import Evidence
from lgcpzoo.models.common.field import Field, FieldOptions, FieldPlan, with_field
from lgcpzoo.models.common.parts import mean_level
from lgcpzoo.models.joint.risk import RiskFamily, RiskResults, risk_parts


def _aggregated_lgcp(areas: Areas, beta: Regression, field: Field) -> None:
    observe("points", areas, beta() + field(areas)[0] + field.polygon_effects(areas))


class _Family(RiskFamily):
    results = (RiskResults,)

    def map_nodes(self, obs: Areas) -> tuple[Observation, Floats]:
        return obs, obs.weights * obs.density


@with_field()
def aggregated_lgcp(
    regions: Any,
    counts: Any,
    formula: str = "~ 1",
    covariates: Mapping[str, object] | None = None,
    *,
    population: Any = None,
    density: Any = None,
    field: bool = True,
    priors: Mapping[str, Prior] | None = None,
    step: float | None = None,
    **options: Unpack[FieldOptions],
) -> Model:
    """An LGCP that is known only by its counts in polygons, with maps that are finer than they are.

    Its variables are those of `lgcp`. `fit.relative_risk()` maps the risk, and `fit.intensity()`
    the expected points, which are the risk times the population. A nugget is the variance of a
    normal effect that each polygon has in each period, which allows for overdispersion.

    Args:
        regions: A sequence of Shapely polygons, or a GeoDataFrame. They must not overlap.
        counts: The number of points in each, or the name of the column that has them. On a
            SpaceTime, a table with a column for each period, or a list of such columns' names.
        formula: The terms. It may use the covariates and the GeoDataFrame's columns. `region` is
            the number of each polygon.
        covariates: Maps each name to a value for each polygon, or to what `lgcp` takes.
        population, density: As for `lz.Areas`. The population may be a column's name.
        field: False leaves out the field, for a Poisson regression.
        priors, step: As for `lgcp`.
    """
    columns = dict(regions.items()) if isinstance(regions, pd.DataFrame) else {}

    def looked_up(argument: str, value: Any) -> Any:
        if (
            isinstance(value, list | tuple)
            and value
            and all(isinstance(name, str) for name in value)
        ):
            return pd.concat([looked_up(argument, name) for name in value], axis=1)
        if isinstance(value, str) and not columns:
            raise InputError(f"{argument} names a column, so the regions must be a GeoDataFrame.")
        return columns[one_of(argument, value, columns)] if isinstance(value, str) else value

    counts, population = looked_up("counts", counts), looked_up("population", population)
    if counts is None:
        raise InputError("counts must give the number of points in each polygon.")
    space = as_domain(options["domain"]).space
    regions = Regions.of(regions, space.window.crs if space else None)
    known = {"region": np.arange(len(regions))} | columns | as_mapping(covariates)
    side = math.sqrt(np.median(shapely.area(regions.shapes)))
    evidence = Evidence(unchecked_pattern(np.zeros((0, 2)), regions.window), polygon_side=side)
    plan = FieldPlan.of(evidence, options, priors, field=field, formulas=[formula])
    given = {"counts": counts, "population": population, "density": density, "step": step}
    areas = Areas(regions, plan.domain, used_covariates(formula, known, plan.domain), **given)
    if not (at_risk := areas.weights * areas.density).any():
        raise InputError("The population is zero everywhere.")
    design = Design(formula, areas, at_risk)
    parts = risk_parts(design, plan, priors, mean_level(design, areas, at_risk))
    kind = "log-Gaussian Cox" if field else "Poisson"
    title = f"Aggregated {kind} process {formula}, in {len(regions)} polygons{plan.words(areas)}"
    family = _Family(choice=plan.choice, resolved=arguments_of(areas) | {"regions": regions})
    dims = {"beta": {"term": design.terms}}
    return Model(parts, _aggregated_lgcp, areas, title, in_words(parts), dims, family)
