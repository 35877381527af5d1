"""The priors of a level-set model: the defaults, the paper's, or the user's."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from lgcpzoo.errors import InputError
from lgcpzoo.families.common.parts import field_priors, nugget_priors, trend
from lgcpzoo.formulas.design import INTERCEPT, Design
from lgcpzoo.formulas.regression import Regression
from lgcpzoo.geometry.domain import resolution
from lgcpzoo.observations.observation import Observation
from lgcpzoo.priors.arguments import check_priors, require_positive, wants_papers
from lgcpzoo.priors.distributions import OrderStatistics, Prior, TruncatedExponential
from lgcpzoo.priors.penalised import PCRange
from lgcpzoo.priors.words import in_words

# The paper's lengths are in metres, for a window of this size.
_PAPERS_SIZE = math.sqrt(1000 * 500)


class LevelSetPriors:
    """Hands out the parts of a model, and notes which of the user's priors they took."""

    def __init__(self, obs: Observation, priors: Mapping[str, Prior] | str | None) -> None:
        assert obs.domain is not None
        self._obs, self._cell = obs, resolution(obs.domain)
        self._paper = wants_papers(priors, "hildeman")
        self._given = check_priors(None if self._paper else priors, priors or ())
        self._known: list[str] = []

    def _scale(self, name: str, default: Prior, papers: Prior) -> dict[str, Prior]:
        self._known.append(name)
        return {
            name: require_positive(name, self._given.get(name, papers if self._paper else default))
        }

    def _papers_range(self, longest: float) -> Prior:
        metre = self._obs.window.size / _PAPERS_SIZE
        if self._paper and self._cell >= longest * metre:
            raise InputError(f"The paper's priors need cells smaller than {longest * metre:.3g}.")
        return TruncatedExponential(200 * metre, self._cell, longest * metre)

    def for_class(self, name: str, design: Design, field: bool) -> dict[str, Any]:
        """The regression of a class, and the parameters of its field."""
        beta = f"beta_{name}"
        self._known += design.prior_names(beta)
        parts = {beta: trend(design, self._obs, self._given, beta)}
        if self._paper:  # whose intercept is for the log count of a cell
            parts[beta] = Regression.build(
                beta, design, {}, -2 * math.log(self._cell), math.sqrt(10)
            )
        if field:
            defaults = field_priors(self._obs.window.size / 20, {})
            parts |= self._scale(f"range_{name}", defaults["range"], self._papers_range(220))
            parts |= self._scale(f"sigma_{name}", defaults["sigma"], dist.Exponential(0.5))
        return parts

    def for_level_set(self, design: Design, thresholds: int) -> dict[str, Any]:
        """The parameters that divide the window."""
        parts = self._scale(
            "level_range", PCRange(self._obs.window.size / 20, 0.05), self._papers_range(350)
        )
        parts |= self._scale(
            "nugget", dist.LogNormal(math.log(0.2), 0.5), TruncatedExponential(0.1, 0.0, 1.0)
        )
        self._known.append("threshold")
        parts["threshold"] = _ordered(
            self._given.get(
                "threshold", OrderStatistics(dist.Normal(0, 2 if self._paper else 1), thresholds)
            ),
            thresholds,
        )
        if INTERCEPT not in design.terms:
            raise InputError("Leave the intercept in level_formula: it only centres the terms.")
        if len(design.terms) > 1 or design.offset is not None:
            self._known += [n for n in design.prior_names("level_beta")[1:] if INTERCEPT not in n]
            parts["level_beta"] = Regression.build(
                "level_beta", design, self._given, 0.0, math.sqrt(10) if self._paper else 1.0
            )
        return parts

    def for_nugget(self, names: list[str]) -> dict[str, Prior]:
        """That of the points' own nugget, if they have one."""
        self._known += names
        return nugget_priors(names, self._obs, self._given)

    def twins(self, names: tuple[str, ...], parts: Mapping[str, Any]) -> tuple[str, ...]:
        """Two classes whose order by level picks one of two mirror images; none if there is one.

        Negating the level-set field reverses the list of classes. That leaves the posterior as it
        is if the list reads the same backwards, priors and all.
        """

        def form(name: str) -> list[str]:
            own = {
                kind: parts.get(f"{kind}_{name}")
                for kind in ("intensity", "beta", "range", "sigma")
            }
            words = in_words({kind: part for kind, part in own.items() if part is not None})
            offset = getattr(own["beta"], "offset", None)
            words["offset"] = "" if offset is None else offset.tobytes().hex()
            return sorted(
                f"{key.replace(f'beta_{name}', '')} {text}" for key, text in words.items()
            )

        cuts = self._given.get("threshold", 0.0)
        lopsided = isinstance(cuts, dist.Distribution) or not np.allclose(cuts, -np.flip(cuts))
        lopsided |= getattr(parts.get("level_beta"), "offset", None) is not None
        if lopsided or any(key.startswith("level_beta") for key in self._given):
            return ()
        pairs = list(zip(names[: len(names) // 2], reversed(names), strict=False))
        if any(form(first) != form(last) for first, last in pairs):
            return ()
        for first, last in pairs:
            beta = parts.get(f"beta_{first}")
            if (
                beta
                and beta.whole is None
                and INTERCEPT in beta.design.terms
                and f"beta_{first}[{INTERCEPT}]" not in beta.own
            ):
                return first, last
        return ()

    def require_all_used(self) -> None:
        """Refuse a prior for a variable that the model does not have."""
        check_priors(self._given, self._known)


def _ordered(prior: Prior, count: int) -> Prior:
    if not isinstance(prior, dist.Distribution):
        prior = np.atleast_1d(prior)
        if prior.shape == (count,) and (np.diff(prior) > 0).all():
            return prior
    elif count == 1 and prior.shape() in ((), (1,)):
        return prior if prior.event_shape else prior.expand((1,)).to_event(1)
    elif prior.shape() == (count,) and prior.support == constraints.ordered_vector:
        return prior
    raise InputError(
        f"The prior of 'threshold' must be {count} ascending numbers, or a distribution of them "
        "whose support is constraints.ordered_vector."
    )
