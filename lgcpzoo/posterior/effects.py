"""The curves, tables and maps of a fit's smooths, random effects and varying coefficients."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lgcpzoo.errors import InputError, one_of
from lgcpzoo.latent.term import SLOPE_SUFFIX, Term
from lgcpzoo.posterior.maps import Thresholds, field_map
from lgcpzoo.posterior.results import Results
from lgcpzoo.posterior.summaries import summarise
from lgcpzoo.priors.sampling import KEPT_SUFFIX


def _term_named(name: str, terms: Mapping[str, Term]) -> str:
    """The name of the term that a user calls by that, by its covariate, or as a formula does."""
    if not terms:
        raise InputError("This model has no term s(), re() or svc(). Its effects are in summary().")
    if name in terms:
        return name
    spellings = {
        key: (term.covariate, f"{term.kind}({term.covariate})") for key, term in terms.items()
    }
    one_of(
        "name",
        name,
        dict.fromkeys([*terms, *(text for pair in spellings.values() for text in pair)]),
    )
    matches = [key for key, pair in spellings.items() if name in pair]
    if len(matches) > 1:
        raise InputError(f"Several terms use {name}. Name one of {', '.join(map(repr, matches))}.")
    return matches[0]


class EffectResults(Results):
    """The results of a model's terms."""

    def effect(
        self,
        name: str,
        at: ArrayLike | None = None,
        *,
        interval: float = 0.95,
        exceed: Thresholds = None,
    ) -> xr.Dataset:
        """A term's part of the log intensity, with the variables of `intensity`.

        For `s(elev)` it is a curve along `elev`, whose mean over the window is 0. For
        `re(observer)` it is along the levels, and `.to_dataframe()` makes it a table. For
        `svc(elev)` it is a map of the coefficient, for one unit of the covariate.

        Args:
            name: The covariate. Where it has several terms, the term, such as "s(elev)", or its
                name as in its variables, such as "mark_s_elev".
            at: The covariate's values or levels. The default is 101 over its range, or all levels.
            interval, exceed: As for `intensity`.
        """
        record = self._posterior.record
        problem = record.problem
        name = _term_named(name, problem.terms)
        if name in problem.fields:
            values = record.fields[list(problem.fields).index(name)]
        else:
            values = record.unreported[name + KEPT_SUFFIX][record.kept]
        slopes = record.unreported.get(name + SLOPE_SUFFIX, np.zeros(len(record.parameters)))
        term = problem.terms[name]
        draws, labels = term.effect(values.astype(float), slopes[record.kept, None], at)
        if labels is None:
            return field_map(problem.fields[name], draws, interval, exceed)
        along = summarise(draws, interval, exceed).rename(location=term.covariate)
        return along.assign_coords({term.covariate: labels})
