"""An LGCP whose points were only counted, in polygons (Li, Brown, Gesink and Rue, 2012).

count_j ~ Poisson(integral over polygon j of population(s) risk(s) ds),
log risk(s) = z(s)' beta + u(s),    u a zero-mean Matérn field.
"""

import contextlib
import math
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd
import shapely
from scipy.special import chdtrc

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.formulas.design import formula_variables, offset_variables, used_covariates
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.likelihoods.poisson import observe
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.columns import column_named
from lgcpzoo.data.pattern import unchecked_pattern
from lgcpzoo.data.periods import PERIOD, SEASON, TIME
from lgcpzoo.domains.domain import as_domain
from lgcpzoo.domains.observations.areas import Areas, bounds_of
from lgcpzoo.domains.observations.districts import Districts
from lgcpzoo.domains.observations.observation import Observation, arguments_of
from lgcpzoo.domains.observations.tables import names_periods
from lgcpzoo.domains.observations.tallies import hidden_in_words
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Report
from lgcpzoo.errors import InputError, collecting
from lgcpzoo.models.base.model import Model, recipe_of
from lgcpzoo.models.common.default_domain import Evidence
from lgcpzoo.models.common.field import Field, FieldOptions, FieldPlan, with_field
from lgcpzoo.models.common.parts import LEVEL, MAX_RATIO, mean_level
from lgcpzoo.models.common.risk import RiskFamily, RiskResults, risk_parts
from lgcpzoo.models.joint.exposure import counted_at_risk, design_of


def _aggregated_lgcp(areas: Areas, beta: Regression, field: Field) -> None:
    observe("points", areas, beta() + field(areas)[0] + field.polygon_effects(areas))


class _Family(RiskFamily):
    results = (RiskResults,)

    def map_nodes(self, obs: Areas) -> tuple[Observation, Floats]:
        return obs, obs.weights * obs.density

    def suited_to(self, model: Any, method: str) -> Any:
        """Maximum likelihood fits the plain Poisson regression, unless a nugget was asked for."""
        recipe = recipe_of(model)
        if method != "mle" or recipe is None or "nugget" not in recipe.left_open:
            return model
        with collecting():  # the data's warnings have been given
            return recipe.changed(nugget=False).build()

    def review(self, draws: Record, report: Report) -> list[str]:
        """Pearson's test of a plain Poisson regression."""
        if draws.problem.fields:
            return []
        runs = [run.predictors[0].intensity for run in draws.outcomes(draws.spaced(32))]
        blocks = draws.blocks["points"]
        expected = blocks.areas @ np.median(np.concatenate(runs), axis=0)
        used = (expected > 1) & ~np.isnan(draws.rows["points"].values)
        pearson = np.sum((blocks.counts - expected)[used] ** 2 / expected[used])
        freedom = used.sum() - draws.problem.size
        if freedom < 1 or chdtrc(freedom, pearson) > LEVEL or pearson / freedom < MAX_RATIO**2:
            return []
        return [
            "The counts vary more than Poisson counts do, so the intervals are too narrow: by "
            f"about {np.sqrt(pearson / freedom):.2g} times. A nugget allows for that, and a model "
            "has one unless you pass nugget=False or method='mle'."
        ]


def _is_listed(value: Any) -> bool:
    """Whether an argument is a list of columns' names."""
    return isinstance(value, list | tuple) and {type(name) for name in value} == {str}


def _looked_up(argument: str, value: Any, columns: dict[Any, pd.Series]) -> Any:
    """The columns that an argument names, if it names any."""
    if _is_listed(value):
        return pd.concat([_looked_up(argument, name, columns) for name in value], axis=1)
    if isinstance(value, str) and not columns:
        raise InputError(f"{argument} names a column, so the regions must be a GeoDataFrame.")
    return columns[column_named(argument, value, columns)] if isinstance(value, str) else value


