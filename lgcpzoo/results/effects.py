"""The effects of a fit's covariates, as curves, tables, maps and rate ratios."""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lgcpzoo.blocks.formulas.design import INTERCEPT, qualifier_of
from lgcpzoo.blocks.priors.sampling import KEPT_SUFFIX
from lgcpzoo.blocks.term import SLOPE_SUFFIX, Effect, Term
from lgcpzoo.data.covariates import as_mapping
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.errors import InputError, one_of, positive
from lgcpzoo.results.maps import Thresholds, field_map
from lgcpzoo.results.plain_effects import PlainEffect, plain_effects
from lgcpzoo.results.prior_draws import by_label
from lgcpzoo.results.results import Results, posterior_of
from lgcpzoo.results.scenario_results import ScenarioResults
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.summaries import summarise


def _plain(posterior: Posterior) -> dict[str, PlainEffect]:
    """The effects of the covariates that are not the straight part of some term."""
    terms = posterior.draws.problem.terms if isinstance(posterior.draws, Record) else {}
    taken = {name.removesuffix(term.name) + term.covariate for name, term in terms.items()}
    return {name: effect for name, effect in plain_effects(posterior).items() if name not in taken}


def effect_names(fit: Results) -> list[str]:
    """A name for each effect that `Fit.effect` can give."""
    posterior = posterior_of(fit)
    terms = posterior.draws.problem.terms if isinstance(posterior.draws, Record) else {}
    return [*terms, *_plain(posterior)]


def _term_named(name: str, terms: Mapping[str, Term], others: Collection[str]) -> str:
    """The name of the term that a user calls by that, by its covariate, or as a formula does."""
    if not (terms or others):
        raise InputError("This model has no covariate, so it has no effect to show.")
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


class EffectResults(ScenarioResults):
    """The results of a model's covariates."""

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
        posterior = self._posterior
        draws = posterior.draws
        if name is None:
            is_log_linear = posterior.model is None or posterior.family.is_log_linear
            found = (key for key in draws.variables if re.match("(bias_)?beta(_|$)", key))
            names = list(found) * is_log_linear
        else:
            names = [one_of("name", name, draws.variables)]
        terms = draws.problem.terms if isinstance(draws, Record) else {}
        smooths = {
            key.removesuffix(term.name) + term.covariate
            for key, term in terms.items()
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
