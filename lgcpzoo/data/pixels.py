"""What a raster's stored numbers mean: missing and packed values, axes, classes and the CRS.

The conventions are those of CF, of the NetCDF user's guide and of GDAL. A file of any format is
first made a DataArray with such attributes, so that all are read in this one way.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import shapely
import xarray as xr
from shapely.affinity import affine_transform

from lgcpzoo.arrays import Bools, Floats
from lgcpzoo.data.coordinates import DEGREES, PLANAR, coordinate_columns
from lgcpzoo.data.crs import (
    WGS84,
    Bounds,
    CRSLike,
    describe_extent,
    is_geographic,
    plane_of,
    shortest_name,
)
from lgcpzoo.data.extras import from_geo_extra
from lgcpzoo.data.projecting import carried, must_project, presumed_crs, require_degrees
from lgcpzoo.data.sentinels import NoData, among, named_missing, undeclared_missing
from lgcpzoo.data.window import Window
from lgcpzoo.errors import InputError, filtering
from lgcpzoo.limits import require_within

# What NetCDF leaves in the places that were never written, by type. For bytes it means nothing.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": 1 - 2**31, "u4": 2**32 - 1, "i8": 2 - 2**63}
_DEFAULT_FILLS |= {"u8": 2**64 - 2} | dict.fromkeys(("f4", "f8"), 15 * 2**119)
# So few whole numbers may be the codes of classes.
MAX_CLASSES = 12
# A part of a raster keeps so many pixels around the window, from which gaps at the rim are filled.
_MARGIN = 4
_METRES = {"m": 1, "metre": 1, "meter": 1, "km": 1000, "kilometre": 1000, "kilometer": 1000}


class Pixels(NamedTuple):
    """A raster's values by rows and columns, with NaN where they are missing, in any CRS.

    Attributes:
        levels: The names of the classes from 0, or a mapping from codes to names, if it has any.
        tilt: For a rotated raster, the affine map from its `x` and `y` to those of its CRS.
        counts: Whether each value is a number of things in its pixel, which projecting must keep.
    """

    values: np.ndarray
    x: Floats
    y: Floats
    levels: Any
    crs: CRSLike
    tilt: Any = None
    counts: bool = False


def _axis_of(coordinate: xr.DataArray) -> tuple[str, bool]:
    """The axis, "x" or "y", that a coordinate's attributes declare; and whether it is degrees."""
    attrs = coordinate.attrs
    standard, units = (str(attrs.get(key, "")).lower() for key in ("standard_name", "units"))
    plain_units = units.replace("degrees", "degree").replace("_", "")
    for axis, angle, side in (("x", "longitude", "e"), ("y", "latitude", "n")):
        if standard.endswith(angle) or plain_units.startswith(f"degree{side}"):
            return axis, True
        if standard == f"projection_{axis}_coordinate" or attrs.get("axis") == axis.upper():
            return axis, units.startswith("degree")
    return "", False


def on_y_and_x(array: xr.DataArray, what: str) -> tuple[xr.DataArray, bool]:
    """One map with its dimensions as y and x, in that order; and whether they are degrees."""
    array = array.squeeze()
    if not array.size:
        raise InputError(f"{what} has no pixels.")
    dims = [dim for dim in array.dims if dim in array.coords]
    declared = {axis: (dim, angle) for dim in dims for axis, angle in [_axis_of(array[dim])]}
    if {"x", "y"} <= set(declared):
        names, degrees = (declared["x"][0], declared["y"][0]), declared["x"][1]
    else:
        planar, angular = (coordinate_columns(dims, pairs) for pairs in (PLANAR, DEGREES))
        pair, degrees = planar or angular, not planar
        names = (dims[pair[0]], dims[pair[1]]) if pair else ()  # type: ignore[assignment]
    if not names or array.ndim != 2:
        raise InputError(
            f"{what} has the dimensions {array.dims}, and must be one map on x and y, with "
            "coordinates. Select or rename it with xarray, and use that as the covariate."
        )
    others = [name for name in "xy" if name in array.coords and name not in names]
    array = array.drop_vars(others).rename(dict(zip(names, "xy", strict=True)))
    degrees = degrees or any(coordinate_columns(names, [pair]) for pair in DEGREES)
    return array.transpose("y", "x"), degrees


