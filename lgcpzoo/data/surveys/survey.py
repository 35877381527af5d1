"""What was searched, and how often."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Bools, Floats, Ints
from lgcpzoo.data.columns import plain, refuse_stray_words, without_fill_codes
from lgcpzoo.data.coordinates import planar_columns, refuse_degree_names
from lgcpzoo.data.crs import CRSLike, is_geographic, length_unit, shortest_name
from lgcpzoo.data.labels import Labels, as_pandas
from lgcpzoo.data.projecting import must_project, presumed_crs, projected, sound_crs
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.surveys.shapes import SurveyShapes
from lgcpzoo.data.warping import raster_in
from lgcpzoo.data.window import Window, as_polygon
from lgcpzoo.errors import InputError, instance, one_of, positive

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Table: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike]
_SIDES = {"both": 0.0, "left": 1.0, "right": -1.0}


def _limits(name: str, value: Any) -> tuple[float, float]:
    """The least and the greatest distance, from the greatest alone or from a pair."""
    if np.shape(value) not in ((), (2,)):
        raise InputError(f"{name} must be one number, or the pair (least, greatest) of distances.")
    near, far = value if np.shape(value) else (0, value)
    near, far = positive(name, near, zero=True), positive(name, far)
    if near >= far:
        raise InputError(f"{name}=({near:g}, {far:g}) must have the least distance first.")
    return near, far


def _bins(edges: ArrayLike | None, limits: tuple[float, float]) -> tuple[float, ...] | None:
    """The edges of distance classes, if they rise from the least distance to the greatest."""
    if edges is None:
        return None
    near, far = limits
    array = np.asarray(edges)
    numeric = array.ndim == 1 and len(array) > 1 and array.dtype.kind in "iuf"
    if not (numeric and np.allclose(array[[0, -1]], limits) and (np.diff(array) > 0).all()):
        raise InputError(f"bins must be edges that rise from {near:g} to {far:g}, not {edges!r}.")
    return (near, *array[1:-1].astype(float).tolist(), far)


def _sides(sides: str | Sequence[str], count: int) -> Floats | None:
    """The side of each line that was searched: 1 for left, -1 for right and 0 for both.

    It is None if every line was searched on both sides.
    """
    if np.shape(sides) not in ((), (count,)):
        raise InputError(f"sides must be one word, or one for each of the {count} lines.")
    words = np.broadcast_to(np.array(sides, object), count)
    signs = np.array([_SIDES[one_of("sides", word, _SIDES)] for word in words])
    return signs if signs.any() else None


def _geometries(value: Any) -> list[shapely.Geometry]:
    if isinstance(value, shapely.Geometry):
        return list(shapely.get_parts(value))
    return list(getattr(value, "geometry", value)) if np.iterable(value) else [value]


def _numbers(what: str, value: Any, columns: Sequence[str]) -> Floats:
    """A table with these columns, or an array with as many numbers in each row."""
    if isinstance(value, pd.DataFrame):
        names = [plain(name) for name in value.columns]
        if len(columns) == 2:
            value = value.iloc[:, list(planar_columns(list(value.columns)))]
        elif set(columns) <= set(names):
            value = value.iloc[:, [names.index(name) for name in columns]]
        else:
            refuse_degree_names(value.columns)
            raise InputError(f"A table of {what} needs the columns {', '.join(columns)}.")
    try:
        array = np.array(value, dtype=float)
        array = array[None] if array.shape == (len(columns),) else array
        array = array.reshape(len(array), len(columns))
    except (TypeError, ValueError):
        raise InputError(
            f"Give the {what} as Shapely geometries, or as rows of {', '.join(columns)}."
        ) from None
    if not len(array) or not np.isfinite(array).all():
        raise InputError(f"There must be at least one row of {what}, and all must be finite.")
    return array


def _segments(lines: Any) -> tuple[Floats, Ints]:
    """Straight segments, as rows of x0, y0, x1, y1, and the line that each belongs to."""
    items = _geometries(lines)
    linear = shapely.LineString | shapely.MultiLineString
    if items and all(isinstance(item, linear) for item in items):
        parts, line = shapely.get_parts(items, return_index=True)
        xy, part = shapely.get_coordinates(parts, return_index=True)
        joined = part[1:] == part[:-1]
        segments, owner = np.hstack([xy[:-1], xy[1:]])[joined], line[part[1:][joined]]
        count = len(items)
    else:
        segments = _numbers("lines", lines, ("x0", "y0", "x1", "y1"))
        owner, count = np.arange(len(segments)), len(segments)
    real = (segments[:, :2] != segments[:, 2:]).any(axis=1)
    if len(empty := np.setdiff1d(np.arange(count), owner[real])):
        raise InputError(f"{len(empty)} of {count} lines have no length (first: row {empty[0]}).")
    return segments[real], owner[real]


def _by_label(
    shapes: Any, count: int, noun: str, ids: Any, values: list[tuple[str, Any]]
) -> tuple[Any, list[Any]]:
    """The ids and some named values in the shapes' order, by their index or else by those ids."""
    rows = Labels.of(shapes if isinstance(shapes, pd.Series | pd.DataFrame) else range(count), noun)
    usual = [rows.table.index, getattr(ids, "index", None), pd.RangeIndex(count)]
    ids, ordered = rows.aligned("ids", ids), []
    by_id = Labels.of(pd.Series(0, np.asarray(ids)), noun) if np.ndim(ids) == 1 else None
    for name, value in values:
        value, labels = as_pandas(value), rows
        if by_id and isinstance(value, pd.Series) and not any(map(value.index.equals, usual)):
            labels = by_id if by_id.share_known(value.index) > 0.5 else rows
        ordered.append(labels.aligned(name, value))
    return ids, ordered


