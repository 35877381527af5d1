"""What the sequential models share: the order of arrival, the radius's prior, and results."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from lgcpzoo.arrays import Ints
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.data.pattern import PointPattern, describe_rows, named_mark
from lgcpzoo.engines.draws.variables import Draws, Report
from lgcpzoo.errors import DataWarning, InputError, instance, warn
from lgcpzoo.models.base.family import Generative, points_digest
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.sequential.process import Arrivals

# Rows are sorted by a coordinate if their rank correlation with it passes both of these, the second
# in standard errors.
_SORTED_CORRELATION, _SORTED_SCORE = 0.5, 3.5


def _warn_if_sorted(pattern: PointPattern) -> None:
    """Warn if the rows are sorted by a coordinate, and so are unlikely to be in order of arrival.

    Under a sequential model, where a point lies says next to nothing about when it came.
    """
    count = len(pattern)
    ranks = pd.DataFrame(pattern.xy, columns=["x", "y"]).rank() - (count + 1) / 2
    rows = np.arange(count) - (count - 1) / 2
    for axis in "xy" if count >= 8 else ():
        correlation = rows @ ranks[axis] / (rows @ rows)
        if abs(correlation) > max(_SORTED_CORRELATION, min(_SORTED_SCORE / math.sqrt(count), 0.99)):
            warn(
                f"The rows are taken as the order of arrival, but they are sorted by {axis} (rank "
                f"correlation {correlation:.2f}), as on a field sheet. That biases the estimates. "
                "Name a mark that holds the true order with `order`, or use lz.models.matern3, "
                "which needs none.",
                DataWarning,
            )
            return


def arrival_order(pattern: PointPattern, order: str | None, descending: bool) -> np.ndarray:
    """The rows, from the first arrival to the last."""
    instance("pattern", pattern, PointPattern)
    if order is None:
        _warn_if_sorted(pattern)
        return np.arange(len(pattern))[:: -1 if descending else 1]
    values = named_mark(pattern, "order", order)
    if values.isna().any():
        raise InputError(
            f"{describe_rows(pattern.xy, values.isna().to_numpy(), f'have no {order}')}, so their "
            "place in the order is unknown."
        )
    if values.dtype.kind not in "biufmM" and not getattr(values.dtype, "ordered", False):
        raise InputError(
            f"The mark {order!r} must be numbers, dates or ordered categories, since text would be "
            "sorted by its letters."
        )
    if tied := int(values.duplicated().sum()):
        warn(
            f"{tied} of {len(values)} points tie with another in {order!r}, and keep the order of "
            "their rows.",
            DataWarning,
        )
    return values.sort_values(ascending=not descending, kind="stable").index.to_numpy()


def radius_prior(pattern: PointPattern, paper: bool) -> Prior:
    """The paper's Gamma, with its mean of 70 pixels or with 0.6 of the points' mean spacing."""
    mean = 70 if paper else 0.6 * math.sqrt(pattern.window.area / max(len(pattern), 1))
    return dist.Gamma(3.0, 3 / mean)


@dataclass(frozen=True, eq=False, kw_only=True)
class SequentialFamily(Generative):
    """A model whose points arrive one by one.

    Attributes:
        rows: The pattern's rows, in their order of arrival.
        layout: The points in that order, with the quadrature.
    """

    pattern: PointPattern
    rows: Ints
    layout: Arrivals

    def review(self, draws: Draws, report: Report) -> list[str]:
        cell = math.sqrt(np.exp(self.layout.log_areas.max()))
        radius = np.median(draws.variables["radius"])
        if radius >= cell:
            return []
        return [
            f"The radius, {radius:.4g}, is below the side of the quadrature's cells, {cell:.4g}, "
            "so the likelihood is rough. Raise `across`."
        ]

    def identity(self, model: Model) -> dict[str, Any]:
        return super().identity(model) | {"pattern": points_digest(self.pattern.xy[self.rows])}
