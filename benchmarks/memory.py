"""The peak memory of reading a plot from a large raster, and of making a large map."""

import math
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import in_fresh_process, timed_fit

SIDE, CRS = 11_000, "EPSG:32632"


def write_raster(path: Path) -> dict:
    import rasterio

    layout = {"width": SIDE, "height": SIDE, "count": 1, "dtype": "float32", "compress": "deflate"}
    place = {"crs": CRS, "transform": rasterio.Affine(10, 0, 450_000, 0, -10, 5_600_000)}
    with rasterio.open(path, "w", driver="GTiff", **layout, **place) as file:
        file.write(np.add.outer(*[np.arange(SIDE, dtype="float32") // 100] * 2), 1)
    return {}


def importing() -> dict:
    from lgcpzoo import fit, models  # noqa: F401

    return {}


def reading(path: Path) -> dict:
    import lgcpzoo as lz

    plot = lz.Window.box(500_000, 5_550_000, 500_100, 5_550_100, CRS)
    return {"cells": lz.read_raster(path, window=plot).values.size}


def mapping(cells: int) -> dict:
    import lgcpzoo as lz

    bei = lz.datasets.bei()
    fit = timed_fit(lz.models.lgcp(bei.pattern, "~ elev + grad", bei.covariates))[0]
    cell = math.sqrt(bei.pattern.window.area / cells)
    return {"cells": fit.intensity(cell=cell)["mean"].size}


def run(folder: Path) -> dict:
    with tempfile.TemporaryDirectory() as temporary:
        in_fresh_process(write_raster, path := Path(temporary) / "large.tif")
        rows = {
            "Importing `fit` and `models`": in_fresh_process(importing),
            "A 100 m plot of a GeoTIFF of 11,000 by 11,000 pixels": in_fresh_process(reading, path),
        }
    rows["The default fit of bei, mapped on a million cells"] = in_fresh_process(mapping, 1_000_000)
    return {"table": rows}