def _outline(shapes: np.ndarray) -> np.ndarray:
    """The plots, or the points at the centres and the segments' ends."""
    return shapes if shapes.dtype == object else shapely.points(shapes.reshape(-1, 2))


def _moved(shapes: np.ndarray, source: CRSLike, target: CRSLike) -> np.ndarray:
    """Plots, centres or segments in another CRS. A segment stays straight between its ends."""
    moved = projected(_outline(shapes), source, target, "The survey")
    return moved if shapes.dtype == object else shapely.get_coordinates(moved).reshape(shapes.shape)


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """The places that were searched. Make one with `lines`, `points`, `plots` or `effort`.

    Where transects or plots overlap or repeat, their effort adds up, and each detection on
    each visit is a point of the pattern. Parts outside the window are left out of a fit.

    Shapes in a GeoSeries may be in any CRS, and are brought to the window's. Beside degrees,
    distances are in metres.

    On a `SpaceTime`, a covariate with the name of its `time` dates each transect or plot. The
    search is then a snapshot, and the intensity is for each unit of area alone.

    Attributes:
        kind: "lines", "points", "plots" or "effort".
        limits: For transects, the least and the greatest distance that was recorded.
        ids: The name of each transect or plot.
        visits: How many times each was searched; a part of a search counts as a fraction.
        covariates: A table of what is known about each transect.
        bins: The edges of the classes in which distances were recorded, if they were.
    """

    kind: str
    limits: tuple[float, float] | None
    ids: pd.Index
    visits: Floats
    covariates: pd.DataFrame
    crs: CRSLike
    _shapes: Any  # segments, centres, polygons, or the raster
    _owner: Ints  # the transect or plot of each shape
    bins: tuple[float, ...] | None = None
    _sides: Floats | None = None  # of each line, if any was searched on one side

    @classmethod
    def _build(
        cls,
        kind: str,
        given: object,
        shapes: np.ndarray | Raster,
        owner: Ints,
        limits: tuple[float, float] | None = None,
        ids: ArrayLike | None = None,
        visits: ArrayLike = 1,
        covariates: _Table | None = None,
        bins: ArrayLike | None = None,
        sides: str | Sequence[str] = "both",
    ) -> "Survey":
        count, crs = int(owner.max()) + 1, getattr(given, "crs", None)
        if is_geographic(crs) and isinstance(shapes, np.ndarray):
            source, crs = crs, sound_crs(_outline(shapes), crs)
            shapes = _moved(shapes, source, crs)
        covariates = {} if covariates is None else covariates
        instance("covariates", covariates, Mapping, pd.DataFrame)
        if {"ids", "visits"} & set(covariates):
            raise InputError("A survey's covariate cannot be named ids or visits.")
        values = {"visits": visits, **covariates}
        ids, (visits, *rest, sides) = _by_label(
            given, count, kind, ids, [*values.items(), ("sides", sides)]
        )
        covariates = dict(zip(covariates, rest, strict=True))
        columns = {"ids": range(count) if ids is None else ids, **covariates}
        for name, column in {**columns, "visits": visits}.items():
            if np.shape(column) != (count,) and (name != "visits" or np.shape(column)):
                raise InputError(f"{name} must have one value for each of the {count} {kind}.")
            if name in covariates:
                refuse_stray_words(f"The covariate {name!r}", own := pd.Series(column, name=name))
                column = without_fill_codes(name, own)
            if np.any(pd.isna(column)):
                raise InputError(f"{name} has missing values.")
        counts = np.array([positive("visits", n) for n in np.broadcast_to(visits, count)], float)
        series = {name: pd.Series(data).reset_index(drop=True) for name, data in columns.items()}
        table = pd.DataFrame(series)
        index, edges = pd.Index(table.pop("ids")), limits and _bins(bins, limits)
        signs = _sides(sides, count)
        return cls(kind, limits, index, counts, table, crs, shapes, owner, edges, signs)

    @classmethod
    def lines(
        cls,
        lines: Any,
        half_width: float | Sequence[float],
        *,
        ids: ArrayLike | None = None,
        visits: ArrayLike = 1,
        covariates: _Table | None = None,
        sides: str | Sequence[str] = "both",
        bins: ArrayLike | None = None,
    ) -> "Survey":
        """Line transects. Each straight segment is searched in a rectangle beside it.

        Args:
            lines: Shapely lines, or rows of x0, y0, x1, y1 in an array or a table.
            half_width: The greatest perpendicular distance, or the pair (least, greatest).
            ids: A name for each line, by which points may refer to it. Lines may share a name.
                The default is the row number, from 0.
            visits: How many times each line was walked. It may be a fraction, such as 0.5 for a
                line that was watched half of the time.
            covariates: A table or mapping with a value for each line, such as the observer,
                for the detection function's formula.
            sides: "both", "left" or "right" as seen along the line; or one of those for each line.
            bins: The edges of the classes in which distances were recorded, from the least
                distance to the greatest. A point's distance then only picks its class, and one
                on an edge picks the nearer class.
        """
        limits = _limits("half_width", half_width)
        xy, owner = _segments(lines)
        return cls._build("lines", lines, xy, owner, limits, ids, visits, covariates, bins, sides)

    @classmethod
    def points(
        cls,
        centres: Any,
        radius: float | Sequence[float],
        *,
        ids: ArrayLike | None = None,
        visits: ArrayLike = 1,
        covariates: _Table | None = None,
        bins: ArrayLike | None = None,
    ) -> "Survey":
        """Point transects.

        Args:
            centres: Shapely points, or rows of x, y in an array or a table.
            radius: The greatest distance, or the pair (least, greatest).
            ids, visits, covariates, bins: As for `lines`.
        """
        items = _geometries(centres)
        shaped = items and all(isinstance(item, shapely.Point) for item in items)
        xy = _numbers("centres", shapely.get_coordinates(items) if shaped else centres, ("x", "y"))
        limits = _limits("radius", radius)
        owner = np.arange(len(xy))
        return cls._build("points", centres, xy, owner, limits, ids, visits, covariates, bins)

    @classmethod
    def plots(
        cls, polygons: Any, *, visits: ArrayLike = 1, covariates: _Table | None = None
    ) -> "Survey":
        """Plots that were searched all over.

        Args:
            polygons: Shapely polygons or Windows.
            visits: How many times each was searched.
            covariates: A table or mapping with a value for each plot, such as its date.
        """
        plots = _geometries(polygons)
        shapes = np.array([as_polygon(plot, f"Plot {i}") for i, plot in enumerate(plots)])
        if not len(shapes):
            raise InputError("A survey needs at least one plot.")
        owner = np.arange(len(shapes))
        return cls._build("plots", polygons, shapes, owner, visits=visits, covariates=covariates)

    @classmethod
    def effort(cls, raster: Raster | xr.DataArray) -> "Survey":
        """Effort that varies over space, and multiplies the intensity.

        Args:
            raster: 1 for one complete search, 0.5 for half of one, 2 for two. Missing pixels,
                and places beyond the raster, were not searched.
        """
        instance("The effort", raster, Raster, xr.DataArray)
        given = Raster.from_xarray(raster) if isinstance(raster, xr.DataArray) else raster
        values = np.where(np.isnan(given.values), 0, given.values)
        if given.levels or values.min() < 0 or not 0 < values.max() < np.inf:
            raise InputError("Effort must be finite numbers, none negative and some positive.")
        searched = Raster(values, given.x, given.y, nodata=False)
        return cls._build("effort", given, searched, np.zeros(1, dtype=int))

    @property
    def total_effort(self) -> float:
        """The area searched, counted again for every visit and every overlap."""
        if self.kind == "effort":
            return float(self._shapes.values.sum() * np.prod(self._shapes.pixel))
        areas = shapely.area(shapes_of(self).footprints())
        if self.kind == "points" and self.limits:
            areas[:] = np.pi * (self.limits[1] ** 2 - self.limits[0] ** 2)
        return float(areas @ self.visits[self._owner])

    @property
    def area(self) -> float:
        """The distinct area that was searched at least once."""
        if self.kind == "effort":
            return float(np.count_nonzero(self._shapes.values) * np.prod(self._shapes.pixel))
        footprints = shapes_of(self).footprints()
        # Scaled so that it is exact for circles that do not overlap.
        effort = shapely.area(footprints) @ self.visits[self._owner]
        return float(shapely.union_all(footprints).area / effort * self.total_effort)

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Shade the searched area, and return the Matplotlib axes."""
        from lgcpzoo.display.patterns import plot_survey

        if self.kind == "effort":
            return self._shapes.plot(ax, **style)
        return plot_survey(self, ax, style)

    def __repr__(self) -> str:
        what = "an effort raster" if self.kind == "effort" else f"{len(self.ids)} {self.kind}"
        reach = ", distances {:.4g} to {:.4g}".format(*self.limits) if self.limits else ""
        reach += f" in {len(self.bins) - 1} classes" if self.bins else ""
        effort = f"effort {self.total_effort:.6g} on an area of {self.area:.6g}"
        return f"Survey({what}{reach}, {effort})"


def shapes_of(survey: Survey) -> SurveyShapes:
    """The geometry of what a survey searched."""
    known = survey.kind, survey.limits, survey.visits
    return SurveyShapes(*known, survey._shapes, survey._owner, survey._sides)


def survey_in(window: Window, survey: Any) -> Any:
    """A survey, or each of a list, in a window's CRS. Anything else comes back as it is."""
    if isinstance(survey, list | tuple):
        return [survey_in(window, own) for own in survey]
    if not isinstance(survey, Survey):
        return survey
    shapes, crs = survey._shapes, survey.crs
    if survey.kind == "effort":
        own = Raster(shapes.values, shapes.x, shapes.y, crs=crs, nodata=False)
        effort = raster_in(window, own, "The effort", counts=False)
        return survey if effort is own else Survey.effort(effort)
    crs = crs or presumed_crs(window, shapely.get_coordinates(_outline(shapes)), "the survey")
    if not must_project(window, crs, "the survey"):
        return survey
    if survey.limits and not is_geographic(crs) and length_unit(crs) != length_unit(window.crs):
        raise InputError(
            f"The survey's distances may be in the units of its own CRS, {shortest_name(crs)}, or "
            f"of the window's, {shortest_name(window.crs)}. Make it in the window's, with "
            "lz.read_transects(..., window=window) or lz.project."
        )
    return replace(survey, crs=window.crs, _shapes=_moved(shapes, crs, window.crs))