def crs_of(array: xr.DataArray, what: str, is_needed: bool) -> CRSLike:
    """The CRS that an array's grid mapping or its attributes give, if any.

    A mapping that is absent or cannot be read is refused, if the CRS `is_needed`.
    """
    pointer = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping")
    name = str(pointer or "spatial_ref").split()[0].rstrip(":")  # first in CF's long form
    attrs = array[name].attrs if name in array.coords else {}
    if stated := attrs.get("crs_wkt") or attrs.get("spatial_ref") or attrs.get("epsg_code"):
        return shortest_name(stated)
    if "crs" in array.attrs or not (pointer or attrs):
        return array.attrs.get("crs")
    fault = "which is not among its coordinates. Open its file with decode_coords='all' in xarray"
    if name in array.coords:
        try:
            return from_geo_extra("pyproj", "A grid mapping").CRS.from_cf(attrs).to_wkt()
        except (InputError, LookupError, RuntimeError) as error:
            fault = f"which cannot be read ({error}). Correct it"
    if is_needed:
        raise InputError(
            f"{what} names the grid mapping {name!r}, {fault}, or state the CRS, with `crs=` for "
            "a file or .assign_attrs(crs=...) for a DataArray."
        )
    return None


def in_units_of(array: xr.DataArray, crs: CRSLike) -> xr.DataArray:
    """The array with its axes in the units of its CRS, as where they are in km and it in metres."""
    plane: Any = None if crs is None or is_geographic(crs) else plane_of(crs)
    for axis in "xy" if plane is not None else ():
        metres = _METRES.get(str(array[axis].attrs.get("units", "")).lower().removesuffix("s"))
        if metres and (factor := metres / plane.axis_info[0].unit_conversion_factor) != 1:
            array = array.assign_coords({axis: array[axis].values.astype(float) * factor})
    return array


def part_around(x: Floats, y: Floats, bounds: Bounds, what: str) -> tuple[slice, slice]:
    """The rows and the columns of a raster that some bounds need."""
    parts = []
    for centres, low, high in ((y, *bounds[1::2]), (x, *bounds[::2])):
        ascending, count = np.sort(centres), len(centres)
        half = np.ptp(centres) / max(count - 1, 1) / 2
        if low >= ascending[-1] + half or high <= ascending[0] - half:
            raise InputError(
                f"{what} spans {describe_extent((x.min(), y.min(), x.max(), y.max()))} and does "
                f"not overlap the window, which spans {describe_extent(bounds)}. Check the units "
                "and the CRS."
            )
        first, last = np.searchsorted(ascending, (low, high))
        # An even start leaves each point on the edge between two pixels with the same one.
        first, last = max(first - _MARGIN, 0) // 2 * 2, min(last + _MARGIN, count)
        rising = centres[0] < centres[-1]
        parts.append(slice(first, last) if rising else slice(count - last, count - first))
    return parts[0], parts[1]


def _out_of_range(array: xr.DataArray, stored: Floats, values: Floats, dtype: np.dtype) -> Bools:
    """Where values lie outside CF's valid range, which xarray does not apply."""
    attrs, outside = array.attrs, np.zeros(values.shape, bool)
    for key, end, is_beyond in (("valid_min", 0, np.less), ("valid_max", -1, np.greater)):
        limit = np.ravel(attrs.get(key, attrs.get("valid_range", "")))[end]
        if limit.dtype.kind == "f" and dtype.kind != "f":
            # Many files break the rule, and show it by the type: theirs is the unpacked range.
            outside |= is_beyond(values, limit)
        elif limit.dtype.kind in "iuf":
            is_alike = dtype.kind == "f" or limit.itemsize == dtype.itemsize
            outside |= is_beyond(stored, limit.astype(dtype) if is_alike else limit)
    return outside


def unpacked(
    array: xr.DataArray, nodata: NoData = None, what: str = "A raster", *, named: bool = False
) -> np.ndarray:
    """An array's values as xarray decodes them, with NaN for all that is missing.

    Codes that nothing declares are looked for too, unless each code is `named` as a class.
    """
    if array.dtype.kind not in "iuf":
        return array.values
    notes = array.encoding | array.attrs
    scale, offset = (
        float(np.ravel(notes.get(key, default))[0])
        for key, default in (("scale_factor", 1), ("add_offset", 0))
    )
    attrs = {key: array.attrs[key] for key in ("_FillValue", "_Unsigned") if key in array.attrs}
    if {"scale_factor", "add_offset"} & set(array.attrs):
        attrs |= {"scale_factor": scale, "add_offset": offset}
    with filtering("ignore", xr.SerializationWarning):
        decoded = xr.decode_cf(xr.Dataset({"values": (array.dims, array.values, attrs)}))
        values = np.array(decoded["values"], dtype=float)
    # The remaining conventions speak of the numbers as they were stored.
    dtype, stored = np.dtype(array.encoding.get("dtype", array.dtype)), values
    fills = [] if "_FillValue" in notes or nodata is False else [_DEFAULT_FILLS.get(dtype.str[1:])]
    if dtype.kind == "i" and str(notes.get("_Unsigned")).lower() == "true":
        dtype = np.dtype(f"u{dtype.itemsize}")
    if (scale, offset) != (1, 0):
        stored = np.round((values - offset) / scale, 6 if dtype.kind == "f" else 0)
    missing = _out_of_range(array, stored, values, dtype)
    missing |= named_missing(stored, nodata) | named_missing(values, nodata)
    for codes in (*fills, *map(array.attrs.get, ("missing_value", "nodata", "nodatavals"))):
        if isinstance(codes, int) or np.asarray(codes).dtype.kind in "iuf":
            missing |= among(stored, np.asarray(codes))
    if not (nodata is False or named or levels_of(array)):
        missing |= undeclared_missing(np.where(missing, np.nan, stored), what)
    return np.where(missing, np.nan, values)


