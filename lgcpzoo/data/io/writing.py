"""Maps and tables for other programs. A file is replaced whole, or not at all."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from lgcpzoo.data.crs import CRSLike, as_text, as_wkt, is_geographic
from lgcpzoo.data.extras import from_geo_extra
from lgcpzoo.data.io.files import Source
from lgcpzoo.data.projecting import transformer
from lgcpzoo.data.times import show_time
from lgcpzoo.data.warping import maps_in
from lgcpzoo.errors import InputError, instance, one_of

_SIDECARS = ".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".vat.dbf", ".vat.cpg"


@contextlib.contextmanager
def replacing(path: Source, overwrite: bool) -> Iterator[Path]:
    """A scratch file beside `path`, which takes its place once it is complete."""
    target = Path(path).expanduser()
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists. Choose another name, or pass overwrite=True.")
    if not target.parent.is_dir():
        raise InputError(f"There is no folder {target.parent}.")
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        if target.exists():  # the new contents must at no time be less private than the old
            scratch.touch(0o600)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _label(value: object) -> str:
    return show_time(pd.Timestamp(value)) if isinstance(value, np.datetime64) else str(value)


def _geotiff(maps: xr.Dataset, crs: str | None, path: Path) -> None:
    rasterio = from_geo_extra("rasterio", "Writing a GeoTIFF")
    bands = {}
    for name, array in maps.sortby("y", ascending=False).sortby("x").data_vars.items():
        array = array.transpose(..., "y", "x")
        for index in np.ndindex(array.shape[:-2]):
            labels = [_label(array[array.dims[axis]].values[i]) for axis, i in enumerate(index)]
            bands[f"{name}[{', '.join(labels)}]" if index else str(name)] = array.values[index]
    x, y = np.sort(maps["x"].values), np.sort(maps["y"].values)
    if min(len(x), len(y)) < 2:
        raise InputError("A map needs at least two cells each way.")
    across, up = np.ptp(x) / (len(x) - 1), np.ptp(y) / (len(y) - 1)
    if not (np.allclose(np.diff(x), across, rtol=1e-6) and np.allclose(np.diff(y), up, rtol=1e-6)):
        raise InputError(
            "A GeoTIFF needs cells of one size. Make the map with `cell=`, or write NetCDF."
        )
    transform = rasterio.Affine(across, 0, x[0] - across / 2, 0, -up, y[-1] + up / 2)
    profile = {"width": len(x), "height": len(y), "count": len(bands), "dtype": "float64"}
    placing = {"crs": crs, "transform": transform, "nodata": np.nan}
    # GDAL only logs a full disk, so the bytes are written by Python, which raises.
    with rasterio.MemoryFile() as memory:
        with memory.open(driver="GTiff", compress="deflate", **profile, **placing) as file:
            file.write(np.array(list(bands.values()), dtype=float))
            file.descriptions = tuple(bands)
        path.write_bytes(memory.read())


def _with_time_axis(maps: xr.Dataset) -> xr.Dataset:
    """Maps whose `time` is a CF axis, with the periods' bounds. Dates with a zone go to UTC."""
    times = maps["time"]
    zone = times.attrs.get("time_zone")
    edges = [maps[name].values for name in ("time", "time_end") if name in maps.coords]
    attributes = {"axis": "T", "standard_name": "time"} | ({"time_zone": zone} if zone else {})
    encoding: dict[str, object] = {"_FillValue": None}
    if times.dtype.kind == "M":
        options = {"ambiguous": np.ones(len(times), bool), "nonexistent": "shift_forward"}
        zoned = (pd.DatetimeIndex(dates).tz_localize(zone or "UTC", **options) for dates in edges)
        edges = [dates.tz_convert(None).to_numpy() for dates in zoned]
        encoding |= {
            "units": "seconds since 1970-01-01",
            "calendar": "proleptic_gregorian",
            "dtype": "f8",
        }
    if len(edges) > 1:
        attributes["bounds"] = "time_bounds"
        bounds = xr.Variable(("time", "bounds"), np.column_stack(edges), encoding=encoding)
        # A DataArray loses the variable of bounds, but keeps a coordinate.
        ends = xr.Variable("time", edges[1], encoding=encoding)
        maps = maps.assign_coords(time_end=ends).assign(time_bounds=bounds)
    return maps.assign_coords(time=xr.Variable("time", edges[0], attributes, encoding))


