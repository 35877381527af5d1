"""The part of a predictor that belongs to a covariate which has coefficients, and no term."""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.formulas.design import qualifier_of
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.term import Effect
from lgcpzoo.domains.observations.observation import Observation, layout_of, with_more_nodes
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.errors import InputError, one_of
from lgcpzoo.models.base.model import Model, parts_of
from lgcpzoo.results.state import Posterior

# A curve is centred by its mean at so many quantiles of the covariate.
_QUANTILES = 200


class PlainEffect(NamedTuple):
    """One covariate in one predictor.

    Attributes:
        values, shares: The covariate at the nodes, and each node's share of the window.
        levels: Those of a factor; or the numbers that a formula takes as levels.
        predictor: Gives draws of the predictor, up to a constant, for some values or levels.
    """

    covariate: str
    values: Floats
    shares: Floats
    levels: tuple[str, ...] | tuple[float, ...] | None
    predictor: Callable[[np.ndarray], Floats]

    def effect(self, at: ArrayLike | None) -> Effect:
        """A curve whose mean over the window is 0, or each level's difference from the first."""
        if self.levels is not None:
            labels = np.array(self.levels) if at is None else np.atleast_1d(at)
            for label in labels.tolist():
                if label not in self.levels:
                    one_of(
                        f"A level of {self.covariate!r}", str(label), list(map(str, self.levels))
                    )
            draws = self.predictor(np.append(self.levels[:1], labels))
            return Effect(draws[:, 1:] - draws[:, :1], labels)
        values, shares = self.values[self.shares > 0], self.shares[self.shares > 0]
        places = np.linspace(values.min(), values.max(), 101) if at is None else np.atleast_1d(at)
        if places.ndim > 1 or places.dtype.kind not in "iuf" or not np.isfinite(places).all():
            raise InputError(f"at must be some finite values of {self.covariate!r}.")
        middles = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
        typical = np.quantile(values, middles, weights=shares, method="inverted_cdf")
        draws = self.predictor(np.append(typical, places))
        return Effect(
            draws[:, _QUANTILES:] - draws[:, :_QUANTILES].mean(axis=1, keepdims=True), places
        )


def _values(obs: Observation, name: str) -> Floats:
    return obs.covariates[name] if name in obs.covariates else getattr(obs, name)


def _by_formula(regression: Regression, coefficients: Floats, name: str) -> PlainEffect:
    design = regression.design
    values, levels = _values(design.obs, name), design.levels_of(name)
    if levels is None and re.search(rf"\bC\(\s*`?{re.escape(name)}\b", design.formula):
        levels = tuple(np.unique(values[design.shares > 0]).tolist())
    return PlainEffect(
        name, values, design.shares, levels, lambda at: coefficients @ design.along(name, at).T
    )


def _log_intensity(posterior: Posterior, site: str, name: str, at: np.ndarray) -> Floats:
    """The log intensity at one typical node, as one covariate takes some values there."""
    surface = posterior.surface(site)
    obs, used = surface.obs, np.flatnonzero(layout_of(surface.obs).areas)
    columns = np.array(
        [column[used] for column in obs.covariates.values() if np.isfinite(column).all()]
    )
    scores = (columns - np.median(columns, axis=1, keepdims=True)).T / (
        columns.std(axis=1) + 1e-300
    )
    like = np.full(len(at), used[np.argmin(np.abs(scores).sum(axis=1))])
    extended = with_more_nodes(obs, like, {name: at})
    return np.log(surface.predict("parent", extended, posterior.model, posterior.args))


def plain_effects(posterior: Posterior) -> dict[str, PlainEffect]:
    """A fit's effects by name. Those of a second formula or site begin with its name."""
    record, effects = posterior.draws, dict[str, PlainEffect]()
    if posterior.model is None or not isinstance(record, Record):
        return effects
    parts = jax.tree.leaves(
        parts_of(posterior.model), is_leaf=lambda part: isinstance(part, Regression)
    )
    regressions = [part for part in parts if isinstance(part, Regression)]
    for regression in regressions:
        draws = record.variables.get(regression.name)
        if draws is not None and draws.shape[1:] == (len(regression.design.terms),):
            for name in regression.design.covariates:
                effects[qualifier_of(regression.name) + name] = _by_formula(regression, draws, name)
    if effects or (isinstance(posterior.model, Model) and not posterior.family.type_mark):
        return {
            name: effect for name, effect in effects.items() if np.isfinite(effect.values).all()
        }
    # Without one formula and its coefficients, the model itself is asked.
    sites = record.problem.observations
    is_given = isinstance(posterior.model, Model)
    arguments = [arg for arg in jax.tree.leaves(posterior.args) if isinstance(arg, Observation)]
    for site, obs in sites.items():
        for name in (
            layout_of(obs).sources.keys() & obs.covariates.keys()
            if is_given or obs in arguments
            else ()
        ):
            predictor = partial(_log_intensity, posterior, site, name)
            effect = PlainEffect(
                name, obs.covariates[name], layout_of(obs).areas, obs.levels.get(name), predictor
            )
            effects[f"{site}_" * (len(sites) > 1) + name] = effect
    return dict(sorted(effects.items()))
