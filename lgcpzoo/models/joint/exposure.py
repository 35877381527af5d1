"""An offset that is given for each polygon, which is the whole of that polygon's exposure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.formulas.design import Design, offset_variables
from lgcpzoo.data.changing import Changing
from lgcpzoo.data.zones import Zones
from lgcpzoo.domains.observations.areas import Areas, bounds_of
from lgcpzoo.domains.observations.observation import Observation, arguments_of, layout_of
from lgcpzoo.domains.observations.timed_covariates import in_period
from lgcpzoo.errors import InputError


class ExposureDesign(Design):
    """A design whose offset is spread over each polygon's area.

    One that is given for each period too is spread over that period. Any other is the exposure in a
    period of the usual length.
    """

    def __init__(self, formula: str, areas: Areas, *, is_by_period: bool) -> None:
        periods = layout_of(areas).periods
        lengths = np.ones(1) if periods is None else periods.lengths
        self._areas = np.bincount(areas.polygon, areas.weights) / lengths.sum()
        self._length = None if is_by_period else lengths.mean()
        super().__init__(formula, areas, areas.weights)

    def at(self, obs: Observation) -> tuple[Floats, Floats | None]:
        assert isinstance(obs, Areas)
        (matrix, offset), layout = super().at(obs), layout_of(obs)
        assert offset is not None
        lengths = self._length or layout.periods.lengths[layout.node_periods]  # type: ignore[union-attr]
        return matrix, offset - np.log(self._areas[obs.polygon] * lengths)


def _is_by_polygon(value: Any) -> bool:
    first = value.slices[0] if isinstance(value, Changing) else value
    return not callable(first) and np.ndim(first) == 1


def _require_one_exposure(name: str, other: str) -> None:
    raise InputError(
        f"The offset has {name!r} for each polygon, which makes it the polygon's whole exposure, "
        f"and {other} gives another. If they are the same, drop one. If they multiply, pass their "
        "product for each polygon as `population`, with any map of where people live as `density`."
    )


def counted_at_risk(areas: Areas) -> Floats:
    """The people that each node stands for, or none where the count is missing."""
    least, most = bounds_of(areas)
    return areas.weights * areas.density * ((least > 0) | np.isfinite(most))[areas.node_rows]


def _refuse_own_polygons(name: str, value: Any, shapes: np.ndarray) -> None:
    """Refuse an offset's map that has one value for each of the polygons that were counted."""
    if isinstance(first := in_period(value, 0), Zones):
        ours, theirs = (np.sort(shapely.area(own)) for own in (shapes, first.borders.shapes))
        if len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=1e-3):
            raise InputError(
                f"The offset has {name!r} as a map of the very polygons that were counted, so it "
                "may be the whole exposure of each, or that for each unit of area. Give the whole "
                "exposure as a column; if the values are for each unit of area, times the areas."
            )


def design_of(formula: str, areas: Areas, *, per_area: bool = False) -> Design:
    """A formula's design on some polygons. In saved fits every offset may be `per_area`."""
    arguments: Mapping[str, Any] = arguments_of(areas)
    given, names = arguments["covariates"], offset_variables(formula)
    whole = [name for name in names if name in given and _is_by_polygon(given[name])]
    for name in given.keys() & names:
        _refuse_own_polygons(name, given[name], arguments["polygons"].regions.shapes)
    if per_area or not whole:
        design = Design(formula, areas, areas.weights * areas.density)
    else:
        if arguments["population"] is not None:
            _require_one_exposure(whole[0], "`population`")
        for name in (name for name in names if name in given and name not in whole):
            if callable(given[name]) or not given[name].is_uniform:
                _require_one_exposure(whole[0], f"the map {name!r}")
        is_by_period = any(isinstance(given[name], Changing) for name in whole)
        design = ExposureDesign(formula, areas, is_by_period=is_by_period)
    design.require_logged_offsets(counted_at_risk(areas))
    return design