def _known(districts: Districts, formula: str, time: str) -> dict[str, Any]:
    """What a formula may read from the polygons' own table, by the names that it uses."""
    columns, table = districts.columns, districts.labels.table
    # What a long table only repeats does not change, but an exposure is then that of each period.
    steady = {name: table[name] for name in table if name not in offset_variables(formula)}
    known = {str(name): column for name, column in (columns | steady).items() if name != time}
    for name in set(formula_variables(formula)) - {*known, "x", "y", TIME, PERIOD, SEASON, time}:
        with contextlib.suppress(InputError):
            known[name] = known[column_named(name, name, known)]
    return known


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
    _per_area: bool | None = None,
    **options: Unpack[FieldOptions],
) -> Model:
    """An LGCP that is known only by its counts in polygons, with maps that are finer than they are.

    Its variables are those of `lgcp`. `fit.relative_risk()` maps the risk, and `fit.intensity()`
    the expected points, which are the risk times the population. A nugget is the variance of a
    normal effect that each polygon has in each period, which allows for overdispersion.

    Args:
        regions: A GeoDataFrame, or a sequence or mapping of polygons. They must not overlap. On a
            SpaceTime the GeoDataFrame may have a row for each polygon in each period.
        counts: The number of points in each, or the name of the column that has them. On a
            SpaceTime, a table by polygon and period, wide or long, or a list of columns' names.
            Labels, and counts that are suppressed or missing, are as for `lz.Areas`.
        formula: The terms. It may use the covariates and the GeoDataFrame's columns. `region` is
            the number of each polygon. An offset that is given for each polygon, such as
            `offset(log(expected))`, is its whole exposure.
        covariates: Maps each name to a value for each polygon, or to what `lgcp` takes.
        population, density: As for `lz.Areas`. The population may be a column's name.
        field: False leaves out the field, for a Poisson regression.
        priors, step: As for `lgcp`.
    """
    districts = Districts.of(regions, options["domain"])
    time, columns = as_domain(options["domain"]).time or "", districts.columns
    if counts is None:
        raise InputError("counts must give the number of points in each polygon.")
    are_listed = {"counts": _is_listed(counts), "population": _is_listed(population)}
    given = {"counts": counts, "population": population}
    given = {name: _looked_up(name, value, columns) for name, value in given.items()}
    options["domain"] = domain = districts.with_periods(options["domain"], given["counts"])
    for name, table in given.items():
        # Those who list the columns have chosen their order, unless the names say otherwise.
        if are_listed[name] and time and not names_periods(name, table.columns, domain.periods):
            given[name] = table.to_numpy()
    regions = districts.regions
    side = math.sqrt(np.median(shapely.area(regions.shapes)))
    evidence = Evidence(unchecked_pattern(np.zeros((0, 2)), regions.window), polygon_side=side)
    plan = FieldPlan.of(evidence, options, priors, field=field, formulas=[formula])
    known = _known(districts, formula, time) | districts.covariates(covariates, time)
    used = used_covariates(formula, known, plan.domain)
    areas = Areas(districts, plan.domain, used, **given, density=density, step=step)
    if not areas.density.any():
        raise InputError("The population is zero everywhere.")
    if not (at_risk := counted_at_risk(areas)).any():
        raise InputError("Every count is missing.")
    design = design_of(formula, areas, per_area=bool(_per_area))
    parts = risk_parts(design, plan, priors, mean_level(design, areas, at_risk))
    kind = "log-Gaussian Cox" if field else "Poisson"
    hidden = hidden_in_words(bounds_of(areas))
    where = (
        f"{len(regions)} polygons (of the counts, {hidden})"
        if hidden
        else f"{len(regions)} polygons"
    )
    title = f"Aggregated {kind} process {formula}, in {where}{plan.words(areas)}"
    resolved = arguments_of(areas) | {"regions": arguments_of(areas)["polygons"]}
    family = _Family(choice=plan.choice, resolved=resolved, offset_is_exposure=not _per_area)
    dims = {"beta": {"term": design.terms}}
    return Model(parts, _aggregated_lgcp, areas, title, in_words(parts), dims, family)
