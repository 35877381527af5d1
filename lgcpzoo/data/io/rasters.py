"""Covariates from GeoTIFF, ESRI ASCII and NetCDF files, read only as far as they are needed."""

import itertools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from lgcpzoo.data.crs import CRSLike
from lgcpzoo.data.extras import from_geo_extra
from lgcpzoo.data.io.files import Source, opened
from lgcpzoo.data.io.layouts import table_lattice
from lgcpzoo.data.io.tables import TABLE_ENDINGS
from lgcpzoo.data.pixels import MAX_CLASSES, Pixels, read_pixels
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.sentinels import NoData
from lgcpzoo.data.warping import upright
from lgcpzoo.data.window import Window
from lgcpzoo.errors import DataWarning, InputError, filtering, instance, one_of, warn

_DRIVERS = {".tif": "GTiff", ".tiff": "GTiff", ".asc": "AAIGrid"}
RASTER_ENDINGS = *_DRIVERS, ".nc", ".nc4"
_ENDINGS = *RASTER_ENDINGS, *TABLE_ENDINGS
_ASCII_HEADER = re.compile(r"\s*(ncols|nrows|[xy]ll\w+|cellsize|d[xy]|nodata_value)\s+(\S+)", re.I)
_NO_VALUE = {"na", "nan", "null", "*"}
# GDAL's buffer for a file's blocks, in bytes. Its default is a twentieth of the machine's memory.
_BLOCK_CACHE = 32 * 2**20
# A palette with more colours in use than this shades a quantity, and names no classes.
_MAX_COLOURS = 64
Levels = Sequence[str] | Mapping[Any, str | None] | bool | None


def _ascii_number(path: Path, word: str) -> float:
    try:
        return np.nan if word.lower() in _NO_VALUE else float(word.replace(",", "."))
    except ValueError:
        raise InputError(f"{path.name} holds {word[:30]!r}, which is not a number.") from None


def _ascii_block(path: Path, rows: range, columns: range) -> np.ndarray:
    """Some rows and columns of an ESRI ASCII grid.

    They are parsed here because GDAL would read R's NA as zero, and round to float32.
    """
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        header, line = {}, ""
        for line in filter(str.strip, file):
            if not (entry := _ASCII_HEADER.match(line)):
                break
            header[entry[1].lower()] = _ascii_number(path, entry[2])
        words = itertools.chain(line.split(), itertools.chain.from_iterable(map(str.split, file)))
        width, block = int(header["ncols"]), np.empty((len(rows), len(columns)))
        for row in range(rows.stop):
            if len(cells := list(itertools.islice(words, width))) < width:
                raise InputError(f"{path.name} ends in row {row + 1}, so part of it is missing.")
            if row in rows:
                block[row - rows.start] = [_ascii_number(path, cells[k]) for k in columns]
    return np.where(block == header.get("nodata_value", np.nan), np.nan, block)


def _class_names(path: Path, band: int) -> dict[float, str] | None:
    """The class names, by code, in GDAL's .aux.xml file: its categories or attribute table."""
    try:
        root = ElementTree.parse(f"{path}.aux.xml").find(f"PAMRasterBand[@band='{band}']")
    except (OSError, ElementTree.ParseError):
        return None
    if root is None:
        return None
    categories = enumerate(root.iter("Category"))
    if names := {float(code): node.text for code, node in categories if node.text}:
        return names
    # To GDAL, the usage 5 is the pixel's value, and the type 2 is text.
    fields = [(node.findtext("Usage"), node.findtext("Type")) for node in root.iter("FieldDefn")]
    code = next((k for k, (usage, _) in enumerate(fields) if usage == "5"), 0)
    label = next((k for k, (_, kind) in enumerate(fields) if kind == "2"), None)
    rows = [[cell.text or "" for cell in row] for row in root.iter("Row")]
    try:
        return {float(row[code]): row[label] for row in rows if label and row[label]} or None
    except (IndexError, ValueError):
        return None


def classes_in(values: np.ndarray, names: dict[float, str] | None = None) -> dict[float, str]:
    """Each code that occurs, with its name; by default, the code as text."""
    codes = np.unique(values[~np.isnan(values)]).tolist()
    return {code: (names or {}).get(code, f"{code:.15g}") for code in codes}


def _gdal_pixels(path: Path, file: Any, band: int | str | None, **options: Any) -> Pixels:
    names = {name: i for i, name in enumerate(file.descriptions, start=1) if name}
    names |= {str(i): i for i in file.indexes}
    only = band is None and file.count == 1
    index = 1 if only else names[one_of(f"In {path.name}, band", band and str(band), names)]
    # GDAL carries CF's attributes over from a NetCDF file as text.
    tags = file.tags(index)
    attrs = {"scale_factor": file.scales[index - 1], "add_offset": file.offsets[index - 1]}
    attrs |= {"_FillValue": np.nan}  # NetCDF's default does not hold here
    attrs |= {key: tags[key].strip("{}") for key in ("flag_values", "flag_meanings") if key in tags}
    attrs |= {"crs": file.crs.to_string()} if file.crs else {}

    def load(rows: range, columns: range) -> np.ndarray:
        if path.suffix.lower() == ".asc":
            return _ascii_block(path, rows, columns)
        part = (rows.start, rows.stop), (columns.start, columns.stop)
        block = file.read(index, window=part, masked=True)
        return np.where(block.mask, np.nan, block.data) if block.mask.any() else block.data

    place, x, y = file.transform, np.arange(file.width) + 0.5, np.arange(file.height) + 0.5
    if place.b or place.d:
        options["tilt"] = place
    else:
        x, y = place.c + place.a * x, place.f + place.e * y
    unread = xr.DataArray(np.broadcast_to(0.0, file.shape), {"y": y, "x": x}, attrs=attrs)
    labels = _class_names(path, index)
    options["named"] |= bool(labels)
    pixels = read_pixels(unread, path.name, load=load, **options)
    coloured = file.colorinterp[index - 1].name == "palette" or Path(f"{path}.vat.dbf").is_file()
    if pixels.levels is not None or not (labels or coloured):
        return pixels
    classes = classes_in(pixels.values, labels)
    return pixels._replace(levels=classes) if labels or len(classes) <= _MAX_COLOURS else pixels


