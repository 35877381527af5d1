"""Some districts with slanting borders, their people, and cases among those."""

import geopandas as gpd
import numpy as np
import shapely

import lgcpzoo as lz
from tests.helpers import SQUARE


def districts(count=12, seed=0):
    """Voronoi cells that fill the square, with a name, people, a share of poverty and a soil."""
    rng = np.random.default_rng(seed)
    seeds = shapely.multipoints(rng.uniform(0, 100, (count, 2)))
    cells = shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=SQUARE.geometry))
    columns = {
        "name": [f"D{number}" for number in range(count)],
        "people": rng.integers(500, 20_000, count),
        "poor": rng.uniform(0, 1, count),
        "soil": np.resize(["clay", "sand", "peat"], count),
    }
    shapes = shapely.intersection(cells, SQUARE.geometry)
    return gpd.GeoDataFrame(columns, geometry=shapes).set_index("name")


def scattered(table, counts, rng):
    """So many points in each district, spread evenly."""
    parts = [np.zeros((0, 2))]
    for shape, count in zip(table.geometry, counts, strict=True):
        xy = rng.uniform(shape.bounds[:2], shape.bounds[2:], (20 * count + 50, 2))
        parts.append(xy[shapely.contains_xy(shape, *xy.T)][:count])
    return np.concatenate(parts)


def cases_in(table, rate=0.003, seed=0):
    """Cases whose risk rises with poverty, and their number in each district."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rate * table["people"] * np.exp(table["poor"] - 0.5))
    return lz.PointPattern(scattered(table, counts, rng), SQUARE), counts


def cases_by_year(table, people, years, rate=0.002, seed=0):
    """Cases with a constant risk, and their counts, for `people` by district and year."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rate * np.asarray(people))
    xy = np.concatenate([scattered(table, column, rng) for column in counts.T])
    marks = {"year": np.repeat(years, counts.sum(axis=0)) + 0.5}
    return lz.PointPattern(xy, SQUARE, marks), counts


def poisson_regression(counts, columns, exposure):
    """The maximum-likelihood coefficients, by Newton's method."""
    design = np.column_stack([np.ones(len(counts)), *columns]).astype(float)
    beta = np.append(np.log(np.sum(counts) / np.sum(exposure)), np.zeros(len(columns)))
    for _ in range(30):
        means = np.asarray(exposure) * np.exp(design @ beta)
        beta += np.linalg.solve(design.T * means @ design, design.T @ (counts - means))
    return beta
