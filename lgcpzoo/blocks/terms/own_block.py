"""A user's own Gaussian block: reading its precision, its constraints and its index."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import linalg, sparse

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.blocks.fields.precision import PrecisionBlock, Weights
from lgcpzoo.blocks.latent import latent, observations_in
from lgcpzoo.blocks.terms.graphs import as_square, level_constraints, polygon_labels
from lgcpzoo.data.labels import shown
from lgcpzoo.domains.observations.areas import Areas
from lgcpzoo.domains.observations.locations import Locations
from lgcpzoo.domains.observations.observation import Observation, in_row_order
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.errors import InputError

_FORMS = (
    "a matrix, a pair (weight, matrix), a pair (values, (rows, columns)), or a list of such pairs"
)


def gaussian_block(
    name: str,
    obs: Observation | Sequence[Observation],
    precision: Any,
    *,
    index: Any = None,
    labels: Sequence[Hashable] | None = None,
    constraints: Any = None,
) -> Any:
    """Draw a zero-mean Gaussian vector with a sparse precision; return its values at the nodes.

    Every engine serves it. Under NumPyro's own, the site `{name}_white` is standard normal, and the
    deterministic site `name` holds the vector. `fit.field(name)` summarises each of its values.

    Args:
        name: The block's name.
        obs: The Observation, Locations or Areas that reads it. For a list of them, the same block
            is returned at the nodes of each, in a list.
        precision: A pair `(weight, matrix)`, or a list of pairs that are added up. Each matrix is a
            fixed SciPy or NumPy one, and each weight a number that may depend on parameters. A pair
            may also be `(values, (rows, columns))`, with a weight for each of some fixed entries.
            The sum must be symmetric, and positive definite under the constraints.
        index: Which value each node reads. By default each polygon of Areas, or each place of
            Locations, has its own. It may be a covariate's name; the value's number, from 0, for
            each node, place or polygon; or a sparse matrix of weights, with a row for each of
            those. For a list of observations it is one name, or a list.
        labels: What names each row of the precision. A covariate's values are looked up among
            them. The default is the polygons' index where each has its own value, or else 0, 1, 2
            and so on.
        constraints: A vector or a matrix A, for which the block is conditioned on A x = 0. By
            default the values sum to zero in each connected part in which the rows of all the
            matrices do, as for an ICAR or a random walk.
    """
    observations = observations_in(obs)
    weights, matrices = _terms(name, precision)
    size = max(max(matrix.shape) for matrix in matrices)
    whole = [own for own, weight in zip(matrices, weights, strict=True) if not weight.ndim]
    if unlike := [matrix.shape[0] for matrix in whole if matrix.shape[0] != size]:
        raise InputError(
            f"The terms of the precision of {name!r} have {unlike[0]} rows and {size}. Give them "
            "one size."
        )
    if constraints is not None:
        held = _orthonormal(name, constraints, size)
    else:
        held = level_constraints(whole) if len(whole) == len(weights) else np.zeros((0, size))

    indices = [index] * len(observations)
    if not isinstance(obs, Observation) and not (index is None or isinstance(index, str)):
        if not isinstance(index, list | tuple) or len(index) != len(observations):
            raise InputError(f"{name!r} needs a list with an index for each of its observations.")
        indices = list(index)
    names = _labels(name, labels, size)
    pairs = zip(observations, indices, strict=True)
    readers = {own: _reader(name, own, given, size, names) for own, given in pairs}
    if len(readers) < len(observations) and index is not None and not isinstance(index, str):
        raise InputError(
            f"{name!r} is given one observation twice. To read two of its values at a node, make "
            "`index` a sparse matrix."
        )
    if names is None and indices[0] is None and isinstance(observations[0], Areas):
        own = polygon_labels(observations[0]).table.index
        names = own if len(own) == size and own.nlevels == 1 else None

    tuples = None if names is None else tuple(names)
    block = PrecisionBlock.build(name, size, _entries(weights, matrices), held, readers, tuples)
    if not any(isinstance(weight, jax.core.Tracer) for weight in weights):
        block.require_proper(name, [np.asarray(weight, float) for weight in weights])
    at_nodes = latent(name, block, weights, *observations)
    return at_nodes[0] if isinstance(obs, Observation) else at_nodes


def _terms(name: str, precision: Any) -> tuple[Weights, list[sparse.coo_array]]:
    """The weights, and for each its matrix or else a matrix of ones at its entries."""
    what = f"The precision of {name!r}"
    if not isinstance(precision, list | tuple):
        precision = 1.0, precision
    is_one = len(precision) == 2 and not isinstance(precision[0], list | tuple)
    weights, matrices = [], []
    for pair in [precision] if is_one or not precision else precision:
        if not isinstance(pair, list | tuple) or len(pair) != 2 or sparse.issparse(pair[0]):
            raise InputError(f"{what} must be {_FORMS}.")
        weight = pair[0] if isinstance(pair[0], jax.Array) else np.asarray(pair[0], float)
        if isinstance(pair[1], tuple):
            matrix = _pattern(what, pair[1])
            shape: tuple[int, ...] = (matrix.nnz,)
        else:
            matrix, shape = as_square(what, pair[1]), ()
        if weight.shape != shape:
            raise InputError(
                f"{what} has a weight of shape {weight.shape}, where {shape} is needed. A matrix "
                "takes one number, and (rows, columns) take one for each of their entries."
            )
        weights.append(
            weight * 1.0 if isinstance(weight, np.ndarray) else jnp.asarray(weight, float)
        )
        matrices.append(matrix)
    return weights, matrices


def _pattern(what: str, ends: tuple[Any, ...]) -> sparse.coo_array:
    try:
        rows, columns = np.asarray(ends)
        if rows.dtype.kind in "iu":
            return sparse.coo_array((np.ones(len(rows)), (rows, columns)))
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{what} needs its (rows, columns) as two equally long NumPy vectors of whole numbers, "
        "from 0."
    )


def _entries(weights: Weights, matrices: list[sparse.coo_array]) -> Any:
    """Each entry's row and column, the number of its weight among all, and its own factor."""
    firsts = np.cumsum([0, *(weight.size for weight in weights)])
    parts = [
        (matrix.row, matrix.col, first + np.arange(matrix.nnz) * weight.ndim, matrix.data)
        for first, weight, matrix in zip(firsts, weights, matrices, strict=False)
    ]
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _orthonormal(name: str, constraints: Any, size: int) -> Floats:
    rows = constraints.toarray() if sparse.issparse(constraints) else constraints
    rows = np.atleast_2d(np.asarray(rows, float))
    if rows.ndim > 2 or rows.shape[1] != size or not np.isfinite(rows).all():
        raise InputError(
            f"The constraints of {name!r} have the shape {rows.shape}. Each must be a row of "
            f"{size} finite numbers, one for each value."
        )
    rows = rows[rows.any(axis=1)]
    held = linalg.orth((rows / np.linalg.norm(rows, axis=1, keepdims=True)).T).T
    if len(held) == size:
        raise InputError(f"The constraints of {name!r} hold all its values at zero. Give fewer.")
    return np.asarray(held)


