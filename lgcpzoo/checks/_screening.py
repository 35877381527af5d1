"""Screening covariates before a fit, and judging their effects after it (Hildeman et al., 2018)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lgcpzoo.blocks.formulas.design import INTERCEPT
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.window import Window
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.errors import InputError, one_of, positive
from lgcpzoo.result import Fit
from lgcpzoo.results.results import posterior_of


def _inflation(correlation: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(correlation)
    factors = np.sum(vectors**2 / np.maximum(values, 1e-15), axis=1)
    return np.where(factors > 1e10, np.inf, factors)


def variance_inflation(
    window: Window, covariates: Mapping[str, Any], *, limit: float = 5
) -> pd.DataFrame:
    """Variance inflation factors of numeric covariates over a window, and which to keep.

    The covariate with the largest factor is dropped, again and again, until none passes `limit`.
    The columns are `vif`, among all; `keep`; and `final_vif`, among those kept.

    Args:
        covariates: Maps each name to a Raster, a DataArray or a function of x and y.
        limit: The largest factor that a kept covariate may have.
    """
    obs = Observation(PointPattern([], window), None, covariates)
    if obs.levels or not obs.covariates:
        raise InputError(
            "Variance inflation needs numeric covariates. Give factors as 0/1 rasters."
        )
    for name, values in obs.covariates.items():
        if not np.ptp(values):
            raise InputError(f"The covariate {name!r} is constant over the window.")
    covariance = np.atleast_2d(np.cov(list(obs.covariates.values()), aweights=obs.weights))
    correlation = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    keep = np.ones(len(correlation), dtype=bool)
    final = np.full(len(correlation), np.nan)
    limit = max(positive("limit", limit), 1 + 1e-9)
    while (factors := _inflation(correlation[np.ix_(keep, keep)])).max() > limit:
        # Of covariates with equal factors, the later is dropped.
        worst = np.flatnonzero(factors >= factors.max() * (1 - 1e-9))[-1]
        keep[np.flatnonzero(keep)[worst]] = False
    final[keep] = factors
    columns = {"vif": _inflation(correlation), "keep": keep, "final_vif": final}
    return pd.DataFrame(columns, list(obs.covariates))


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's step-down adjustment, which bounds the chance of any false finding."""
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]


def tail_probabilities(fit: Fit, variable: str = "beta") -> pd.DataFrame:
    """How much posterior lies on the other side of zero, for each coefficient but the intercept.

    `tail` is twice the smaller side's share, and at least 2 / (draws + 1). `holm` is that,
    adjusted for the number of coefficients.

    Args:
        variable: The name of the coefficients, such as "beta" or "detection_beta".
    """
    draws = posterior_of(fit).draws
    values = draws.variables[one_of("variable", variable, draws.variables)]
    table = pd.DataFrame(values.reshape(len(values), -1), columns=draws.labels(variable))
    table = table.loc[:, table.nunique() > 1]
    table = table.drop(columns=f"{variable}[{INTERCEPT}]", errors="ignore")
    beyond = np.minimum((table <= 0).sum(), (table >= 0).sum())
    tail = np.minimum(2 * (beyond + 1) / (len(table) + 1), 1)
    return pd.DataFrame({"mean": table.mean(), "tail": tail, "holm": holm(np.asarray(tail))})
