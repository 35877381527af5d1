"""A penalised smooth of two covariates: a thin-plate spline of low rank (Wood, 2003), with a prior.

The surface is a sum of r^2 log(r) around knots, and its prior's log density is minus its bending
energy. Of that prior it keeps the components that vary most over the window. As for a curve, the
plane, which has no energy, is left to the regression, and sigma is the sd of the rest.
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

COMPONENTS = 40
_KNOTS_PER_COMPONENT, _SHOWN = 10, 60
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


def _knots(places: Floats, shares: Floats, count: int) -> tuple[Floats, Floats]:
    """Those of about `count` even knots that lie beside any place, and each one's share of them."""
    low, sides = places.min(axis=0), np.ptp(places, axis=0)
    gaps = np.clip(np.ceil(np.sqrt(count * sides / sides[::-1]) - 1e-6), 3, count // 4).astype(int)
    positions = (places - low) / sides * gaps
    corners, masses = np.minimum(positions.astype(int), gaps - 1), np.zeros(gaps + 1)
    for step in np.ndindex(2, 2):
        nearness = np.prod(1 - np.abs(positions - corners - step), axis=1)
        np.add.at(masses, tuple((corners + step).T), shares * nearness)
    return low + sides * np.argwhere(masses > 1e-9) / gaps, masses[masses > 1e-9]


def _components(knots: Floats, masses: Floats, count: int) -> Floats:
    """The knots' weights in the leading surfaces, each of which has a bending energy of 1."""
    roots = np.sqrt(masses)[:, None]
    curved = linalg.null_space((roots * _plane(knots)).T)
    variances, vectors = np.linalg.eigh(
        (roots * curved).T @ _radial(knots, knots) @ (roots * curved)
    )
    variances, vectors = variances[::-1], curved @ vectors[:, ::-1]
    count = min(count, np.sum(variances > 1e-10 * variances[0]))
    # A saved fit needs the same basis on every machine, so fixed rows settle signs and ties.
    fixed = np.cos(np.outer(np.arange(1, len(knots) + 1), np.arange(1, len(knots) + 1) * 0.7))
    ends = 1 + np.flatnonzero(variances[1:] < (1 - 1e-6) * variances[:-1])
    for tied in np.split(np.arange(len(variances)), ends)[:count]:
        turn, upper = np.linalg.qr(vectors[:, tied].T @ fixed[:, : len(tied)])
        vectors[:, tied] = vectors[:, tied] @ turn * np.sign(np.diag(upper))
    return np.asarray(roots * vectors[:, :count] / np.sqrt(variances[:count]))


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
        k: int = COMPONENTS,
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
        knots, masses = _knots(places, shares, _KNOTS_PER_COMPONENT * checked_size(k))
        mixing = _components(knots, masses, k - 3)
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
        low, high = np.quantile(self.knots, [0, 1], axis=0) * self.scales + self.means
        return list(np.linspace(low, high, _SHOWN).T)

    def effect(self, values: Floats, slopes: Floats, at: Any) -> Effect:
        axes = self.axes() if at is None else at
        if not (isinstance(axes, list | tuple) and len(axes) == 2):
            raise InputError(f"at must be a pair: some values of each of {self.covariates}.")
        across, up = map(self.checked, self.covariates, axes)
        places = np.reshape(np.meshgrid(across, up), (2, -1))
        draws = values @ self.basis(*places) + slopes @ (places - self.means[:, None])
        return Effect(draws, {self.second: up, self.covariate: across})
