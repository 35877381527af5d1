"""An LGCP whose points were only counted, in polygons (Li, Brown, Gesink and Rue, 2012).

count_j ~ Poisson(integral over polygon j of population(s) risk(s) ds),
log risk(s) = z(s)' beta + u(s),    u a zero-mean Matérn field.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.fields.choice import check_smoothness
from lgcpzoo.blocks.formulas.design import Design, needs_domain, used_covariates
from lgcpzoo.blocks.likelihoods.poisson import observe
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.covariates import as_mapping
from lgcpzoo.domains.domain import Domain
from lgcpzoo.domains.grids.grid import Grid
from lgcpzoo.domains.integration.regions import Regions
from lgcpzoo.domains.meshes.mesh import Mesh
from lgcpzoo.domains.observations.areas import Areas
from lgcpzoo.domains.observations.observation import Observation, arguments_of
from lgcpzoo.domains.spacetime import SpaceTime, space_of, with_space
from lgcpzoo.errors import InputError, one_of
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.base.recipes import zoo_model
from lgcpzoo.models.common.default_domain import DomainChoice
from lgcpzoo.models.common.parts import in_periods, mean_level
from lgcpzoo.models.joint.risk import RiskFamily, log_risk, risk_parts, risk_resolution


def _aggregated_lgcp(areas: Areas, **parts: Any) -> None:
    observe("points", areas, log_risk(areas, **parts))


class _Family(RiskFamily):
    def map_nodes(self, obs: Areas) -> tuple[Observation, Floats]:
        return obs, obs.weights * obs.density


@zoo_model
def aggregated_lgcp(
    regions: Any,
    counts: Any,
    formula: str = "~ 1",
    covariates: Mapping[str, object] | None = None,
    *,
    population: Any = None,
    density: Any = None,
    field: bool = True,
    domain: Domain | SpaceTime | None = None,
    nu: float = 1,
    priors: Mapping[str, Prior] | None = None,
    step: float | None = None,
) -> Model:
    """An LGCP that is known only by its counts in polygons, with maps that are finer than they are.

    Its variables are those of `lgcp`. `fit.relative_risk()` maps the risk, and `fit.intensity()`
    the expected points, which are the risk times the population.

    Args:
        regions: A sequence of Shapely polygons, or a GeoDataFrame. They must not overlap.
        counts: The number of points in each, or the name of the column that has them. On a
            SpaceTime, a table with a column for each period, or a list of such columns' names.
        formula: The terms. It may use the covariates and the GeoDataFrame's columns; and
            `re(region)` gives each polygon an effect of its own, for overdispersion.
        covariates: Maps each name to a value for each polygon, or to what `lgcp` takes.
        population, density: As for `lz.Areas`. The population may be a column's name.
        field: False leaves out the field, for a Poisson regression.
        domain: The Grid or Mesh where the field lives. `lz.fit` changes the default one if it
            falls short. On a SpaceTime the field evolves, and the risk is for each unit of time.
        nu, priors, step: As for `lgcp`.
    """
    check_smoothness(nu)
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
    space = space_of(domain)
    regions = Regions.of(regions, getattr(getattr(space, "window", None), "crs", None))
    known = {"region": np.arange(len(regions))} | columns | as_mapping(covariates)
    if space is None and (field or needs_domain(formula)):
        side = math.sqrt(np.median(shapely.area(regions.shapes)))
        # Laplace's cost grows with the values in the padding too, of which a Mesh has few.
        make = Mesh if nu in (1, 2) else Grid
        space = make(regions.window, *risk_resolution(regions.window, side / 2, domain))
        domain = with_space(domain, space)
    given = {"counts": counts, "population": population, "density": density, "step": step}
    areas = Areas(regions, domain, used_covariates(formula, known, domain), **given)
    if not (at_risk := areas.weights * areas.density).any():
        raise InputError("The population is zero everywhere.")
    design = Design(formula, areas, at_risk)
    parts = risk_parts(design, priors, mean_level(design, areas, at_risk), field)
    kind = "log-Gaussian Cox" if field else "Poisson"
    title = f"Aggregated {kind} process {formula}, in {len(regions)} polygons"
    title += f", nu = {nu:g}, on {domain}" if field else in_periods(areas)
    resolved = arguments_of(areas) | {"regions": regions}
    family = _Family(choice=DomainChoice(areas.window, nu in (1, 2)), nu=nu, resolved=resolved)
    function, dims = partial(_aggregated_lgcp, nu=nu), {"beta": {"term": design.terms}}
    return Model(parts, function, areas, title, in_words(parts), dims, family)
