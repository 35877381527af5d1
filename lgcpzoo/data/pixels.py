"""What a raster's stored numbers mean: missing and packed values, axes, classes and the CRS.

The conventions are those of CF, of the NetCDF user's guide and of GDAL. A file of any format is
first made a DataArray with such attributes, so that all are read in this one way.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Bools, Floats
from lgcpzoo.data.coordinates import DEGREES, PLANAR, coordinate_columns
from lgcpzoo.data.crs import Bounds, CRSLike, is_geographic, plane_of, shortest_name
from lgcpzoo.data.window import describe_extent
from lgcpzoo.errors import DataWarning, InputError, warn
from lgcpzoo.limits import require_within

# What NetCDF leaves in the places of a floating-point variable that were never written.
_DEFAULT_FILL = 9.969209968386869e36
_SENTINELS = (
    *(-99, -999, -999.9, -9999, -99999, -999999, 9999, 99999),
    *(255, -32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1),
)
# A part of a raster keeps so many pixels around the window, from which gaps at the rim are filled.
_MARGIN = 4
_METRES = {"m": 1, "metre": 1, "meter": 1, "km": 1000, "kilometre": 1000, "kilometer": 1000}


class Pixels(NamedTuple):
    """A raster's values by rows and columns, with NaN where they are missing, in any CRS.

    Attributes:
        levels: The names of the classes from 0, or a mapping from codes to names, if it has any.
    """

    values: np.ndarray
    x: Floats
    y: Floats
    levels: Any
    crs: CRSLike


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


def grid_mapping_name(array: xr.DataArray) -> str:
    """The name of the variable that holds an array's CRS. In CF's long form it comes first."""
    pointer = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping") or "spatial_ref"
    return str(pointer).split()[0].rstrip(":")


def crs_of(array: xr.DataArray) -> CRSLike:
    """The CRS that an array's grid mapping or its attributes give, if any."""
    name = grid_mapping_name(array)
    attrs = array[name].attrs if name in array.coords else {}
    if stated := attrs.get("crs_wkt") or attrs.get("spatial_ref") or attrs.get("epsg_code"):
        return shortest_name(stated)
    if "grid_mapping_name" not in attrs or "crs" in array.attrs:
        return array.attrs.get("crs")
    try:
        import pyproj

        return pyproj.CRS.from_cf(attrs).to_wkt()
    except (ImportError, LookupError, RuntimeError) as error:
        fault = f"The raster's grid mapping {attrs['grid_mapping_name']!r} cannot be read ({error})"
        warn(f"{fault}, so it is taken to be in the window's CRS.", DataWarning)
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


def _numbers(attribute: Any, like: np.dtype) -> Floats:
    """An attribute's numbers, rounded and wrapped as the stored values are."""
    numbers = np.ravel(attribute)
    if numbers.dtype.kind not in "iuf":
        return np.zeros(0)
    if like.kind == "f":
        with np.errstate(over="ignore"):
            return numbers.astype(like).astype(float)
    wrapped = like.kind == "u" and numbers.dtype.kind == "i" and numbers.itemsize == like.itemsize
    return (numbers.view(like) if wrapped else numbers).astype(float)


def _invalid(values: Floats, stored: np.dtype, array: xr.DataArray) -> Bools:
    """Where values lie outside the valid range, which is stated for the packed numbers."""
    attrs, packing = array.attrs, array.encoding
    ends = _numbers(attrs.get("valid_range", []), stored)
    low, high = ends if len(ends) == 2 else (-np.inf, np.inf)
    if "valid_min" in attrs:
        low = _numbers(attrs["valid_min"], stored).max(initial=-np.inf)
    if "valid_max" in attrs:
        high = _numbers(attrs["valid_max"], stored).min(initial=np.inf)
    keys = "valid_range", "valid_min", "valid_max"
    kinds = {np.asarray(attrs[key]).dtype.kind for key in keys if key in attrs}
    if stored.kind in "iu" and kinds == {"f"} and "scale_factor" in attrs:
        # Many files break the rule, and show it by the type: their range is that of the unpacked.
        values = values * attrs["scale_factor"] + attrs.get("add_offset", 0)
    elif {"scale_factor", "add_offset"} & set(packing) and kinds != {"f"}:
        # xarray has unpacked the values, so they are packed again.
        values = np.round((values - packing.get("add_offset", 0)) / packing.get("scale_factor", 1))
    return (values < low) | (values > high)


