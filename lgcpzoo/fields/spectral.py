"""Fields on a grid that a separable transform diagonalises."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import jax

from lgcpzoo.fields.base import Matern, scale_spectrum
from lgcpzoo.fields.transforms import Transform


@dataclass(frozen=True)
class SpectralField(ABC):
    """Independent coefficients, transformed along both axes of a grid with cells of side `cell`."""

    rows: Transform
    columns: Transform
    cell: Any

    @abstractmethod
    def variances(self, matern: Matern) -> jax.Array:
        """The variance of each coefficient, in the shape of the padded grid."""

    @property
    def white_size(self) -> int:
        """The number of cells, padding included."""
        return self.rows.length * self.columns.length

    @property
    def value_size(self) -> int:
        """The number of cells over the window's bounding box."""
        return self.rows.kept * self.columns.kept

    def colour(
        self, matern: Matern, white: jax.Array, centring: Any = 0.0
    ) -> tuple[jax.Array, jax.Array]:
        """The values, row by row from the bottom, and the log density of `white`."""
        coefficients, density = scale_spectrum(
            self.variances(matern), white, centring * self.cell**2
        )
        return self.columns(self.rows(coefficients, 0), 1).ravel(), density

    def for_sampling(self) -> "SpectralField":
        """The field itself, which needs no preparation."""
        return self
