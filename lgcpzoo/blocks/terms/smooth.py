"""A penalised smooth of one covariate: the P-spline of Eilers and Marx (1996), with a prior.

The second differences of its cubic B-splines' coefficients are independent normals. The level and
the slope, which those leave free, are taken out, since the regression has them. The rest is scaled
so that sigma is its sd over the window (Sørbye and Rue, 2014), whatever the units or the knots.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.interpolate import BSpline

from lgcpzoo.arrays import Bools, Floats
from lgcpzoo.blocks.term import Effect, Term, labels_at, moments, numbers_at
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.errors import InputError, positive, whole

SPLINES = 15
_MAX_SPLINES, _MIN_VALUES, _MAX_LEVELS = 100, 5, 12
# A covariate with at most so many values goes in steps, as months and days do.
_MAX_STEPS = 400
# The share of the points' information that a smooth is taken to get, beside a field.
_INFORMED = 0.2


def _splines(values: Floats, ends: tuple[float, float], count: int, cyclic: bool) -> Floats:
    """Evenly spaced B-splines at some values. Beyond the ends they repeat, or go on straight."""
    gaps = count if cyclic else count - 3
    position = (values - ends[0]) / (ends[1] - ends[0]) * gaps
    coefficients = np.eye(count)[np.arange(gaps + 3) % count]
    curve = BSpline(np.arange(-3.0, gaps + 4), coefficients, 3)
    if cyclic:
        return curve(position % gaps)
    inside = np.clip(position, 0, gaps)
    return curve(inside) + (position - inside)[:, None] * curve(inside, nu=1)


def _waves(count: int, cyclic: bool) -> Floats:
    """The matrix that makes such coefficients from standard normals, from the longest wave on."""
    if not cyclic:
        differences = np.diff(np.eye(count), 2, axis=0)
        return np.linalg.pinv(differences) @ fft.dct(np.eye(count - 2), norm="ortho")
    steps = np.arange(1, count)
    angles = 2 * np.pi * np.outer(np.arange(count), steps) / count
    return (np.cos(angles) + np.sin(angles)) / np.sin(np.pi * steps / count) ** 2


def checked_size(k: int) -> int:
    """A user's size of a basis."""
    if whole("k", k, least=4) > _MAX_SPLINES:
        raise InputError(f"A smooth has at most {_MAX_SPLINES} splines, and not k={k}.")
    return k


def distinct_values(covariate: str, values: Floats) -> Floats:
    """A covariate's distinct values, if they are enough for a smooth."""
    if len(steps := np.unique(values)) < _MIN_VALUES:
        raise InputError(
            f"A smooth needs at least {_MIN_VALUES} distinct values, and {covariate!r} has "
            f"{len(steps)}. Use it as it is, or as a factor: C({covariate})."
        )
    return steps


def standardised(weighted: Floats, obs: Observation) -> tuple[float, Floats]:
    """From a basis times the roots of the nodes' shares: its prior sd, and its `information`."""
    variances = np.sum(weighted**2, axis=0)
    return np.sqrt(variances.sum()), _INFORMED * obs.counts.sum() * variances / variances.sum()


@dataclass(frozen=True, eq=False)
class Penalised(Term):
    """A smooth function, as a fixed basis times independent normal values.

    Attributes:
        information: About how well the data determine each value.
    """

    kind = "s"

    information: Floats

    @abstractmethod
    def basis(self, *values: Floats) -> Floats:
        """The function of each of the term's values, in rows, at some values of the covariates."""

    @abstractmethod
    def axes(self) -> list[Floats]:
        """The values of each covariate at which its effect is shown by default."""

    @staticmethod
    def checked(covariate: str, at: Any) -> Floats:
        """A user's values of a covariate."""
        places = np.atleast_1d(at)
        if places.ndim > 1 or places.dtype.kind not in "iuf" or not np.isfinite(places).all():
            raise InputError(f"at must be some finite values of {covariate!r}.")
        return places

    def __call__(
        self, name: str, observations: Sequence[Observation], **hyperparameters: Any
    ) -> list[jax.Array]:
        values = self.few_values(name, hyperparameters["sigma"], self.information)
        return [values @ self._at_nodes(obs) for obs in observations]

    def _at_nodes(self, obs: Observation) -> Floats:
        basis = self.basis(*(numbers_at(obs, name) for name in self.covariates))
        return basis if self.by is None else basis * has_level(obs, self.by, self.level)


