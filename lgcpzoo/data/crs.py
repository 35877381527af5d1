"""Coordinate reference systems and their units. pyproj is used when it is installed."""

import functools
import numbers
import re
from importlib import resources
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lgcpzoo.errors import DataWarning, InputError, warn

if TYPE_CHECKING:
    import pyproj

Bounds = tuple[float, float, float, float]
# A CRS as text, as an EPSG code or as pyproj's object. None stands for an unknown one.
CRSLike: TypeAlias = "str | int | pyproj.CRS | None"

WGS84 = "EPSG:4326"

HOW_TO_PROJECT = (
    "Distances and areas in degrees are not meaningful, so project them first, as in "
    "lz.project(table, window.crs). If the numbers are not degrees, rename them."
)
_GEOGRAPHIC_TEXT = re.compile(
    r"crs:?84|^wgs ?84$|proj=(longlat|latlong)|^geo[gd]c(r)?s", re.IGNORECASE
)
# Two systems are one plane if they put a window's corners this near each other, in metres.
_SAME_PLACE = 0.05
MAX_DISTORTION = 0.03


class DegreesError(InputError):
    """Coordinates are longitude and latitude, where planar ones are needed."""


class Located(Protocol):
    """Anything with an extent in a CRS, such as a window."""

    @property
    def crs(self) -> CRSLike:
        """The CRS, if it is known."""

    @property
    def bounds(self) -> Bounds:
        """The bounding box."""


class Extent(NamedTuple):
    """A box in a CRS."""

    crs: CRSLike
    bounds: Bounds


def describe_extent(bounds: ArrayLike) -> str:
    """Bounds as the text that error messages show."""
    x0, y0, x1, y1 = np.asarray(bounds, dtype=float)
    return f"x {x0:.8g} to {x1:.8g}, y {y0:.8g} to {y1:.8g}"


def as_text(crs: Any) -> str:
    """A CRS as text that any GIS library takes. A bare number is an EPSG code."""
    is_code = isinstance(crs, numbers.Integral) or str(crs).strip().isdigit()
    return f"EPSG:{int(crs)}" if is_code else str(crs).strip()


def plane_of(crs: CRSLike) -> Any:
    """The CRS's horizontal part in pyproj; None where pyproj is absent or does not know it."""
    try:
        import pyproj
    except ImportError:
        return None
    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        return None
    return parsed.sub_crs_list[0] if parsed.is_compound else parsed


def as_wkt(crs: CRSLike) -> str | None:
    """The CRS as WKT, or None where it is not that and pyproj cannot make it so."""
    if (parsed := plane_of(crs)) is not None:
        return str(parsed.to_wkt("WKT1_GDAL") or parsed.to_wkt())
    return str(crs) if re.match(r"\s*\w+\[", str(crs)) else None


def shortest_name(crs: CRSLike) -> str:
    """The CRS's code if it has one, and otherwise its text."""
    parsed = plane_of(crs)
    code = parsed and parsed.to_authority(min_confidence=100)
    return ":".join(code) if code else as_text(crs)


def crs_attribute(place: Any) -> dict[str, str]:
    """The attributes by which a map tells its CRS, from that or a window; and a unit of its own."""
    crs, unit = getattr(place, "crs", place), getattr(place, "unit", None)
    stated = {"length_unit": unit} if unit and unit != length_unit(crs) else {}
    return stated if crs is None else {"crs": as_text(crs), **stated}


@functools.cache
def _geographic_codes() -> frozenset[str]:
    text = (resources.files("lgcpzoo") / "data" / "geographic_epsg.txt").read_text()
    return frozenset(f"epsg:{code}" for code in text.split())


def is_geographic(crs: CRSLike) -> bool:
    """Whether a CRS's coordinates are longitude and latitude."""
    if crs is None:
        return False
    if (parsed := plane_of(crs)) is not None:
        return bool(parsed.is_geographic)
    text = as_text(crs)
    return text.lower() in _geographic_codes() or bool(_GEOGRAPHIC_TEXT.search(text))


def lattice(bounds: Bounds, count: int) -> np.ndarray:
    """The x and y of `count` by `count` even locations over some bounds, as two rows."""
    x0, y0, x1, y1 = bounds
    return np.reshape(np.meshgrid(np.linspace(x0, x1, count), np.linspace(y0, y1, count)), (2, -1))


