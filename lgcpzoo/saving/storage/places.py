"""The plain form of windows, patterns, covariates, domains, surveys and observations."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcpzoo.arrays import Ints
from lgcpzoo.data.changing import Changing
from lgcpzoo.data.covariates import TabulatedFunction
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.surveys.survey import Survey, shapes_of
from lgcpzoo.data.window import Window
from lgcpzoo.domains.grids.grid import Grid
from lgcpzoo.domains.integration.regions import Regions
from lgcpzoo.domains.meshes.mesh import Mesh, fine_edge, mesh_from_parts
from lgcpzoo.domains.observations.areas import Areas
from lgcpzoo.domains.observations.locations import Locations
from lgcpzoo.domains.observations.observation import Observation, arguments_of
from lgcpzoo.domains.spacetime import SpaceTime
from lgcpzoo.saving.storage.codec import attributes, register


def _crs(crs: object) -> int | str | None:
    return crs if crs is None or isinstance(crs, int) else str(crs)


def _survey_parts(survey: Survey) -> dict[str, object]:
    shapes = shapes_of(survey)
    return {
        "kind": survey.kind,
        "limits": survey.limits,
        "ids": pd.Series(survey.ids),
        "visits": survey.visits,
        "covariates": survey.covariates,
        "crs": _crs(survey.crs),
        "shapes": list(shapes.geometry) if survey.kind == "plots" else shapes.geometry,
        "owner": shapes.owner,
        "bins": survey.bins,
        "sides": shapes.sides,
    }


def _survey(
    kind: str, ids: pd.Series, shapes: Any, owner: Ints, sides: Any = None, **rest: Any
) -> Survey:
    shapes = np.array(shapes) if kind == "plots" else shapes
    return Survey(kind, ids=pd.Index(ids), _shapes=shapes, _owner=owner, _sides=sides, **rest)


def _window_parts(window: Window) -> dict[str, object]:
    return {"geometry": window.geometry, "crs": _crs(window.crs)}


def _regions_parts(regions: Regions) -> dict[str, object]:
    return {"polygons": list(regions.shapes), "crs": _crs(regions.window.crs)}


def _raster_parts(raster: Raster) -> dict[str, object]:
    return attributes("values", "x", "y", "levels")(raster) | {"crs": _crs(raster.crs)}


def _spacetime_parts(domain: SpaceTime) -> dict[str, object]:
    names = "space", "time", "dynamics", "lasting", "unit", "dates", "zone", "outside"
    is_fixed = isinstance(domain.edges, pd.Index)
    return attributes(*names)(domain) | {
        "edges": domain.edges.to_numpy() if is_fixed else domain.edges
    }


def _mesh_parts(mesh: Mesh) -> dict[str, object]:
    sizes = [mesh.max_edge, fine_edge(mesh), mesh.pad]
    return attributes("window", "vertices", "triangles")(mesh) | {"sizes": sizes}


for _shape in (shapely.Polygon, shapely.MultiPolygon):
    register(
        _shape.__name__,
        _shape,
        lambda polygon: {"wkb": np.frombuffer(polygon.wkb, np.uint8)},
        lambda wkb: shapely.from_wkb(wkb.tobytes()),
    )
_pattern = partial(PointPattern, absent="keep")
register("Window", Window, _window_parts, Window)
register("PointPattern", PointPattern, attributes("xy", "window", "marks"), _pattern)
register("Raster", Raster, _raster_parts, Raster)
register("Tabulated", TabulatedFunction, attributes("name", "xy", "values"), TabulatedFunction)
register("Grid", Grid, attributes("window", "cell", "pad", "interpolation"), Grid)
register("Mesh", Mesh, _mesh_parts, mesh_from_parts)
register("SpaceTime", SpaceTime, _spacetime_parts, SpaceTime)
register("changing", Changing, attributes("slices"), Changing)
register("Survey", Survey, _survey_parts, _survey)
register("Observation", Observation, arguments_of, Observation)
register("regions", Regions, _regions_parts, Regions.of)
register("Locations", Locations, arguments_of, Locations)
register("Areas", Areas, arguments_of, Areas)