def _by_gdal(path: Path, band: int | str | None, **options: Any) -> Pixels:
    rasterio = from_geo_extra("rasterio", f"Reading {path.name}")
    try:
        with (
            rasterio.Env(GDAL_CACHEMAX=_BLOCK_CACHE),
            filtering("error", rasterio.errors.NotGeoreferencedWarning),
            rasterio.open(path, driver=_DRIVERS[path.suffix.lower()]) as file,
        ):
            return _gdal_pixels(path, file, band, **options)
    except rasterio.errors.NotGeoreferencedWarning:
        raise InputError(
            f"{path.name} does not say where it lies. Export it again from your GIS."
        ) from None
    except rasterio.errors.RasterioError as error:
        raise InputError(f"{path.name} is not a readable raster: {error}") from None


def _netcdf(path: Path, band: int | str | None, **options: Any) -> Pixels:
    undecoded: Any = dict.fromkeys(("mask_and_scale", "decode_times", "decode_timedelta"), False)
    try:
        with filtering("ignore", UserWarning):  # of variables that are named and absent
            data = xr.open_dataset(path, decode_coords="all", cache=False, **undecoded)
    except (LookupError, OSError, TypeError, ValueError) as error:
        raise InputError(f"{path.name} is not a readable NetCDF file: {error}") from None
    with data:
        maps = [str(name) for name in data if data[name].ndim >= 2 and "bnds" not in str(name)]
        only = band is None and len(maps) == 1
        array = data[maps[0] if only else one_of(f"In {path.name}, band", band, maps)]
        array = array.assign_attrs({"crs": data.attrs["crs"]} if "crs" in data.attrs else {})
        return read_pixels(array, f"{array.name} in {path.name}", **options)


def file_pixels(path: Path, band: int | str | None, **options: Any) -> Pixels:
    """One band of a raster file. The options are those of `read_pixels`."""
    ending = one_of("A raster file's ending", path.suffix.lower(), _ENDINGS)
    if ending in TABLE_ENDINGS:
        return read_pixels(table_lattice(path, band), path.name, **options)
    return (_by_gdal if ending in _DRIVERS else _netcdf)(path, band, **options)


def _warn_of_classes(values: np.ndarray) -> None:
    """Say so if many pixels share a few whole numbers, as the codes of classes do."""
    some = values[:: 1 + len(values) // 500, :: 1 + values.shape[1] // 500]
    codes = np.unique(some[np.isfinite(some)])
    if 3 <= len(codes) <= min(MAX_CLASSES, some.size / 100) and (codes % 1 == 0).all():
        warn(
            f"A raster holds only the values {', '.join(f'{code:g}' for code in codes)}, and is "
            "read as numbers, with one slope. If they are classes, pass levels=True or their "
            "names (--levels on the command line). Pass levels=False to keep the numbers.",
            DataWarning,
        )


def are_named(levels: Levels) -> bool:
    """Whether a reader's argument names each code."""
    return not isinstance(levels, bool | None)


def with_levels(pixels: Pixels, levels: Levels, counts: bool) -> Pixels:
    """The pixels with the levels that a reader's argument asks for, or as counts."""
    pixels, levels = pixels._replace(counts=counts or pixels.counts), False if counts else levels
    if levels is None and pixels.levels is None and pixels.values.dtype.kind in "iuf":
        _warn_of_classes(pixels.values)
    if levels is True:
        return pixels._replace(levels=pixels.levels or classes_in(pixels.values))
    return pixels if levels is None else pixels._replace(levels=None if levels is False else levels)


def read_raster(
    path: Source,
    *,
    band: int | str | None = None,
    levels: Levels = None,
    crs: CRSLike = None,
    window: Window | None = None,
    nodata: NoData = None,
    counts: bool = False,
) -> Raster:
    """A covariate from a GeoTIFF, ESRI ASCII or NetCDF file, or a table of x, y and a value.

    Args:
        band: The band's number, from 1, or its name or that of a variable or a column.
        levels: For a factor, a mapping from each of the file's codes to its name, as for `Raster`;
            or the names of the codes from 0. By default a file is a factor if it says that it
            holds classes. True makes it one in any case, and False keeps its numbers.
        crs: Replaces the file's own; "none" says that it has none.
        window: Reads only the pixels around it, and projects them to its CRS.
        nodata: As for `Raster`, besides the codes that the file declares.
        counts: True says that each pixel holds a number of things, such as people, so that
            projecting keeps their totals. A `population` is taken so in any case.
    """
    if window is not None:
        instance("window", window, Window)
    with opened(path, _ENDINGS, band) as (file, band):
        pixels = file_pixels(
            file, band, crs=crs, window=window, nodata=nodata, named=are_named(levels)
        )
    return upright(with_levels(pixels, levels, counts), window, file.name)