def unpacked(array: xr.DataArray, nodata: ArrayLike | None = None) -> np.ndarray:
    """An array's values, scaled, with NaN for all that it or `nodata` calls missing."""
    stored, attrs = array.values, array.attrs
    if stored.dtype.kind not in "iuf":
        return stored
    if stored.dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
        stored = stored.astype(f"u{stored.itemsize}")
    values = stored.astype(float)
    keys = "_FillValue", "missing_value", "nodata", "nodatavals"
    markers = [attrs[key] for key in keys if key in attrs]
    if "_FillValue" not in attrs | array.encoding and stored.dtype.kind == "f":
        markers.append(_DEFAULT_FILL)
    if nodata is not None and not len(_numbers(nodata, values.dtype)):
        raise InputError(f"nodata must be a number or several, not {nodata!r}.")
    codes = np.concatenate([_numbers(marker, stored.dtype) for marker in [*markers, nodata]])
    missing = np.isin(values, codes) | _invalid(values, stored.dtype, array)
    values *= np.ravel(attrs.get("scale_factor", 1))[0]
    values += np.ravel(attrs.get("add_offset", 0))[0]
    values[missing | np.isin(values, _numbers(nodata, values.dtype))] = np.nan
    return values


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


def read_pixels(
    array: xr.DataArray,
    what: str,
    *,
    crs: CRSLike = None,
    bounds_in: Callable[[CRSLike], Bounds] | None = None,
    nodata: ArrayLike | None = None,
    load: Callable[[range, range], np.ndarray] | None = None,
) -> Pixels:
    """An array's pixels. Nothing beyond the part that is asked for is loaded.

    Args:
        what: Its name in messages.
        crs: Replaces the array's own; "none" says that it has none.
        bounds_in: Gives the bounds that are needed, in a CRS. The default is the whole.
        load: Reads some rows and columns of the stored values, for an array that only stands in.
    """
    array, degrees = on_y_and_x(array, what)
    if crs is None:
        crs = crs_of(array)
        crs = "EPSG:4326" if crs is None and degrees else crs
    crs = None if isinstance(crs, str) and crs == "none" else crs
    array = in_units_of(array, crs)
    x, y = array["x"].values.astype(float), array["y"].values
    rows, columns = np.arange(len(y)), np.arange(len(x))
    if bounds_in is not None:
        bounds = bounds_in(crs)
        if is_geographic(crs):  # longitudes from 0 to 360, or a window across the date line
            x = x - 360 * np.round((x - (bounds[0] + bounds[2]) / 2) / 360)
            columns = np.unique(x, return_index=True)[1]
        down, across = part_around(x[columns], y, bounds, what)
        rows, columns = rows[down], columns[across]
    remedy = "Coarsen it" if bounds_in else "Pass `window` to read only the part that is needed"
    require_within("pixels", len(rows) * len(columns), f"{what} has", remedy)
    runs = np.split(columns, np.flatnonzero(np.diff(columns) != 1) + 1)
    load = load or (lambda ys, xs: array[ys.start : ys.stop, xs.start : xs.stop].values)
    blocks = [load(range(rows[0], rows[-1] + 1), range(run[0], run[-1] + 1)) for run in runs]
    part = xr.DataArray(np.hstack(blocks), attrs=array.attrs)
    part.encoding = array.encoding
    return Pixels(unpacked(part, nodata), x[columns], y[rows], levels_of(array), crs)


def warn_of_sentinels(values: Floats) -> None:
    """Warn of a customary code for missing values that lies far from all the other values."""
    known = values[np.isfinite(values)]
    ends = (known.min(), known.max()) if len(known) else ()
    for end in dict.fromkeys(ends):
        huge = abs(end) >= 1e19
        if huge or np.isclose(end, _SENTINELS, rtol=1e-7).any():
            rest = known[known != end]
            spread = np.ptp(rest) if len(rest) else np.inf
            # A mask of 0 and 255 has no missing values.
            if (spread or end != 255) and np.abs(rest - end).min(initial=np.inf) > 2 * spread:
                warn(
                    f"{np.mean(values == end):.2%} of a raster's pixels are {end:.9g}, far from "
                    f"the others, which run from {rest.min():.4g} to {rest.max():.4g}. If that "
                    f"code means missing, pass nodata={float(end)!r} (--nodata on the command "
                    "line).",
                    DataWarning,
                )
