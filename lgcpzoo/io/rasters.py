"""Rasters from GeoTIFF, ESRI ASCII and NetCDF files."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lgcpzoo.errors import InputError, one_of
from lgcpzoo.geometry.raster import Raster
from lgcpzoo.io.files import Source, existing, from_geo_extra
from lgcpzoo.io.tables import PLANAR, coordinate_columns, no_coordinates
from lgcpzoo.limits import require_within

_DRIVERS = {".tif": "GTiff", ".tiff": "GTiff", ".asc": "AAIGrid"}
Parts = tuple[np.ndarray, np.ndarray, np.ndarray, Any]


def _require_few(path: Path, pixels: int) -> None:
    require_within("pixels", pixels, f"{path.name} has", "Crop it")


def _by_gdal(path: Path, band: Any) -> Parts:
    rasterio = from_geo_extra("rasterio", f"Reading {path.name}")
    try:
        # GDAL would read an ASCII grid in float32.
        with rasterio.Env(AAIGRID_DATATYPE="Float64"), warnings.catch_warnings():
            warnings.simplefilter("error", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path, driver=_DRIVERS[path.suffix.lower()]) as file:
                _require_few(path, file.width * file.height)
                names = {name: i for i, name in enumerate(file.descriptions, start=1) if name} | {
                    str(i): i for i in file.indexes
                }
                index = (
                    1
                    if band is None and file.count == 1
                    else names[one_of(f"In {path.name}, band", band and str(band), names)]
                )
                values = (
                    file.read(index, masked=True).astype(float).filled(np.nan)
                    * file.scales[index - 1]
                    + file.offsets[index - 1]
                )
                a, b, c, d, e, f = file.transform[:6]
                crs = file.crs.to_string() if file.crs else None
    except rasterio.errors.NotGeoreferencedWarning:
        raise InputError(
            f"{path.name} does not say where it lies. Export it again from your GIS."
        ) from None
    except rasterio.errors.RasterioError as error:
        raise InputError(f"{path.name} is not a readable raster: {error}") from None
    if b or d:
        raise InputError(
            f"{path.name} is rotated. Resample it to a grid along x and y, as gdalwarp does."
        )
    return (
        values,
        c + a * (np.arange(values.shape[1]) + 0.5),
        f + e * (np.arange(values.shape[0]) + 0.5),
        crs,
    )


def _netcdf(path: Path, band: Any) -> Parts:
    try:
        data = xr.open_dataset(path, decode_times=False, decode_timedelta=False)
    except (LookupError, OSError, TypeError, ValueError) as error:
        raise InputError(f"{path.name} is not a readable NetCDF file: {error}") from None
    with data:
        maps = [
            str(name)
            for name, own in data.data_vars.items()
            if own.ndim >= 2 and "bnds" not in str(name)
        ]
        array = data[
            maps[0]
            if band is None and len(maps) == 1
            else one_of(f"In {path.name}, band", band, maps)
        ].squeeze()
        if (pair := coordinate_columns(array.dims, PLANAR)) is None:
            raise no_coordinates(path.name, array.dims, PLANAR)
        x, y = (array.dims[k] for k in pair)
        if array.ndim > 2 or not {x, y} <= set(array.coords):
            raise InputError(
                f"{array.name} in {path.name} has the dimensions {array.dims}, and must be one map "
                "with coordinates. Select it with xarray, and use that as the covariate."
            )
        _require_few(path, array.size)
        mapping = data.variables.get(array.attrs.get("grid_mapping", "spatial_ref"))
        notes = {} if mapping is None else mapping.attrs
        crs = (
            notes.get("crs_wkt")
            or notes.get("spatial_ref")
            or data.attrs.get("crs")
            or array.attrs.get("crs")
        )
        return array.transpose(y, x).values, array[x].values, array[y].values, crs


def read_raster(
    path: Source,
    *,
    band: int | str | None = None,
    levels: Sequence[str] | dict[int, str] | None = None,
    crs: Any = None,
) -> Raster:
    """A covariate from a GeoTIFF, ESRI ASCII or NetCDF file, with its nodata, scale and offset.

    Args:
        band: The band's number, from 1, or its name or that of a NetCDF variable.
        levels: For a factor, a mapping from each of the file's codes to its name; or the names of
            the codes from 0.
        crs: Replaces the file's own; "none" says that it has none.
    """
    found = existing(path)
    ending = one_of("A raster file's ending", found.suffix.lower(), [*_DRIVERS, ".nc", ".nc4"])
    values, x, y, own = (_by_gdal if ending in _DRIVERS else _netcdf)(found, band)
    if isinstance(levels, dict):
        if (unknown := ~np.isnan(values) & ~np.isin(values, list(levels))).any():
            raise InputError(
                f"{found.name} holds the code {values[unknown][0]:g}, which is not in `levels`."
            )
        values = np.select([values == code for code in levels], range(len(levels)), -1)
        levels = list(levels.values())
    return Raster(values, x, y, levels, crs=own if crs is None else None if crs == "none" else crs)