def some_transects(survey: Survey, chosen: Bools) -> Survey | None:
    """The transects or plots that a mask picks; None if it picks none."""
    if not chosen.any():
        return None
    kept, numbers = chosen[survey._owner], np.cumsum(chosen) - 1
    return replace(
        survey,
        ids=survey.ids[chosen],
        visits=survey.visits[chosen],
        covariates=survey.covariates[chosen].reset_index(drop=True),
        _shapes=survey._shapes[kept],
        _owner=numbers[survey._owner[kept]],
        _sides=None if survey._sides is None else survey._sides[chosen],
    )


def transect_covariates(survey: Survey) -> tuple[dict[str, Floats], dict[str, tuple[str, ...]]]:
    """The transects' covariates as numbers, and the levels of those that are factors."""
    values, levels = {}, {}
    for name, column in survey.covariates.items():
        if not pd.api.types.is_numeric_dtype(column):
            factor = pd.Categorical(column).remove_unused_categories()
            column, levels[name] = factor.codes, tuple(map(str, factor.categories))
        values[name] = np.asarray(column, dtype=float)
    return values, levels


def transect_kinds(survey: Survey) -> Ints:
    """A number for each transect, the same for those whose covariates are all the same."""
    table = np.column_stack([np.zeros(len(survey.ids)), *transect_covariates(survey)[0].values()])
    return np.unique(table, axis=0, return_inverse=True)[1].ravel()
