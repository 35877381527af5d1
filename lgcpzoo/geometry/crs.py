"""Checks on coordinate reference systems. pyproj is used when it is installed."""

import re
from typing import Any

from lgcpzoo.errors import InputError

HOW_TO_PROJECT = (
    "Distances and areas in degrees are not meaningful: project to metres first, with lz.project "
    "or GeoPandas' `to_crs`. If the numbers are not degrees, rename them or read with crs='none'."
)

# Without pyproj: EPSG numbers 4001 to 4999 are geographic but for a few that nobody maps in.
_GEOGRAPHIC = re.compile(
    r"^(epsg:)?(4\d{3}|6318|6668|7844)$|crs:?84|^wgs ?84$|proj=(longlat|latlong)|^geo[gd]c(r)?s",
    re.IGNORECASE,
)
_DEGREE_NAMES = {"lon", "long", "lng", "longitude", "lat", "latitude"}


def _parsed(crs: Any) -> Any:
    """The CRS as a pyproj object, or None where pyproj is absent or does not know it."""
    try:
        import pyproj
    except ImportError:
        return None
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        return None


def as_wkt(crs: Any) -> str:
    """The CRS as WKT, or as it was given where pyproj cannot tell."""
    parsed = _parsed(crs)
    return str(crs) if parsed is None else parsed.to_wkt("WKT1_GDAL") or parsed.to_wkt()


def crs_attribute(crs: Any) -> dict[str, str]:
    """The attribute by which a map tells `write_map` its CRS, if it has one."""
    return {} if crs is None else {"crs": str(crs)}


def require_projected(crs: Any) -> None:
    """Refuse a CRS whose coordinates are longitude and latitude."""
    if crs is None:
        return
    parsed = _parsed(crs)
    if parsed.is_geographic if parsed is not None else _GEOGRAPHIC.search(str(crs).strip()):
        raise InputError(f"The CRS {crs} is geographic. {HOW_TO_PROJECT}")


def refuse_degree_names(names: Any) -> None:
    """Refuse coordinates whose names say that they are degrees."""
    found = [str(name) for name in names if str(name).strip().lower() in _DEGREE_NAMES]
    if found:
        raise InputError(f"The coordinates are named {' and '.join(found)}. {HOW_TO_PROJECT}")


def require_same(what: str, crs: Any, window_crs: Any) -> None:
    """Refuse data whose CRS is known and differs from the window's."""
    require_projected(crs)
    if crs is None or window_crs is None:
        return
    first, second = _parsed(crs), _parsed(window_crs)
    if first is None or second is None:
        first, second = (str(c).strip().lower().removeprefix("epsg:") for c in (crs, window_crs))
    if first != second:
        raise InputError(
            f"The CRS of {what} is {crs}, but the window's is {window_crs}. "
            "Reproject one of them to the other."
        )
