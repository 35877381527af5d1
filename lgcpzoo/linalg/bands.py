"""Bands of frequencies, in which a latent block describes its prior to an engine."""

from typing import NamedTuple

from lgcpzoo.arrays import Floats, Ints


class Bands(NamedTuple):
    """The cosines of some lattices, which are independent under a block's prior, in like bands.

    Attributes:
        rows: The precision's rows that data read, by lattice, component, and row and column.
        numbers: The band of each cosine, by lattice, and row and column.
        eigenvalues: What `band_covariances` needs to know of the bands.
    """

    rows: Ints
    numbers: Ints
    eigenvalues: Floats
