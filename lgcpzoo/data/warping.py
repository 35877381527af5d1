"""Rasters brought to another CRS, or turned upright, by GDAL's warper."""

from itertools import product
from typing import Any

import numpy as np
import shapely
import xarray as xr
from scipy import ndimage
from shapely.affinity import affine_transform

from lgcpzoo.arrays import Floats
from lgcpzoo.data.crs import (
    Bounds,
    CRSLike,
    Extent,
    as_text,
    is_geographic,
    lattice,
    plane_of,
    same_plane,
)
from lgcpzoo.data.extras import from_geo_extra
from lgcpzoo.data.pixels import MAX_CLASSES, Pixels, read_pixels
from lgcpzoo.data.prepared import covers_xy
from lgcpzoo.data.projecting import carried, must_project, presumed_crs, projected, transformer
from lgcpzoo.data.raster import Raster, origin_of, raster_of
from lgcpzoo.data.window import Window
from lgcpzoo.errors import InputError
from lgcpzoo.limits import require_within

# The warper needs a CRS, and any will do for turning a raster that has none.
_ANY_PLANE = "EPSG:3857"
# GDAL's sum loses part of a pixel whose edge is just on a new one's, as along the equator.
_CENTRE = 0.5 + 2**-12
# Of a DataArray with more pixels than this, only the window's part is loaded.
_LARGE = 4_000_000


def _placed(pixels: Pixels) -> tuple[Raster, Any]:
    """Checked pixels, and the affine map from their columns and rows, top first, to their CRS."""
    affine = from_geo_extra("rasterio", "Projecting a raster").Affine
    raster = raster_of(pixels)
    (x0, _, _, y1), (across, up) = raster.bounds, raster.pixel
    tilt = np.reshape(tuple(pixels.tilt or affine.identity()), (3, 3))
    return raster, affine(*(tilt @ [[across, 0, x0], [0, -up, y1], [0, 0, 1]]).flat[:6])


def _footprint(place: Any, *box: float) -> shapely.Geometry:
    return affine_transform(shapely.box(*box), place.to_shapely())


def outline_of(pixels: Pixels) -> shapely.Geometry:
    """The ground that some pixels cover, in their CRS."""
    return _footprint(_placed(pixels)[1], 0, 0, len(pixels.x), len(pixels.y))


def _reach(bounds: Bounds, old: CRSLike, new: CRSLike) -> Bounds:
    """The box in a new CRS around a box, whose outline does not enclose it if it is the globe."""
    if not is_geographic(old) or is_geographic(new) or bounds[2] - bounds[0] < 180:
        return carried(bounds, old, new)
    x, y = np.ma.masked_invalid(transformer(old, new).transform(*lattice(bounds, 500)))
    return x.min(), y.min(), x.max(), y.max()


def warped(
    pixels: Pixels, target: CRSLike, bounds: Bounds | None = None, *, unblended: bool = False
) -> Raster:
    """Pixels in another CRS, over some bounds or all over, and of about their former area.

    Counts are shared out by area, classes come from the nearest pixel, and other numbers are
    interpolated bilinearly. If `unblended`, all come from the nearest, on pixels half as wide.
    """
    warp = from_geo_extra("rasterio.warp", "Projecting a raster")
    source, place = _placed(pixels)
    old, new = pixels.crs or target or _ANY_PLANE, target or pixels.crs or _ANY_PLANE
    row, column = np.array(source.values.shape) / 2
    middle = _footprint(place, column - 0.5, row - 0.5, column + 0.5, row + 0.5)
    side = np.sqrt(
        shapely.transform(middle, transformer(old, new).transform, interleaved=False).area
    )
    left, bottom, right, top = bounds or _reach(outline_of(pixels).bounds, old, new)
    if not np.isfinite([side, left, bottom, right, top]).all():
        raise InputError(f"The raster reaches beyond what {as_text(new)} can map. Pass `window`.")
    side, margin = (
        float(f"{side:.2g}") / (2 if unblended else 1),
        2 if bounds or pixels.counts else 0,
    )
    x, y = (
        side * (np.arange(np.floor(low / side) - margin, np.ceil(high / side) + margin) + _CENTRE)
        for low, high in ((left, right), (bottom, top))
    )
    require_within("pixels", len(x) * len(y), "The projected raster has", "Pass `window`")

    def resampled(values: Floats, method: str) -> Floats:
        return warp.reproject(
            values[::-1].copy(),
            np.full((len(y), len(x)), np.nan),
            src_transform=place,
            src_crs=plane_of(old).to_wkt(),
            src_nodata=np.nan,
            dst_transform=type(place)(side, 0, x[0] - side / 2, 0, -side, y[-1] + side / 2),
            dst_crs=plane_of(new).to_wkt(),
            dst_nodata=np.nan,
            resampling=warp.Resampling[method],
            # Left to itself, GDAL widens the kernel where pixels are oblong, and it is lopsided.
            XSCALE=1,
            YSCALE=1,
        )[0].reshape(len(y), len(x))

    if pixels.counts or unblended:
        values = resampled(source.values, "sum" if pixels.counts else "nearest")
    else:
        values = resampled(source.values, "nearest" if _has_classes(source) else "bilinear")
        # A new pixel at the rim has known ground in it, though perhaps not at its centre.
        known, blank = ~np.isnan(source.values), np.isnan(values)
        rim = np.where(known & ~ndimage.binary_erosion(known, iterations=2), 1, np.nan)
        nearest = ndimage.distance_transform_edt(blank, return_distances=False, return_indices=True)
        values = np.where(resampled(rim, "sum") > 0, values[tuple(nearest)], values)
    result = Pixels(values, x, y[::-1], source.levels, target or pixels.crs, counts=pixels.counts)
    return raster_of(result, origin=pixels)


