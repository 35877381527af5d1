"""The smooths, random effects and varying coefficients of one regression, with their priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax

from lgcpzoo.blocks.formulas.design import Design, qualifier_of
from lgcpzoo.blocks.priors.arguments import require_positive
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.sampling import draw
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.blocks.term import keep_slope
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.jax_types import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Terms:
    """A design's terms. A variable is named as in `sigma_s_elev`, or `sigma_mark_s_elev`.

    Attributes:
        priors: For each term, the prior of each hyperparameter.
        qualifier: What tells this regression's terms from another's, such as "mark_".
    """

    priors: list[dict[str, Prior]]
    design: Design = field(metadata={"static": True})
    qualifier: str = jax.tree.static()

    @classmethod
    def build(cls, name: str, design: Design, given: Mapping[str, Prior], sd: float) -> "Terms":
        """The terms of the regression `name`, with the user's priors where there are any."""
        defaults = [term.default_priors(sd) for term in design.effects]
        terms = cls(defaults, design, qualifier_of(name))
        names = [name for name in terms.priors_by_name() if name in given]
        return terms.with_priors({name: require_positive(name, given[name]) for name in names})

    def _named(self) -> list[tuple[str, dict[str, Prior]]]:
        names = (self.qualifier + term.name for term in self.design.effects)
        return list(zip(names, self.priors, strict=True))

    def priors_by_name(self) -> dict[str, Prior]:
        """The hyperparameters' priors."""
        return {f"{kind}_{name}": priors[kind] for name, priors in self._named() for kind in priors}

    def with_priors(self, given: Mapping[str, Prior]) -> "Terms":
        """A copy with the named priors replaced."""
        changed = [
            {kind: given.get(f"{kind}_{name}", prior) for kind, prior in priors.items()}
            for name, priors in self._named()
        ]
        return replace(self, priors=changed)

    def describe(self) -> dict[str, str]:
        """The priors in words."""
        return in_words(self.priors_by_name())

    def __call__(self, coefficients: Array, observations: Sequence[Observation]) -> list[Any]:
        """Draw the terms, and return their sum at the nodes of each observation."""
        sums: list[Any] = [0.0] * len(observations)
        for term, (name, priors) in zip(self.design.effects, self._named(), strict=True):
            if (column := self.design.slope_of(term)) is not None:
                keep_slope(name, coefficients[column])
            drawn = {kind: draw(f"{kind}_{name}", priors[kind]) for kind in sorted(priors)}
            at_nodes = term(name, observations, **drawn)
            sums = [total + part for total, part in zip(sums, at_nodes, strict=True)]
        return sums
