"""Names for the types of NumPy arrays, and small operations that many modules need."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
# Indices that compiled code reads have 32 bits, which halves their memory.
Indices = NDArray[np.int32]


def round_up(length: int, digits: int, unit: int = 1) -> int:
    """The least length with so many binary digits and then zeros, and a multiple of `unit`.

    Arrays that are padded to it have the same shapes for like data, and so share compiled code.
    """
    return length + -length % max(2 ** max(length.bit_length() - digits, 0), unit)


def evenly_spaced(length: int, count: int) -> Ints:
    """At most `count` distinct positions below `length`, from the first to the last."""
    return np.unique(np.linspace(0, length - 1, count).astype(int))


def resample(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """`count` positions among weights that sum to 1, by systematic resampling, in random order."""
    steps = (np.arange(count) + rng.random()) / count
    return rng.permutation(np.searchsorted(np.cumsum(weights)[:-1], steps))


def shuffled_picks(available: int, count: int, rng: np.random.Generator) -> Ints:
    """`count` positions below `available`, at random. None repeats until all have been used."""
    return np.resize(rng.permutation(available), count)


# The labelled axes of some variables: by the variable's name, each axis's name and its labels.
Dims = dict[str, dict[str, list[Any]]]


def row_products(matrix: Any, rows: Any) -> Floats:
    """A sparse matrix times each of some long rows. That spares SciPy a transposed copy of them."""
    return np.array([matrix @ row for row in np.asarray(rows)])


def rough_normals(shape: tuple[int, int], rng: np.random.Generator) -> NDArray[np.float32]:
    """Standard normals in float32, by Box and Muller's transform.

    NumPy vectorises each of its steps, which makes it twice as fast as `rng.standard_normal`.
    """
    count = shape[0] * shape[1]
    words = rng.integers(2**64, size=(count + 1) // 2, dtype=np.uint64).view(np.uint32)
    radii, angles = result = words.astype(np.float32).reshape(2, -1)
    radii += 0.5
    np.sqrt(-2 * np.log(radii * 2.0**-32), out=radii)
    angles *= 2 * np.pi * 2.0**-32
    cosines = np.cos(angles)
    np.multiply(np.sin(angles), radii, out=angles)
    radii *= cosines
    return result.ravel()[:count].reshape(shape)