def levels_of(array: xr.DataArray) -> Any:
    """The classes that an array's attributes declare, if any."""
    attrs = array.attrs
    if "levels" in attrs:
        return [attrs["levels"]] if isinstance(attrs["levels"], str) else attrs["levels"]
    if "flag_values" not in attrs or "flag_masks" in attrs:
        return None
    codes = attrs["flag_values"]
    if isinstance(codes, str):
        codes = np.array(codes.replace(",", " ").split(), float)
    codes = np.ravel(codes)
    names = str(attrs.get("flag_meanings", "")).split()
    names = names if len(names) == len(codes) else [f"{code:g}" for code in codes]
    return dict(zip(codes.tolist(), names, strict=True))


def _needed(window: Window, crs: CRSLike, tilt: Any, what: str) -> Bounds:
    """A window's bounds along a raster's own axes."""
    is_other = must_project(window, crs, what)
    bounds = carried(window.bounds, window.crs, crs) if is_other else window.bounds
    return affine_transform(shapely.box(*bounds), (~tilt).to_shapely()).bounds if tilt else bounds


def read_pixels(
    array: xr.DataArray,
    what: str,
    *,
    window: Window | None = None,
    whole: bool = False,
    crs: CRSLike = None,
    default_crs: CRSLike = None,
    nodata: NoData = None,
    named: bool = False,
    tilt: Any = None,
    load: Callable[[range, range], np.ndarray] | None = None,
) -> Pixels:
    """An array's pixels, in its own CRS. Nothing beyond the part that a window needs is loaded.

    Args:
        what: Its name in messages.
        whole: True takes all of an array that is in the window's CRS.
        crs: Replaces the array's own; "none" says that it has none.
        default_crs: Serves if nothing else tells the CRS.
        nodata, named: As for `unpacked`.
        tilt: As for `Pixels`.
        load: Reads some rows and columns of the stored values, for an array that only stands in.
    """
    array, degrees = on_y_and_x(array, what)
    name = what[0].lower() + what[1:] if what.startswith("The ") else what
    if crs is None:
        crs = crs_of(array, what, is_needed=window is None or window.crs is not None)
        if crs is None and window is not None and not (degrees or tilt):
            ends = [array[axis].values[[0, -1]] for axis in "xy"]
            crs = presumed_crs(window, np.column_stack(ends), name)
        crs = crs or (WGS84 if degrees else default_crs)
    crs = None if isinstance(crs, str) and crs == "none" else crs
    array = in_units_of(array, crs)
    x, y = array["x"].values.astype(float), array["y"].values
    if in_degrees := is_geographic(crs) and not tilt:
        require_degrees(np.trunc((x.min(), y.min(), x.max(), y.max())))
    rows, columns = np.arange(len(y)), np.arange(len(x))
    if window is not None and (must_project(window, crs, name) or not whole):
        bounds = _needed(window, crs, tilt, name)
        if in_degrees:  # longitudes from 0 to 360, or a window across the date line
            middle = (bounds[0] + bounds[2]) / 2
            is_global = np.ptp(x) * (len(x) + 0.5) >= 360 * (len(x) - 1)
            x = x - 360 * np.round(((x if is_global else x.mean()) - middle) / 360)
            columns = np.unique(x, return_index=True)[1]
        if must_project(window, crs, name):
            own, theirs = shortest_name(crs), shortest_name(window.crs)
            what += f", which is in {own} beside a window in {theirs},"
        down, across = part_around(x[columns], y, bounds, what)
        rows, columns = rows[down], columns[across]
    remedy = "Coarsen it" if window else "Pass `window` to read only the part that is needed"
    require_within("pixels", len(rows) * len(columns), f"{what} has", remedy)
    runs = np.split(columns, np.flatnonzero(np.diff(columns) != 1) + 1)
    load = load or (lambda ys, xs: array[ys.start : ys.stop, xs.start : xs.stop].values)
    blocks = [load(range(rows[0], rows[-1] + 1), range(run[0], run[-1] + 1)) for run in runs]
    part = xr.DataArray(np.hstack(blocks), attrs=array.attrs)
    part.encoding = array.encoding
    values = unpacked(part, nodata, what, named=named)
    return Pixels(values, x[columns], y[rows], levels_of(array), crs, tilt)
