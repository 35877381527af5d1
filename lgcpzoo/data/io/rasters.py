"""Covariates from raster files."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lgcpzoo.data.covariates import bounds_of
from lgcpzoo.data.crs import CRSLike
from lgcpzoo.data.io.archives import opened
from lgcpzoo.data.io.files import Source
from lgcpzoo.data.io.raster_files import RASTER_ENDINGS, classes_in, file_pixels
from lgcpzoo.data.pixels import Pixels
from lgcpzoo.data.raster import Raster, raster_of
from lgcpzoo.data.window import Window
from lgcpzoo.errors import DataWarning, instance, warn

Levels = Sequence[str] | Mapping[Any, str | None] | bool | None
_MAX_CLASSES = 12


def _warn_of_classes(values: np.ndarray) -> None:
    """Say so if many pixels share a few whole numbers, as the codes of classes do."""
    some = values[:: 1 + len(values) // 500, :: 1 + values.shape[1] // 500]
    codes = np.unique(some[np.isfinite(some)])
    if 3 <= len(codes) <= min(_MAX_CLASSES, some.size / 100) and (codes % 1 == 0).all():
        warn(
            f"A raster holds only the values {', '.join(f'{code:g}' for code in codes)}, and is "
            "read as numbers, with one slope. If they are classes, pass levels=True or their "
            "names (--levels on the command line). Pass levels=False to keep the numbers.",
            DataWarning,
        )


def with_levels(pixels: Pixels, levels: Levels) -> Pixels:
    """The pixels with the levels that a reader's argument asks for."""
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
    nodata: ArrayLike | None = None,
) -> Raster:
    """A covariate from a GeoTIFF, ESRI ASCII or NetCDF file, with its nodata, scale and offset.

    Args:
        band: The band's number, from 1, or its name or that of a NetCDF variable.
        levels: For a factor, a mapping from each of the file's codes to its name, as for `Raster`;
            or the names of the codes from 0. By default a file is a factor if it says that it
            holds classes. True makes it one in any case, and False keeps its numbers.
        crs: Replaces the file's own; "none" says that it has none.
        window: Reads only the pixels over its bounding box, and a few around them.
        nodata: A number, or several, that stand for missing values besides those declared.
    """
    if window is not None:
        instance("window", window, Window)
    with opened(path, RASTER_ENDINGS, band) as (file, band):
        bounds_in = None if window is None else bounds_of(window, file.name)
        pixels = file_pixels(file, band, crs=crs, bounds_in=bounds_in, nodata=nodata)
    return raster_of(with_levels(pixels, levels))