def _labels(name: str, labels: Any, size: int) -> pd.Index | None:
    if labels is None:
        return None
    names = pd.Index(list(labels), tupleize_cols=False)
    if len(names) != size or not names.is_unique:
        raise InputError(
            f"{name!r} needs {size} distinct labels, one for each row of its precision, and has "
            f"{len(names)}, of which {names.nunique()} are distinct."
        )
    return names


def _reader(
    name: str, obs: Observation, index: Any, size: int, labels: pd.Index | None
) -> Projection:
    """The projection that a user's `index` stands for."""
    if index is None:
        return Projection(_own_values(name, obs, size, labels)[None].astype(np.int32), None)
    what = f"The index of {name!r}"
    if isinstance(index, str):
        return Projection(_looked_up(what, obs, index, size, labels)[None].astype(np.int32), None)
    if isinstance(index, jax.core.Tracer):
        raise InputError(f"{what} must be fixed. Compute it with NumPy, and not with jax.numpy.")
    if sparse.issparse(index):
        if (
            index.shape[1] != size
            or not np.isfinite((matrix := sparse.csr_array(index)).data).all()
        ):
            raise InputError(
                f"{what} needs {size} columns of finite weights, not {index.shape[1]}."
            )
        return _weighted(matrix[_rows_of_nodes(what, obs, index.shape[0])])
    numbers = _aligned(obs, what, index)
    if numbers.ndim != 1 or numbers.dtype.kind not in "iuf":
        raise InputError(
            f"{what} must be a covariate's name, a vector of numbers or a sparse matrix."
        )
    if (wrong := ~np.isin(numbers, np.arange(size))).any():
        raise InputError(
            f"{what} has the value {numbers[wrong][0]:.6g}, and the block's {size} values are "
            f"numbered from 0 to {size - 1}. Number them so."
        )
    return Projection(numbers[_rows_of_nodes(what, obs, len(numbers))][None].astype(np.int32), None)


