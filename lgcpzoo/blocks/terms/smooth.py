"""A penalised smooth of one covariate: the P-spline of Eilers and Marx (1996), with a prior.

The second differences of its cubic B-splines' coefficients are independent normals. The level and
the slope, which those leave free, are taken out, since the regression has them. The rest is scaled
so that sigma is its sd over the window (Sørbye and Rue, 2014), whatever the units or the knots.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.interpolate import BSpline

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.term import Effect, Term, moments, numbers_at
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.errors import InputError, positive, whole

SPLINES = 15
_MAX_SPLINES, _MIN_VALUES = 100, 5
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


@dataclass(frozen=True, eq=False)
class Smooth(Term):
    """The part of a smooth curve that is not straight.

    Attributes:
        ends: The least and the greatest value; or those of one period.
        mean: The covariate's mean.
        mixing: Turns the term's values into the splines' coefficients.
        information: About how well the data determine each value.
    """

    kind = "s"

    ends: tuple[float, float]
    cyclic: bool
    mean: float
    mixing: Floats
    information: Floats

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
        if whole("k", k, least=4) > _MAX_SPLINES:
            raise InputError(f"A smooth has at most {_MAX_SPLINES} splines, and not k={k}.")
        values, shares = numbers_at(obs, covariate)[weights > 0], weights[weights > 0]
        if (distinct := len(steps := np.unique(values))) < _MIN_VALUES:
            raise InputError(
                f"A smooth needs at least {_MIN_VALUES} distinct values, and {covariate!r} has "
                f"{distinct}. Use it as it is, or as a factor: C({covariate})."
            )
        ends = float(values.min()), float(values.max())
        if cyclic and cyclic != "ends" and distinct <= _MAX_STEPS:
            # December is a step away from January, as it is from November.
            ends = ends[0], ends[1] + float(np.median(np.diff(steps)))
        cyclic = bool(cyclic)
        if period is not None:
            cyclic, ends = True, (0.0, positive("period", period))
        splines = np.sqrt(shares / shares.sum())[:, None] * _splines(values, ends, k, cyclic)
        straight, mixing = np.vander(np.arange(k), 1 if cyclic else 2), _waves(k, cyclic)
        mixing -= straight @ np.linalg.lstsq(splines @ straight, splines @ mixing)[0]
        variances = np.sum((splines @ mixing) ** 2, axis=0)
        information = _INFORMED * obs.counts.sum() * variances / variances.sum()
        mixing /= np.sqrt(variances.sum())
        return cls(covariate, ends, cyclic, moments(values, shares)[0], mixing, information)

    def basis(self, values: Floats) -> Floats:
        """The curve of each of the term's values, in rows, at some values of the covariate."""
        return self.mixing.T @ _splines(values, self.ends, len(self.mixing), self.cyclic).T

    def __call__(
        self, name: str, observations: Sequence[Observation], **hyperparameters: Any
    ) -> list[jax.Array]:
        values = self.few_values(name, hyperparameters["sigma"], self.information)
        return [values @ self.basis(numbers_at(obs, self.covariate)) for obs in observations]

    def effect(self, values: Floats, slopes: Floats, at: ArrayLike | None) -> Effect:
        places = np.linspace(*self.ends, 101) if at is None else np.atleast_1d(at)
        if places.ndim > 1 or places.dtype.kind not in "iuf" or not np.isfinite(places).all():
            raise InputError(f"at must be some finite values of {self.covariate!r}.")
        return Effect(values @ self.basis(places) + slopes * (places - self.mean), places)