def has_level(obs: Observation, factor: str, level: Any) -> Bools:
    """The nodes at which a factor has some level, or a covariate some number."""
    labels, inverse = labels_at(obs, factor)
    return np.array([label == level for label in labels])[inverse]


def for_each_level(
    factor: str, obs: Observation, weights: Floats, learn: Callable[[Floats], Penalised]
) -> Iterator[Penalised]:
    """A smooth for each level that has any weight, learnt from the nodes of that level."""
    labels, inverse = labels_at(obs, factor)
    if len(present := np.unique(inverse[weights > 0])) > _MAX_LEVELS:
        raise InputError(
            f"by={factor} asks for {len(present)} smooths, and the most is {_MAX_LEVELS}. Merge "
            f"some levels, or give each its own slope with re({factor}, by=...)."
        )
    for code in present:
        try:
            term = learn(weights * (inverse == code))
        except InputError as error:
            raise InputError(f"{error} This is where {factor} is {labels[code]!r}.") from None
        information = (
            term.information * obs.counts[inverse == code].sum() / max(obs.counts.sum(), 1)
        )
        yield replace(term, by=factor, level=labels[code], information=information)


@dataclass(frozen=True, eq=False)
class Smooth(Penalised):
    """The part of a smooth curve that is not straight.

    Attributes:
        ends: The least and the greatest value; or those of one period.
        mean: The covariate's mean.
        mixing: Turns the term's values into the splines' coefficients.
    """

    ends: tuple[float, float]
    cyclic: bool
    mean: float
    mixing: Floats

    @classmethod
    def of(
        cls,
        covariate: str,
        obs: Observation,
        weights: Floats,
        k: int = SPLINES,
        cyclic: bool | str = False,
        period: float | None = None,
    ) -> "Smooth":
        """Learn the basis from the nodes that have weights. See `lz.smooth` for the options."""
        checked_size(k)
        values, shares = numbers_at(obs, covariate)[weights > 0], weights[weights > 0]
        steps = distinct_values(covariate, values)
        ends = float(values.min()), float(values.max())
        if cyclic and cyclic != "ends" and len(steps) <= _MAX_STEPS:
            # December is a step away from January, as it is from November.
            ends = ends[0], ends[1] + float(np.median(np.diff(steps)))
        cyclic = bool(cyclic)
        if period is not None:
            cyclic, ends = True, (0.0, positive("period", period))
        splines = np.sqrt(shares / shares.sum())[:, None] * _splines(values, ends, k, cyclic)
        straight, mixing = np.vander(np.arange(k), 1 if cyclic else 2), _waves(k, cyclic)
        mixing -= straight @ np.linalg.lstsq(splines @ straight, splines @ mixing)[0]
        sd, information = standardised(splines @ mixing, obs)
        return cls(covariate, information, ends, cyclic, moments(values, shares)[0], mixing / sd)

    @property
    def sloped(self) -> tuple[str, ...]:
        return () if self.cyclic else self.covariates

    def basis(self, *values: Floats) -> Floats:
        return self.mixing.T @ _splines(values[0], self.ends, len(self.mixing), self.cyclic).T

    def axes(self) -> list[Floats]:
        return [np.linspace(*self.ends, 101)]

    def effect(self, values: Floats, slopes: Floats, at: ArrayLike | None) -> Effect:
        places = self.axes()[0] if at is None else self.checked(self.covariate, at)
        draws = values @ self.basis(places) + slopes * (places - self.mean)
        return Effect(draws, {self.covariate: places})
