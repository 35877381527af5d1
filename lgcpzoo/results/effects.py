"""The effects of a fit's covariates, as curves, tables, maps and rate ratios."""

import re
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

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
from lgcpzoo.blocks.terms.smooth import Penalised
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
            return Effect(draws[:, 1:] - draws[:, :1], {self.covariate: labels})
        values, shares = self.values[self.shares > 0], self.shares[self.shares > 0]
        usual = np.linspace(values.min(), values.max(), 101)
        places = usual if at is None else Penalised.checked(self.covariate, at)
        middles = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
        typical = np.quantile(values, middles, weights=shares, method="inverted_cdf")
        draws = self.predictor(np.append(typical, places))
        centred = draws[:, _QUANTILES:] - draws[:, :_QUANTILES].mean(axis=1, keepdims=True)
        return Effect(centred, {self.covariate: places})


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
    taken = {
        name.removesuffix(term.name) + covariate
        for name, term in terms.items()
        for covariate in term.covariates
        if term.kind != "re" or term.by is None
    }
    return {name: effect for name, effect in _by_covariate(posterior).items() if name not in taken}


def effect_names(fit: Results, chosen: Collection[str] = ()) -> list[str]:
    """The own name of each effect that `Fit.effect` can give, or of those that a user chose."""
    posterior = posterior_of(fit)
    terms, plain = _terms(posterior), _plain(posterior)
    named = ([name] if name in plain else _terms_named(name, terms, plain) for name in chosen)
    return [own for names in named for own in names] or [*terms, *plain]


def _terms_named(name: str, terms: Mapping[str, Term], others: Collection[str]) -> list[str]:
    """The term that a user calls by its name, by its covariate or as a formula does.

    A smooth by a factor is several, one for each level.
    """
    if name in terms:
        return [name]
    groups: dict[tuple[str, str], list[str]] = {}
    for key, term in terms.items():
        groups.setdefault((key.removesuffix(term.name), term.spelling), []).append(key)
    spellings = {}
    for (prefix, spelling), keys in groups.items():
        texts = [*terms[keys[0]].covariates, spelling, spelling.replace(", ", ",")]
        spellings[prefix, spelling] = texts + [prefix + text for text in texts]
    spelt = (text for texts in spellings.values() for text in texts)
    one_of("name", name, dict.fromkeys([*others, *terms, *spelt]))
    matches = [groups[group] for group, texts in spellings.items() if name in texts]
    # A covariate's own term comes before those that it shares with another.
    alone = [
        keys for keys in matches if len(terms[keys[0]].covariates) == 1 and not terms[keys[0]].by
    ]
    if len(matches := alone or matches) > 1:
        names = ", ".join(repr(key) for keys in matches for key in keys)
        raise InputError(f"Several terms use {name}. Name one of {names}.")
    return matches[0]


def _drawn(record: Record, name: str, at: Any) -> Effect:
    """The draws of one term's effect."""
    problem = record.problem
    if name in problem.fields:
        values = record.fields[list(problem.fields).index(name)]
    else:
        values = record.unreported[name + KEPT_SUFFIX][record.kept]
    slopes = record.unreported.get(name + SLOPE_SUFFIX, np.zeros(len(record.parameters)))
    slopes = slopes[record.kept].reshape(len(record.kept), -1)
    return problem.terms[name].effect(values.astype(float), slopes, at)


def _by_level(record: Record, names: list[str], at: Any) -> Effect:
    """The draws of the smooths for a factor's levels, at the same values."""
    terms: list[Any] = [record.problem.terms[name] for name in names]
    if at is None:
        by_axis = np.swapaxes([term.axes() for term in terms], 0, 1)
        axes = [np.linspace(own.min(), own.max(), own.shape[1]) for own in by_axis]
        at = axes if axes[1:] else axes[0]
    effects = [_drawn(record, name, at) for name in names]
    levels = {terms[0].by: np.array([term.level for term in terms])}
    return Effect(np.hstack([effect.draws for effect in effects]), levels | effects[0].axes)


def _along(effect: Effect, interval: float, exceed: Thresholds) -> xr.Dataset:
    located, shape = (
        summarise(effect.draws, interval, exceed),
        tuple(map(len, effect.axes.values())),
    )
    variables = {
        name: ((*own.dims[:-1], *effect.axes), own.values.reshape(own.shape[:-1] + shape))
        for name, own in located.data_vars.items()
    }
    return xr.Dataset(variables, {**located.coords, **effect.axes}, located.attrs)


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
        key.removesuffix(term.name) + covariate
        for key, term in _terms(posterior).items()
        for covariate in term.covariates
        if term.kind == "s"
    }
    by_level = {term.by for term in _terms(posterior).values() if term.level is not None}
    rows = {}
    for key in names:
        for label in draws.labels(key):
            term = label.removeprefix(key).removeprefix("[").removesuffix("]")
            first, _, last = term.rpartition(":")
            is_by_level = any(first.startswith((f"{by}[", f"C({by})[")) for by in by_level)
            straight = qualifier_of(key) + (last if is_by_level else term)
            if not (term.endswith(INTERCEPT) or straight in smooths):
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
        their medians or commonest levels. For `s(elev, by=soil)` it is a curve along both, and for
        `s(elev, grad)` a surface. For `re(observer)` it has each level's own effect, and for
        `re(site, by=elev)` each level's slope. For `svc(elev)` it is a map of the coefficient.
        Slopes and coefficients are for one unit of the covariate.

        Args:
            name: The covariate. Where it has several terms, the term, such as "s(elev)", or its
                name as in its variables, such as "mark_s_elev". In a second formula, or for
                one of several types, it begins with that name, as "mark_elev" does.
            at: The covariate's values or levels. The default is 101 over its range, or all levels.
                For a surface it is a pair, with the values of each covariate.
            interval, exceed: As for `intensity`.
        """
        record = self._posterior.record
        problem = record.problem
        if name in (plain := _plain(self._posterior)):
            return _along(plain[name].effect(at), interval, exceed)
        names = _terms_named(name, problem.terms, plain)
        effect = _by_level(record, names, at) if names[1:] else _drawn(record, names[0], at)
        if not effect.axes:
            return field_map(problem.fields[names[0]], effect.draws, interval, exceed)
        return _along(effect, interval, exceed)
