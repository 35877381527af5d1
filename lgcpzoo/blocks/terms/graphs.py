"""The neighbours of polygons, and the intrinsic autoregression on a graph."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse import csgraph

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.fields.precision import host_factor
from lgcpzoo.data.labels import Labels
from lgcpzoo.domains.observations.areas import Areas
from lgcpzoo.domains.observations.observation import arguments_of
from lgcpzoo.errors import InputError, instance, positive
from lgcpzoo.linalg import Sparsity

# Borders that lie this share of the window's size apart are taken as one.
_ROUNDING = 1e-6


def neighbours(areas: Areas, *, corners: bool = True, gap: float | None = None) -> sparse.csr_array:
    """The symmetric matrix with a 1 for each two polygons that touch, in the polygons' order.

    Args:
        corners: False leaves out those that meet at a point alone.
        gap: The distance within which polygons count as touching, for a map whose borders do not
            quite meet. The default is a millionth of the window's size.
    """
    instance("areas", areas, Areas)
    shapes = arguments_of(areas)["polygons"].regions.shapes
    gap = _ROUNDING * areas.window.size if gap is None else positive("gap", gap)
    pairs = shapely.STRtree(shapes).query(shapes, "dwithin", gap)
    first, second = pairs[:, pairs[0] < pairs[1]]
    if not corners:
        near = shapely.intersection(
            shapely.buffer(shapes, gap, quad_segs=2)[first], shapely.boundary(shapes)[second]
        )
        first, second = np.array([first, second])[:, shapely.length(near) > 4 * gap]
    upper = sparse.csr_array((np.ones(len(first)), (first, second)), (len(shapes),) * 2)
    return sparse.csr_array(upper + upper.T)


def icar_precision(neighbours: Any, *, scaled: bool = True) -> sparse.csr_array:
    """The precision D - W of an intrinsic autoregression (Besag), where D has the row sums of W.

    An island, which has no neighbour, gets 1 on the diagonal, and so an independent effect.
    `gaussian_block` makes each other connected part sum to zero (Freni-Sterrantino et al., 2018).

    Args:
        neighbours: W: a symmetric matrix with a 1, or a positive weight, for each two neighbours.
        scaled: Whether each connected part is scaled so that the geometric mean of its variances
            is 1 (Sørbye and Rue, 2014). An sd then means the same on any graph, as BYM2 requires.
    """
    graph = sparse.csr_array(as_square("The matrix of neighbours", neighbours))
    graph = graph - sparse.diags_array(graph.diagonal())
    faults = sparse.coo_array((abs(graph - graph.T) > 1e-9 * abs(graph)) + (graph < 0))
    if faults.nnz:
        row, column = faults.row[0], faults.col[0]
        raise InputError(
            f"The matrix of neighbours has {graph[row, column]:.6g} in row {row} and column "
            f"{column}, and {graph[column, row]:.6g} in row {column} and column {row}. It must be "
            "symmetric and nowhere negative, as (W != 0) + (W != 0).T is."
        )
    degrees = graph.sum(axis=1)
    precision = sparse.csr_array(sparse.diags_array(degrees + (degrees == 0), dtype=float) - graph)
    if not scaled:
        return precision
    sparsity = Sparsity.of(precision)
    factor = host_factor(sparsity, sparsity.values_of(precision), level_constraints([precision]))
    if factor is None:
        raise InputError("The neighbours' weights differ too widely. Set the least ones to zero.")
    logs = np.log(factor.selected_inverse()[sparsity.rows == sparsity.columns])
    parts = csgraph.connected_components(precision, directed=False)[1]
    scales = np.exp(np.bincount(parts, logs) / np.bincount(parts))
    return sparse.csr_array(sparse.diags_array(scales[parts]) @ precision)


def level_constraints(matrices: Sequence[Any]) -> Floats:
    """Unit rows that sum each connected part in which the rows of all the matrices sum to zero."""
    parts = csgraph.connected_components(sum(map(abs, matrices)), directed=False)[1]
    sizes = np.bincount(parts)
    is_free = sizes > 1
    for matrix in matrices:
        is_free[parts[np.abs(matrix.sum(axis=1)) > 1e-14 * abs(matrix).sum(axis=1)]] = False
    return np.asarray((np.flatnonzero(is_free)[:, None] == parts) / np.sqrt(sizes[parts]))


def as_square(what: str, matrix: Any) -> sparse.coo_array:
    """A user's fixed square matrix, with its entries that are not zero."""
    if isinstance(matrix, jax.core.Tracer):
        raise InputError(
            f"{what} must be made of fixed SciPy or NumPy matrices. Keep the parameters apart from "
            "them, as in (tau, matrix) or (values, (rows, columns))."
        )
    if isinstance(matrix, pd.DataFrame):
        raise InputError(
            f"{what} has labels, which would be lost. Put its rows and columns in the order of the "
            "block's values, as with .loc[order, order], and pass it bare, with .to_numpy()."
        )
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"{what} needs a square matrix, and not the shape {shape}.")
    plain = matrix if sparse.issparse(matrix) else np.asarray(matrix)
    square = sparse.csr_array(plain, dtype=float, copy=True)
    square.eliminate_zeros()
    if not np.isfinite(square.data).all():
        raise InputError(f"{what} has an entry that is missing or infinite. Correct it.")
    return sparse.coo_array(square)


def polygon_labels(areas: Areas) -> Labels:
    """What names the polygons, whether or not they have periods."""
    return arguments_of(areas)["polygons"].labels
