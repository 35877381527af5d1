"""The priors of a level-set model: the defaults, the paper's, or the user's."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from lgcpzoo.blocks.formulas.design import INTERCEPT, Design
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.priors.arguments import check_priors, wants_papers
from lgcpzoo.blocks.priors.distributions import OrderStatistics, Prior, TruncatedExponential
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.errors import InputError
from lgcpzoo.models.common.field import Field
from lgcpzoo.models.common.parts import positive_priors, trend

# The paper's lengths are in metres, for a window of this size.
_PAPERS_SIZE = math.sqrt(1000 * 500)


class LevelSetPriors:
    """Hands out the parts of a model, and notes which of the user's priors they took."""

    def __init__(
        self, obs: Observation, size: float, priors: Mapping[str, Prior] | str | None
    ) -> None:
        assert obs.domain is not None
        self._obs, self._size, self._cell = obs, size, obs.domain.resolution
        self._paper = wants_papers(priors, "hildeman")
        self._given = check_priors(None if self._paper else priors, priors or ())
        self._known: list[str] = []

    def _scale(self, name: str, default: Prior, papers: Prior) -> dict[str, Prior]:
        """The prior of a positive parameter: the user's, or else the paper's or the default."""
        self._known.append(name)
        return positive_priors({name: papers if self._paper else default}, self._given)

    def _papers_range(self, longest: float) -> Prior:
        metre = self._size / _PAPERS_SIZE
        if self._paper and self._cell >= longest * metre:
            raise InputError(f"The paper's priors need cells smaller than {longest * metre:.3g}.")
        return TruncatedExponential(200 * metre, self._cell, longest * metre)

    def for_class(self, name: str, design: Design, field: Field) -> dict[str, Any]:
        """The regression of a class, and the parameters of its field."""
        beta = f"beta_{name}"
        self._known += design.prior_names(beta)
        parts: dict[str, Any] = {beta: trend(design, self._obs, self._given, beta)}
        if self._paper:  # whose intercept is for the log count of a cell
            level = -2 * math.log(self._cell)
            parts[beta] = Regression.build(beta, design, {}, level, math.sqrt(10))
            papers = {f"range_{name}": self._papers_range(220)} if field.names else {}
            field = field.given(papers | {f"sigma_{name}": dist.Exponential(0.5)})
        return parts | {f"field_{name}": self.for_field(field)}

    def for_level_set(self, design: Design, thresholds: int) -> dict[str, Any]:
        """The priors of the level-set field and its thresholds, and the field's regression."""
        # One window cannot tell how far beyond it a range goes, so the prior ends at the padding.
        # It thins out towards a few cells, where the classes would be specks and not regions.
        size = self._size
        default_range = dist.TruncatedNormal(size / 2, size / 5, low=size / 40, high=size / 2)
        parts = self._scale("level_range", default_range, self._papers_range(350))
        default_nugget = dist.LogNormal(math.log(0.2), 0.5)
        parts |= self._scale("nugget", default_nugget, TruncatedExponential(0.1, 0.0, 1.0))
        self._known.append("threshold")
        default = OrderStatistics(dist.Normal(0, 2 if self._paper else 1), thresholds)
        parts["threshold"] = _ordered(self._given.get("threshold", default), thresholds)
        if INTERCEPT not in design.terms:
            raise InputError("Leave the intercept in level_formula: it only centres the terms.")
        if not design.is_constant:
            names = design.prior_names("level_beta")[1:]
            self._known += [name for name in names if INTERCEPT not in name]
            sd = math.sqrt(10) if self._paper else 1.0
            parts["level_beta"] = Regression.build("level_beta", design, self._given, 0.0, sd)
        return parts

    def for_field(self, field: Field) -> Field:
        """A field with the user's priors."""
        self._known += field.names
        return field.given(self._given)

    def mirrored_classes(
        self, names: tuple[str, ...], suffixes: list[str], parts: Mapping[str, Any]
    ) -> tuple[str, ...]:
        """The two classes to order by level so that the labels cannot switch; empty if none.

        Negating the level-set field reverses the list of classes. That leaves the posterior as it
        is if the list reads the same backwards, priors and all. `suffixes` are those of the types.
        """

        def form(name: str) -> list[str]:
            """A class's priors in words, without its name, so that two can be compared."""
            keys = {kind: f"{kind}_{name}" for kind in ("intensity", "beta", "field")}
            words = in_words({kind: parts[key] for kind, key in keys.items() if key in parts})
            offset = getattr(parts.get(keys["beta"]), "offset", None)
            words["offset"] = "" if offset is None else offset.tobytes().hex()
            plain = (key.replace(keys["beta"], "").replace(f"_{name}", "", 1) for key in words)
            return sorted(f"{key} {text}" for key, text in zip(plain, words.values(), strict=True))

        cuts = self._given.get("threshold", 0.0)
        lopsided = isinstance(cuts, dist.Distribution) or not np.allclose(cuts, -np.flip(cuts))
        lopsided |= getattr(parts.get("level_beta"), "offset", None) is not None
        if lopsided or any(key.startswith("level_beta") for key in self._given):
            return ()
        opposite = list(zip(names[: len(names) // 2], reversed(names), strict=False))
        pairs = [(first + end, last + end) for first, last in opposite for end in suffixes]
        if any(form(first) != form(last) for first, last in pairs):
            return ()
        for first, last in pairs:
            if not (beta := parts.get(f"beta_{first}")) or beta.whole is not None:
                continue
            if (
                INTERCEPT in beta.design.terms
                and f"beta_{first}[{INTERCEPT}]" not in beta.term_priors
            ):
                return first, last
        return ()

    def require_all_used(self) -> None:
        """Refuse a prior for a variable that the model does not have."""
        check_priors(self._given, self._known)


def _ordered(prior: Prior, count: int) -> Prior:
    """Check that a prior is one of `count` ascending thresholds, and give it a vector's shape."""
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