def _has_classes(raster: Raster) -> bool:
    """Whether a raster is a factor, or has a few whole numbers, as a mask or a grade has."""
    known = raster.values[~np.isnan(raster.values)]
    is_few = (known % 1 == 0).all() and len(np.unique(known)) <= MAX_CLASSES
    return raster.levels is not None or bool(is_few)


def upright(pixels: Pixels, window: Window | None, what: str) -> Raster:
    """The Raster of some pixels, in a window's CRS or else in their own."""
    if window is not None and (must_project(window, pixels.crs, what) or pixels.tilt):
        return warped(pixels, window.crs, window.bounds)
    return warped(pixels, None) if pixels.tilt else raster_of(pixels)


def part_of(raster: Raster, what: str, window: Window | None, **options: Any) -> Pixels:
    """The pixels from which a raster was made, as far as a window needs them."""
    pixels = origin_of(raster)
    array = xr.DataArray(pixels.values, {"y": pixels.y, "x": pixels.x})
    options["crs"] = options.get("crs") or pixels.crs
    part = read_pixels(array, what, window=window, nodata=False, tilt=pixels.tilt, **options)
    return part._replace(levels=pixels.levels, counts=pixels.counts)


def raster_in(window: Window, source: Raster | xr.DataArray, what: str, counts: bool) -> Raster:
    """A raster in a window's CRS. One that was projected before starts again from its origin."""
    name = what[0].lower() + what[1:]
    if isinstance(source, xr.DataArray):
        pixels = read_pixels(source, what, window=window, whole=source.size <= _LARGE)
    else:
        crs = source.crs or presumed_crs(window, np.reshape(source.bounds, (2, 2)), name)
        origin = origin_of(source)
        is_blended = counts and not origin.counts and origin.values is not source.values
        if not (must_project(window, crs, name) or is_blended):
            return source
        pixels = part_of(source, what, window)
    return upright(pixels._replace(counts=counts or pixels.counts), window, name)


def _totals_by_points(polygons: np.ndarray, crs: CRSLike, source: Raster) -> Floats:
    """The counts in polygons that circle a pole, where they have no outline in degrees."""
    parts = int(np.clip(np.sqrt(_LARGE / source.values.size), 1, 32))
    rows, columns = np.nonzero(np.nan_to_num(source.values))
    convert, totals = transformer(source.crs, crs).transform, np.zeros(len(polygons))
    for across, up in product((np.arange(parts) + 0.5) / parts - 0.5, repeat=2):
        xy = convert(
            source.x[columns] + across * source.pixel[0], source.y[rows] + up * source.pixel[1]
        )
        totals += [covers_xy(polygon, *xy) @ source.values[rows, columns] for polygon in polygons]
    return totals / parts**2


def totals_in(polygons: np.ndarray, raster: Raster) -> Floats | None:
    """Each polygon's share of the counts from which a raster was projected.

    None says that the raster's own pixels serve.
    """
    pixels = origin_of(raster)
    if pixels.values is raster.values:
        return None
    source, place = _placed(pixels)
    given = polygons
    if pixels.crs is not None and raster.crs is not None:
        polygons = projected(polygons, raster.crs, pixels.crs, "The polygons")
    if is_geographic(pixels.crs):
        middle = outline_of(pixels).centroid.x
        polygons = shapely.transform(
            polygons, lambda xy: xy - np.outer(np.round((xy[:, 0] - middle) / 360), (360, 0))
        )
        if (np.diff(shapely.bounds(polygons)[:, ::2]) > 350).any():
            return _totals_by_points(given, raster.crs, source)
    on_grid = [affine_transform(polygon, (~place).to_shapely()) for polygon in polygons]
    polygons = shapely.make_valid(on_grid, method="structure", keep_collapsed=False)
    values = np.nan_to_num(source.values[::-1])
    totals = np.zeros(len(polygons))
    for number, polygon in enumerate(polygons):
        left, top, right, bottom = np.maximum(polygon.bounds, 0).astype(int)
        rows, columns = np.nonzero(values[top : bottom + 1, left : right + 1])
        rows, columns = rows + top, columns + left
        shares = covers_xy(polygon, columns + 0.5, rows + 0.5).astype(float)
        cut = covers_xy(polygon.boundary.buffer(0.75), columns + 0.5, rows + 0.5)
        boxes = shapely.box(columns[cut], rows[cut], columns[cut] + 1, rows[cut] + 1)
        shares[cut] = shapely.area(shapely.intersection(boxes, polygon))
        totals[number] = shares @ values[rows, columns]
    return totals


def maps_in(target: CRSLike, maps: xr.Dataset, crs: CRSLike) -> xr.Dataset:
    """Maps in another CRS, in which each pixel has the values of the cell that it lies in."""
    x, y = maps["x"].values, maps["y"].values
    if same_plane(target, Extent(crs, (x.min(), y.min(), x.max(), y.max()))):
        return maps
    numbers = np.arange(len(y) * len(x), dtype=float).reshape(len(y), len(x))
    cells = warped(Pixels(numbers, x, y, None, crs), as_text(target), unblended=True)
    found = xr.DataArray(cells.values, dims=("row", "column"))
    rows, columns = np.divmod(found.fillna(0).astype(int), len(x))
    moved = maps.drop_vars(["x", "y"]).isel(y=rows, x=columns).where(found.notnull())
    moved = moved.rename(row="y", column="x").assign_coords(x=cells.x, y=cells.y)
    for part in (moved, *moved.data_vars.values()):
        part.attrs = {key: note for key, note in part.attrs.items() if key not in ("crs", "extent")}
    return moved