@functools.lru_cache(64)
def _same_plane(first: str, second: str, bounds: Bounds) -> bool:
    """Whether two systems give the same x and y over some bounds in the second."""
    ours, theirs = plane_of(second), plane_of(first)
    if ours is None or theirs is None:
        return first.lower() == second.lower()
    if ours.equals(theirs, ignore_axis_order=True):
        return True
    import pyproj

    datums = (getattr(crs.datum, "name", "").lower() for crs in (ours, theirs))
    # Without a known shift between two datums, the same numbers may be different places.
    unnamed = any(re.search("unknown|undefined|not specified", name) for name in datums)
    try:
        convert = pyproj.Transformer.from_crs(ours, theirs, always_xy=True, allow_ballpark=unnamed)
    except pyproj.exceptions.ProjError:
        return False
    corners = lattice(bounds, 2)
    gaps = np.abs(np.array(convert.transform(*corners)) - corners)
    return bool((gaps * ours.axis_info[0].unit_conversion_factor < _SAME_PLACE).all())


def same_plane(crs: CRSLike, window: Located) -> bool:
    """Whether a CRS gives a window's own x and y, however it is spelt. An unknown one does."""
    if crs is None or window.crs is None:
        return True
    first, second = as_text(crs), as_text(window.crs)
    return first == second or _same_plane(first, second, tuple(window.bounds))


def require_same(what: str, crs: CRSLike, window: Located) -> None:
    """Refuse something that was built in another map plane than the window's."""
    if is_geographic(crs) or not same_plane(crs, window):
        raise InputError(
            f"The CRS of {what} is {shortest_name(crs)}, but the window's is "
            f"{shortest_name(window.crs)}. Make both from one window, or give the windows one "
            "CRS, as in lz.read_window(path, to=window.crs)."
        )


@functools.lru_cache(64)
def area_scales(crs: str, bounds: Bounds) -> tuple[float, float]:
    """The least and the greatest factor by which a CRS enlarges areas in some bounds."""
    plane = plane_of(crs)
    if plane is None or not plane.is_projected:
        return 1.0, 1.0
    import pyproj

    try:
        inverse = pyproj.Transformer.from_crs(plane, plane.geodetic_crs, always_xy=True)
    except pyproj.exceptions.ProjError:
        return 1.0, 1.0
    metres = 100.0
    axis = plane.axis_info[0]
    square = np.array([[0, 1, 1, 0], [0, 0, 1, 1]]) * metres / axis.unit_conversion_factor
    degrees = np.degrees(plane.geodetic_crs.axis_info[0].unit_conversion_factor)
    rings = (np.array(inverse.transform(*(square + xy[:, None]))) for xy in lattice(bounds, 5).T)
    areas = [plane.get_geod().polygon_area_perimeter(*(degrees * ring))[0] for ring in rings]
    scales = [metres**2 / abs(area) for area in areas if np.isfinite(area) and area]
    return min(scales, default=1.0), max(scales, default=1.0)


def warn_of_distortion(window: Located) -> None:
    """Warn if a window's CRS makes its areas wrong by more than a few per cent."""
    if window.crs is None:
        return
    low, high = area_scales(as_text(window.crs), tuple(window.bounds))
    if max(high - 1, 1 - low) > MAX_DISTORTION:
        warn(
            f"Over this window, the CRS {shortest_name(window.crs)} makes areas {low:.3g} to "
            f"{high:.3g} times their true size, so intensities are wrong by as much. "
            "lz.read_window chooses a projection that keeps areas, if it is given no `to`.",
            DataWarning,
        )


_SYMBOLS = {"metre": "m", "meter": "m", "kilometre": "km", "foot": "ft", "us survey foot": "ft"}
_SYMBOLS |= {"kilometer": "km", "feet": "ft"}
_UTM_CODE = re.compile(r"epsg:32[67](0[1-9]|[1-5]\d|60)", re.IGNORECASE)


def unit_symbol(unit: object) -> str:
    """A user's name for a unit of length, as its symbol if that is known."""
    if not isinstance(unit, str) or not unit.strip():
        raise InputError(f"A unit is a name, such as 'km' or '100 m', and not {unit!r}.")
    return _SYMBOLS.get(unit.strip().lower().removesuffix("s"), unit.strip())


def length_unit(crs: CRSLike) -> str | None:
    """The symbol of a CRS's unit of length, or None if it is not known for certain."""
    if crs is None:
        return None
    if (plane := plane_of(crs)) is not None:
        return _SYMBOLS.get(plane.axis_info[0].unit_name.lower()) if plane.axis_info else None
    if stated := re.search(r"\+units=(m|km|ft)(\s|$)", as_text(crs)):
        return stated[1]
    return "m" if _UTM_CODE.fullmatch(as_text(crs)) else None
