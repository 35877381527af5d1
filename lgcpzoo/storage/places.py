"""The plain form of windows, patterns, covariates, domains, surveys and observations."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcpzoo.geometry.covariates import TabulatedFunction
from lgcpzoo.geometry.grid import Grid
from lgcpzoo.geometry.mesh import Mesh, fine_edge, mesh_from_parts
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.geometry.raster import Raster
from lgcpzoo.geometry.survey import Survey, shapes_of
from lgcpzoo.geometry.window import Window
from lgcpzoo.observations.observation import Observation, arguments_of
from lgcpzoo.storage.codec import attributes, register


def _crs(crs: Any) -> Any:
    return crs if crs is None or isinstance(crs, int) else str(crs)


def _survey_parts(survey: Survey) -> dict[str, Any]:
    return {
        "kind": survey.kind,
        "limits": survey.limits,
        "ids": pd.Series(survey.ids),
        "visits": survey.visits,
        "covariates": survey.covariates,
        "crs": _crs(survey.crs),
        "shapes": list(shapes_of(survey).geometry)
        if survey.kind == "plots"
        else shapes_of(survey).geometry,
        "owner": shapes_of(survey).owner,
        "bins": survey.bins,
        "sides": shapes_of(survey).sides,
    }


def _survey(
    kind: str, ids: pd.Series, shapes: Any, owner: Any, sides: Any = None, **rest: Any
) -> Survey:
    shapes = np.array(shapes) if kind == "plots" else shapes
    return Survey(kind, ids=pd.Index(ids), _shapes=shapes, _owner=owner, _sides=sides, **rest)


for _shape in (shapely.Polygon, shapely.MultiPolygon):
    register(
        _shape.__name__,
        _shape,
        lambda own: {"wkb": np.frombuffer(own.wkb, np.uint8)},
        lambda wkb: shapely.from_wkb(wkb.tobytes()),
    )
register("Window", Window, lambda own: {"geometry": own.geometry, "crs": _crs(own.crs)}, Window)
register(
    "PointPattern",
    PointPattern,
    attributes("xy", "window", "marks"),
    partial(PointPattern, absent="keep"),
)
register(
    "Raster",
    Raster,
    lambda own: {
        "values": own.values,
        "x": own.x,
        "y": own.y,
        "levels": own.levels,
        "crs": _crs(own.crs),
    },
    Raster,
)
register("Tabulated", TabulatedFunction, attributes("name", "xy", "values"), TabulatedFunction)
register("Grid", Grid, attributes("window", "cell", "pad", "interpolation"), Grid)
register(
    "Mesh",
    Mesh,
    lambda own: {
        "window": own.window,
        "vertices": own.vertices,
        "triangles": own.triangles,
        "sizes": [own.max_edge, fine_edge(own), own.pad],
    },
    mesh_from_parts,
)
register("Survey", Survey, _survey_parts, _survey)


register("Observation", Observation, arguments_of, Observation)