def _netcdf(maps: xr.Dataset, crs: str | None, path: Path) -> None:
    if slashed := [name for name in maps.variables if "/" in str(name)]:
        raise InputError(f"NetCDF allows no slash in a name, so rename {slashed[0]!r}.")
    for axis, angle, side in (("x", "longitude", "east"), ("y", "latitude", "north")):
        names = {"standard_name": f"projection_{axis}_coordinate"}
        if is_geographic(crs):
            names = {"standard_name": angle, "units": f"degrees_{side}"}
        maps = maps.assign_coords({axis: maps[axis].assign_attrs(names, axis=axis.upper())})
    if crs is not None:
        marked = {name: maps[name].assign_attrs(grid_mapping="spatial_ref") for name in maps}
        maps = maps.assign(marked).assign_attrs(crs=crs)
        wkt = as_wkt(crs)
        attrs = {"crs_wkt" if wkt else "epsg_code": wkt or crs, "spatial_ref": wkt or crs}
        maps.coords["spatial_ref"] = xr.Variable((), np.int32(0), attrs)
    maps = _with_time_axis(maps) if "time" in maps.indexes else maps
    encoding = {axis: {"_FillValue": None} for axis in "xy"}
    maps = maps.assign_attrs(Conventions="CF-1.8")
    path.write_bytes(maps.to_netcdf(engine="h5netcdf", encoding=encoding))


def write_map(
    maps: xr.Dataset | xr.DataArray, path: Source, *, crs: CRSLike = None, overwrite: bool = False
) -> None:
    """Write a map on `y` and `x`, such as `fit.intensity()`, as GeoTIFF (.tif) or NetCDF (.nc).

    A GeoTIFF has a named band for each variable, and for each type, class or period. For a
    band in each period alone, write one variable, such as `fit.intensity()["median"]`.

    Args:
        crs: The CRS to write in, such as "EPSG:4326". The default is the map's own, which is its
            window's. The values keep their units. A map without a CRS is taken to be in this one.
        overwrite: Whether an existing file may be replaced.
    """
    instance("maps", maps, xr.Dataset, xr.DataArray)
    own = maps.attrs.get("crs")
    maps = maps if isinstance(maps, xr.Dataset) else maps.to_dataset(name=maps.name or "value")
    if not maps.data_vars or not all({"x", "y"} <= set(array.dims) for array in maps.values()):
        raise InputError("Every variable of a map must have the dimensions x and y.")
    ending = one_of("A map file's ending", Path(path).suffix.lower(), (".tif", ".tiff", ".nc"))
    maps, crs = maps_in(crs, maps, own) if crs and own else maps, crs or own
    with replacing(path, overwrite) as scratch:
        write = _netcdf if ending == ".nc" else _geotiff
        write(maps, None if crs is None else as_text(crs), scratch)
    # A GIS would show what these hold of the former map, in place of the new one's own.
    target = Path(path).expanduser()
    for ending in _SIDECARS:
        Path(f"{target}{ending}").unlink(missing_ok=True)


def _as_text(value: object) -> object:
    formula_like = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{value}" if formula_like else value


def write_table(
    table: pd.DataFrame | xr.Dataset, path: Source, *, crs: CRSLike = None, overwrite: bool = False
) -> None:
    """Write a table, such as `fit.summary()` or `fit.series()`, as CSV in UTF-8.

    A label that begins with = + - or @ gets an apostrophe, so that a spreadsheet keeps it as text.

    Args:
        crs: The CRS in which to write the x and y of predictions or of a map.
        overwrite: Whether an existing file may be replaced.
    """
    instance("table", table, pd.DataFrame, xr.Dataset)
    own = table.attrs.get("crs")
    table = table.to_dataframe() if isinstance(table, xr.Dataset) else table
    if crs is not None:
        table = table.reset_index([axis for axis in "xy" if axis in table.index.names])
        if own is None or not {"x", "y"} <= set(table.columns):
            raise InputError("`crs` needs predictions or a map from a window that has a CRS.")
        x, y = transformer(own, crs).transform(table["x"].to_numpy(), table["y"].to_numpy())
        table = table.assign(x=x, y=y)
    safe = table.astype(object).map(_as_text)
    safe = safe.rename(index=_as_text, columns=_as_text).rename_axis(index=_as_text)
    with replacing(path, overwrite) as scratch:
        safe.to_csv(scratch)
