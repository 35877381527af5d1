"""Data and independent calculations that several test files share."""

import gzip
import json
import os
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.special import gamma, kv

import lgcpzoo as lz

REFERENCE = Path(__file__).parent / "reference"
SQUARE = lz.Window.box(0, 0, 100, 100)


def long_case(*values, id=None):
    """A case of a parametrised test that only `make validate` runs."""
    return pytest.param(*values, id=id, marks=pytest.mark.validate)


def reference(name):
    path = next(REFERENCE.glob(f"{name}.json*"))
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        return json.load(file)


def matern_correlation(distance, range_, nu):
    if nu == np.inf:
        return np.exp(-2 * (distance / range_) ** 2)
    t = np.maximum(np.sqrt(8 * nu) * distance / range_, 1e-10)
    return 2 ** (1 - nu) / gamma(nu) * t**nu * kv(nu, t)


def dense_precision(shape, cell, range_, sigma, nu=1):
    """The lattice precision, from the stencil written out cell by cell."""
    rows, columns = shape
    stencil = np.eye(rows * columns) * 8 * nu * (cell / range_) ** 2
    k2 = stencil[0, 0]
    for i in range(rows * columns):
        for j in (i + 1, i + columns):
            if j < rows * columns and (j == i + columns or j % columns):
                stencil[[i, j], [i, j]] += 1
                stencil[[i, j], [j, i]] -= 1
    return np.linalg.matrix_power(stencil, nu + 1) / (4 * np.pi * nu * k2**nu * sigma**2)


def dense_mesh_precision(mesh, range_, sigma, nu=1):
    """The SPDE precision, assembled triangle by triangle with the cotangent formula."""
    mass, stiffness = np.zeros(mesh.size), np.zeros((mesh.size, mesh.size))
    for triangle in mesh.triangles:
        for i, j, k in (np.roll(triangle, shift) for shift in range(3)):
            a, b = mesh.vertices[[j, k]] - mesh.vertices[i]
            doubled_area = abs(a[0] * b[1] - a[1] * b[0])
            mass[i] += doubled_area / 6
            stiffness[np.ix_([j, k], [j, k])] += (
                a @ b / doubled_area / 2 * np.array([[1, -1], [-1, 1]])
            )
    kappa2 = 8 * nu / range_**2
    operator = kappa2 * np.diag(mass) + stiffness
    return (
        operator
        @ np.linalg.matrix_power(operator / mass[:, None], nu)
        / (4 * np.pi * nu * kappa2**nu * sigma**2)
    )


def slope_covariates():
    centres = np.arange(2.5, 100, 5)
    return {"east": lz.Raster(np.tile(centres / 100, (20, 1)), centres, centres)}


def scatter_counts(counts, cell, rng):
    """Points placed uniformly in the cells of a count table whose corner is the origin."""
    row, column = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    return (np.column_stack([column, row]) + rng.uniform(size=(len(row), 2))) * cell


def small_pattern(seed=1, level=-3.2):
    """An LGCP on SQUARE with range 25, sigma 0.8 and a slope of 1 in `east`."""
    rng = np.random.default_rng(seed)
    xy = np.stack(np.meshgrid(*[np.arange(2.5, 100, 5)] * 2), axis=-1).reshape(-1, 2)
    distance = np.linalg.norm(xy[:, None] - xy, axis=-1)
    field = 0.8 * np.linalg.cholesky(matern_correlation(distance, 25, 1)) @ rng.normal(size=400)
    counts = rng.poisson(25 * np.exp(level + xy[:, 0] / 100 + field))
    return lz.PointPattern(scatter_counts(counts.reshape(20, 20), 5, rng), SQUARE)


def uniform_pattern(n, window=SQUARE, seed=0):
    x0, y0, x1, y1 = window.bounds
    xy = np.random.default_rng(seed).uniform((x0, y0), (x1, y1), size=(20 * n, 2))
    return lz.PointPattern(xy[window.contains(xy)][:n], window)


def with_total(fit, site=None):
    """The summary's means and sds, with a row for the expected number of points."""
    table = fit.summary()[["mean", "sd"]]
    table.loc["total"] = fit.count(site=site).mean(), fit.count(site=site).std()
    return table


def assert_agree(first, second, *, shift, ratio, site=None, without=()):
    """Means within `shift` sd of the second fit's, and sds within the share `ratio`."""
    a, b = (with_total(fit, site).drop(list(without)) for fit in (first, second))
    report = a.join(b.add_prefix("exact "))
    report["shift"], report["ratio"] = (a["mean"] - b["mean"]) / b["sd"], a["sd"] / b["sd"]
    print(f"\n{report.to_string()}")
    assert (report["shift"].abs() < shift).all()
    assert ((report["ratio"] - 1).abs() < ratio).all()
    return report


def block_scores(elpd):
    """The pointwise values of an ELPDData, under either ArviZ."""
    return (elpd.elpd_i if hasattr(elpd, "elpd_i") else elpd.loo_i).values


def external(name):
    """The folder of data that may not be redistributed; the test is skipped without it."""
    folder = Path(os.environ.get("LGCPZOO_DATA", "missing")) / name
    if not folder.is_dir():
        pytest.skip(f"LGCPZOO_DATA does not name a folder that holds {name}")
    return folder


def bei_on_cells(bei, cell):
    """The references' data: bilinear covariates at the cell centres, standardised."""
    x, y = np.arange(cell / 2, 1000, cell), np.arange(cell / 2, 500, cell)
    covariates = {}
    for name, raster in bei.covariates.items():
        values = RegularGridInterpolator((raster.y, raster.x), raster.values)((y[:, None], x))
        covariates[name] = lz.Raster((values - values.mean()) / values.std(), x, y)
    grid = lz.Grid(bei.pattern.window, cell, pad=100)
    return lz.Observation(bei.pattern, grid, covariates, integration="cells")