def _aligned(obs: Observation, what: str, values: Any) -> np.ndarray:
    """Values in the order of the polygons or the places, by any labels that they have."""
    if isinstance(obs, Areas):
        return np.asarray(polygon_labels(obs).aligned(what, values))
    return np.asarray(in_row_order(obs, what, values))


def _rows_of_nodes(what: str, obs: Observation, count: int) -> Ints:
    """For each node, which of `count` rows is its own: that of the node, or of its polygon."""
    if isinstance(obs, Areas):
        for rows in (obs.polygon, obs.node_rows):
            if count == rows.max() + 1:
                return rows.astype(np.intp)
    if count != len(obs):
        raise InputError(f"{what} has {count} rows, which do not match {obs!r}.")
    return np.arange(count)


def _own_values(name: str, obs: Observation, size: int, labels: pd.Index | None) -> Ints:
    if not isinstance(obs, Areas | Locations):
        raise InputError(
            f"{name!r} needs an `index`, such as a covariate's name, to say which of its values "
            "each node reads."
        )
    own = np.arange(size)
    if labels is not None:
        own = _aligned(obs, f"The block {name!r}", pd.Series(own, labels))
    return own[_rows_of_nodes(f"Without an `index`, the precision of {name!r}", obs, size)]


def _looked_up(
    what: str, obs: Observation, covariate: str, size: int, labels: pd.Index | None
) -> Ints:
    """The position of a covariate's value at each node among the labels."""
    values, known = np.asarray(obs.covariates[covariate]), labels
    if covariate in obs.levels:
        if known is None:
            raise InputError(
                f"{what} is the factor {covariate!r}. Pass `labels`, with its levels in the order "
                "of the precision's rows."
            )
        values, known = np.array(obs.levels[covariate])[values], known.astype(str)
    positions = (pd.RangeIndex(size) if known is None else known).get_indexer(values)
    if (positions < 0).any():
        have = f"0 to {size - 1}" if known is None else f"such as {shown(known[0])}"
        raise InputError(
            f"{what}, {covariate!r}, has the value {shown(values[positions < 0][0])}, which is not "
            f"among the block's labels ({have}). Pass `labels`, with one for each row of the "
            "precision."
        )
    return np.asarray(positions)


def _weighted(matrix: sparse.csr_array) -> Projection:
    """A matrix as a projection. Short rows repeat their first entry, with no weight."""
    lengths, starts = np.diff(matrix.indptr), matrix.indptr[:-1]
    ranks = np.arange(max(lengths.max(), 1))[:, None]
    places = starts + np.where(ranks < lengths, ranks, 0)
    weights = np.where(ranks < lengths, np.append(matrix.data, 0.0)[places], 0)
    return Projection(np.append(matrix.indices, 0)[places].astype(np.int32), weights)
