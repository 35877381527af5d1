"""The effects of a fit's covariates, as curves, tables, maps and rate ratios."""

import re
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.formulas.design import INTERCEPT, qualifier_of
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.priors.sampling import KEPT_SUFFIX
from lgcpzoo.blocks.term import SLOPE_SUFFIX, Effect, Term
from lgcpzoo.data.covariates import as_mapping
from lgcpzoo.domains.observations.observation import Observation, layout_of, with_more_nodes
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.errors import InputError, one_of, positive
from lgcpzoo.models.base.model import Model, family_of, parts_of
from lgcpzoo.results.maps import Thresholds, field_map
from lgcpzoo.results.results import Results, needs, posterior_of
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.summaries import by_label, summarise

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
    if levels is None and design.takes_as_levels(name):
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


def _by_covariate(posterior: Posterior) -> dict[str, PlainEffect]:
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
        if not (is_given or obs in arguments):
            continue
        for name in layout_of(obs).sources.keys() & obs.covariates.keys():
            predictor = partial(_log_intensity, posterior, site, name)
            effect = PlainEffect(
                name, obs.covariates[name], layout_of(obs).areas, obs.levels.get(name), predictor
            )
            effects[f"{site}_{name}" if len(sites) > 1 else name] = effect
    return dict(sorted(effects.items()))


def _terms(posterior: Posterior) -> Mapping[str, Term]:
    return posterior.draws.problem.terms if isinstance(posterior.draws, Record) else {}


def _plain(posterior: Posterior) -> dict[str, PlainEffect]:
    """The effects of the covariates that are not the straight part of some term."""
    terms = _terms(posterior)
    taken = {name.removesuffix(term.name) + term.covariate for name, term in terms.items()}
    return {name: effect for name, effect in _by_covariate(posterior).items() if name not in taken}


def effect_names(fit: Results) -> list[str]:
    """A name for each effect that `Fit.effect` can give."""
    posterior = posterior_of(fit)
    return [*_terms(posterior), *_plain(posterior)]


def _term_named(name: str, terms: Mapping[str, Term], others: Collection[str]) -> str:
    """The name of the term that a user calls by that, by its covariate, or as a formula does."""
    if name in terms:
        return name
    spellings = {
        key: (term.covariate, f"{term.kind}({term.covariate})") for key, term in terms.items()
    }
    spelt = (text for pair in spellings.values() for text in pair)
    one_of("name", name, dict.fromkeys([*others, *terms, *spelt]))
    matches = [key for key, pair in spellings.items() if name in pair]
    if len(matches) > 1:
        raise InputError(f"Several terms use {name}. Name one of {', '.join(map(repr, matches))}.")
    return matches[0]


def _along(covariate: str, effect: Effect, interval: float, exceed: Thresholds) -> xr.Dataset:
    summary = summarise(effect.draws, interval, exceed).rename(location=covariate)
    return summary.assign_coords({covariate: effect.labels})


def require_effects(posterior: Posterior) -> None:
    """Refuse a fit that has no effect for `Fit.effect` to give."""
    if not (posterior.record.problem.terms or _plain(posterior)):
        raise InputError(
            "This model has no covariate in a formula, so it has no effect to show. See summary()."
        )


def _log_ratios(posterior: Posterior, name: str | None) -> dict[str, str]:
    """The rows of the summary that are log rate ratios, each with the name of its term."""
    draws, names = posterior.draws, []
    if name is not None:
        names = [one_of("name", name, draws.variables)]
    elif family_of(posterior.model).is_log_linear:
        names = [key for key in draws.variables if re.match("(bias_)?beta(_|$)", key)]
    smooths = {
        key.removesuffix(term.name) + term.covariate
        for key, term in _terms(posterior).items()
        if term.kind == "s"
    }
    rows = {}
    for key in names:
        for label in draws.labels(key):
            term = label.removeprefix(key).removeprefix("[").removesuffix("]")
            if not (term.endswith(INTERCEPT) or qualifier_of(key) + term in smooths):
                rows[label] = term if key == "beta" and term else label
    if not rows:
        raise InputError(
            "This model has no coefficient, besides an intercept, that is a log rate ratio."
        )
    return rows


def _require_ratios(posterior: Posterior) -> None:
    if isinstance(posterior.model, Model):  # in a user's function, any variable may be named
        _log_ratios(posterior, None)


class EffectResults(Results):
    """The results of a model's covariates."""

    @needs(_require_ratios)
    def rate_ratios(
        self,
        per: Mapping[str, float] | None = None,
        *,
        interval: float = 0.95,
        name: str | None = None,
    ) -> pd.DataFrame:
        """The factor by which each term multiplies the intensity; for `case_control`, the odds.

        The table has `per`, and the ratio's `median`, `lower` and `upper`. A level of a factor is
        compared with the first level. The straight part of a smooth is left out.

        Args:
            per: The rise in some terms that their ratios are for, such as {"elev": 100}. The
                default is 1.
            interval: The probability between `lower` and `upper`.
            name: The variable with the coefficients, in a model of your own.
        """
        draws, rows = self._posterior.draws, _log_ratios(self._posterior, name)
        rises = dict.fromkeys(rows.values(), 1.0)
        rises |= {
            one_of("A term in per", key, rises): positive("per", rise)
            for key, rise in as_mapping(per).items()
        }
        logs = self.summary(interval=interval).loc[list(rows), ["mean", "lower", "upper"]]
        if self.method != "mle":
            logs["mean"] = [np.median(by_label(draws)[label]) for label in rows]
        steps = pd.Series(rises).rename_axis("term")
        with np.errstate(over="ignore"):
            ratios = np.exp(logs.set_axis(steps.index).mul(steps, axis=0))
        return pd.concat([steps.rename("per"), ratios.rename(columns={"mean": "median"})], axis=1)

    @needs(require_effects)
    def effect(
        self,
        name: str,
        at: ArrayLike | None = None,
        *,
        interval: float = 0.95,
        exceed: Thresholds = None,
    ) -> xr.Dataset:
        """A covariate's part of the log intensity, with the variables of `intensity`.

        For numbers, with or without `s()`, it is a curve along the covariate, whose mean over the
        window is 0. A factor's is along its levels, as the difference from the first; and
        `.to_dataframe()` makes that a table. In an interaction, the other covariates are held at
        their medians or commonest levels. For `re(observer)` it has each level's own effect. For
        `svc(elev)` it is a map of the coefficient, for one unit of the covariate.

        Args:
            name: The covariate. Where it has several terms, the term, such as "s(elev)", or its
                name as in its variables, such as "mark_s_elev". In a second formula, or for
                one of several types, it begins with that name, as "mark_elev" does.
            at: The covariate's values or levels. The default is 101 over its range, or all levels.
            interval, exceed: As for `intensity`.
        """
        record = self._posterior.record
        problem = record.problem
        if name in (plain := _plain(self._posterior)):
            return _along(plain[name].covariate, plain[name].effect(at), interval, exceed)
        name = _term_named(name, problem.terms, plain)
        if name in problem.fields:
            values = record.fields[list(problem.fields).index(name)]
        else:
            values = record.unreported[name + KEPT_SUFFIX][record.kept]
        slopes = record.unreported.get(name + SLOPE_SUFFIX, np.zeros(len(record.parameters)))
        term = problem.terms[name]
        draws, labels = term.effect(values.astype(float), slopes[record.kept, None], at)
        if labels is None:
            return field_map(problem.fields[name], draws, interval, exceed)
        return _along(term.covariate, Effect(draws, labels), interval, exceed)
