"""A penalised smooth of two covariates: a thin-plate spline of low rank (Wood, 2003), with a prior.

The surface is a sum of r^2 log(r) around even knots, whose coefficients are the longest waves over
those knots. Its prior's log density is minus its bending energy. As for a curve, the plane that
has none is left to the regression, and sigma is the sd of the rest over the window.

Waves take the place of Wood's eigenvectors, which differ between machines where eigenvalues tie.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.term import Effect, moments, numbers_at
from lgcpzoo.blocks.terms.smooth import Penalised, checked_size, distinct_values, standardised
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.errors import InputError

WAVES = 40
_KNOTS_PER_WAVE, _SHOWN = 4, 60
# So many places are taken at once.
_AT_ONCE = 20_000


def _radial(places: Floats, knots: Floats) -> Floats:
    squares = cdist(places, knots, "sqeuclidean")
    return np.asarray(special.xlogy(squares, squares))


def _bent(places: Floats, knots: Floats, mixing: Floats) -> Floats:
    """The surface of each column of `mixing`, at some places."""
    parts = np.array_split(places, len(places) // _AT_ONCE + 1)
    return np.vstack([_radial(part, knots) @ mixing for part in parts])


def _plane(places: Floats) -> Floats:
    return np.column_stack([np.ones(len(places)), places])


def _knots_and_waves(low: Floats, high: Floats, count: int) -> tuple[Floats, Floats]:
    """Knots over a box, and the coefficients of surfaces that each have a bending energy of 1."""
    sides = high - low
    shape = np.maximum(np.ceil(np.sqrt(_KNOTS_PER_WAVE * count * sides / sides[::-1]) - 1e-6), 4)
    shape = np.minimum(shape, count).astype(int)
    steps = np.indices(shape).reshape(2, -1).T
    knots = low + sides * steps / (shape - 1)
    curved = steps[steps.sum(axis=1) > 1]
    lengths = np.round(np.log(np.sum((curved / sides) ** 2, axis=1)), 6)
    chosen = curved[np.argsort(lengths, kind="stable")[: count - 3]]
    waves = np.prod(np.cos(np.pi * (steps[:, None] + 0.5) / shape * chosen), axis=-1)
    waves -= _plane(knots) @ np.linalg.lstsq(_plane(knots), waves)[0]
    root = np.linalg.cholesky(waves.T @ _radial(knots, knots) @ waves)
    return knots, linalg.solve_triangular(root, waves.T, lower=True).T


@dataclass(frozen=True, eq=False)
class ThinPlate(Penalised):
    """The part of a smooth surface that is no plane.

    Attributes:
        second: The other covariate.
        means, scales: What standardises the two.
        knots, mixing: The standardised knots, and what turns the term's values into their weights.
        plane: For each value, the plane that is taken out.
    """

    second: str
    means: Floats
    scales: Floats
    knots: Floats
    mixing: Floats
    plane: Floats

    @classmethod
    def of(
        cls,
        covariates: tuple[str, ...],
        obs: Observation,
        weights: Floats,
        k: int = WAVES,
        isotropic: bool | None = None,
    ) -> "ThinPlate":
        """Learn the basis from the nodes that have weights. See `lz.smooth` for the options."""
        used, shares = weights > 0, weights[weights > 0] / weights.sum()
        columns = [numbers_at(obs, name)[used] for name in covariates]
        for name, column in zip(covariates, columns, strict=True):
            distinct_values(name, column)
        means, scales = np.transpose([moments(column, shares) for column in columns])
        if isotropic or (isotropic is None and {"x", "y"} - set(obs.covariates) == set(covariates)):
            scales = np.full(2, scales.max())
        places = (np.transpose(columns) - means) / scales
        knots, mixing = _knots_and_waves(places.min(axis=0), places.max(axis=0), checked_size(k))
        roots = np.sqrt(shares)[:, None]
        flat, bent = roots * _plane(places), roots * _bent(places, knots, mixing)
        plane = np.linalg.lstsq(flat, bent)[0]
        sd, information = standardised(bent - flat @ plane, obs)
        first, second = covariates
        return cls(first, information, second, means, scales, knots, mixing / sd, plane / sd)

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.covariate, self.second

    def basis(self, *values: Floats) -> Floats:
        places = (np.transpose(values) - self.means) / self.scales
        return (_bent(places, self.knots, self.mixing) - _plane(places) @ self.plane).T

    def axes(self) -> list[Floats]:
        low, high = self.knots[[0, -1]] * self.scales + self.means
        return list(np.linspace(low, high, _SHOWN).T)

    def effect(self, values: Floats, slopes: Floats, at: Any) -> Effect:
        axes = self.axes() if at is None else at
        if not (isinstance(axes, list | tuple) and len(axes) == 2):
            raise InputError(f"at must be a pair: some values of each of {self.covariates}.")
        across, up = map(self.checked, self.covariates, axes)
        places = np.reshape(np.meshgrid(across, up), (2, -1))
        draws = values @ self.basis(*places) + slopes @ (places - self.means[:, None])
        return Effect(draws, {self.second: up, self.covariate: across})
