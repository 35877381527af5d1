"""The plain form of windows, patterns, covariates, domains and surveys."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcpzoo.geometry.covariates import Tabulated
from lgcpzoo.geometry.grid import Grid
from lgcpzoo.geometry.mesh import Mesh
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.geometry.raster import Raster
from lgcpzoo.geometry.survey import Survey
from lgcpzoo.geometry.window import Window
from lgcpzoo.storage.codec import register


def _crs(crs: Any) -> Any:
    return crs if crs is None or isinstance(crs, int) else str(crs)


def _mesh(window: Window, vertices: Any, triangles: Any, sizes: list[float]) -> Mesh:
    mesh = Mesh.__new__(Mesh)
    mesh._set(window, vertices, triangles)
    mesh.max_edge, mesh._fine_edge, mesh.pad = sizes
    return mesh


def _survey_parts(survey: Survey) -> dict[str, Any]:
    return {
        "kind": survey.kind,
        "limits": survey.limits,
        "ids": pd.Series(survey.ids),
        "visits": survey.visits,
        "covariates": survey.covariates,
        "crs": _crs(survey.crs),
        "shapes": list(survey._shapes) if survey.kind == "plots" else survey._shapes,
        "owner": survey._owner,
        "bins": survey.bins,
        "sides": survey._sides,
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
    lambda own: {"xy": own.xy, "window": own.window, "marks": own.marks},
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
register(
    "Tabulated",
    Tabulated,
    lambda own: {"name": own.name, "xy": own.xy, "values": own.values},
    Tabulated,
)
register(
    "Grid",
    Grid,
    lambda own: {name: getattr(own, name) for name in ("window", "cell", "pad", "interpolation")},
    Grid,
)
register(
    "Mesh",
    Mesh,
    lambda own: {
        "window": own.window,
        "vertices": own.vertices,
        "triangles": own.triangles,
        "sizes": [own.max_edge, own._fine_edge, own.pad],
    },
    _mesh,
)
register("Survey", Survey, _survey_parts, _survey)
