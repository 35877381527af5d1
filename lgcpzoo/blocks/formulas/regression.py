"""The linear predictor of a formula, and its priors."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.formulas.design import INTERCEPT, Design, qualifier_of
from lgcpzoo.blocks.priors.arguments import require_positive
from lgcpzoo.blocks.priors.distributions import Prior, unwrapped
from lgcpzoo.blocks.priors.sampling import draw
from lgcpzoo.blocks.priors.words import describe, in_words
from lgcpzoo.blocks.term import keep_slope
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.errors import InputError
from lgcpzoo.jax_types import Array, Scalar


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
            if term.sloped:
                keep_slope(name, jnp.squeeze(self.design.slopes_of(term) @ coefficients))
            drawn = {kind: draw(f"{kind}_{name}", priors[kind]) for kind in sorted(priors)}
            at_nodes = term(name, observations, **drawn)
            sums = [total + part for total, part in zip(sums, at_nodes, strict=True)]
        return sums


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Regression:
    """Coefficients in the user's units, as `centre + mixing @ free`.

    `free` holds standard normals for the terms with default priors, which keeps them
    uncorrelated for any sampler, and then the coefficients that have priors of their own.

    Attributes:
        columns: The design's columns at the nodes, a row for each term.
        offset: The known part of the predictor there, if any.
        centre, mixing: Of shapes (terms,) and (terms, terms).
        whole: The prior of all coefficients together, if the user gave one.
        term_priors: The priors of single coefficients, by site name.
        effects: The smooths, random effects and varying coefficients.
        obs: The observation at whose nodes the columns are.
    """

    columns: Floats
    offset: Floats | None
    centre: Floats
    mixing: Floats
    whole: Prior | None
    term_priors: dict[str, Prior]
    effects: Terms
    obs: Observation = field(metadata={"static": True})
    name: str = field(metadata={"static": True})
    design: Design = field(metadata={"static": True})

    @classmethod
    def build(
        cls, name: str, design: Design, priors: Mapping[str, Prior], level: float, sd: float
    ) -> "Regression":
        """Read the priors `name` and `name[term]`.

        By default the predictor's mean is `level`, and `sd` is the prior sd of that mean and of
        the effect of a factor's level or of one sd of a covariate.
        """
        terms, labels = design.terms, [f"{name}[{term}]" for term in design.terms]
        by_term = {label: priors[label] for label in sorted(labels) if label in priors}
        whole = priors.get(name)
        if whole is not None:
            if by_term:
                first = next(iter(by_term))
                raise InputError(f"priors has both {name!r} and {first!r}; give one kind.")
            whole = _for_all_terms(name, whole, terms)
        given = [labels.index(label) for label in by_term]
        centre, mixing = _default_prior(design, given, level, sd)
        columns = np.ascontiguousarray(design.matrix.T)
        effects, obs = Terms.build(name, design, priors, sd), design.obs
        return cls(
            columns, design.offset, centre, mixing, whole, by_term, effects, obs, name, design
        )

    @property
    def _default_count(self) -> int:
        """The number of terms that have the default prior."""
        return len(self.centre) - len(self.term_priors)

    def at_nodes(self, obs: Observation) -> "Regression":
        """This regression at the nodes of another observation."""
        matrix, offset = self.design.at(obs)
        return dataclasses.replace(self, columns=matrix.T, offset=offset, obs=obs)

    def priors_by_name(self) -> dict[str, Prior]:
        """The default prior, by its centre and its mixing matrix; and the effects' priors."""
        normal = {f"{self.name}.centre": self.centre, f"{self.name}.mixing": self.mixing}
        return normal | self.effects.priors_by_name()

    def with_priors(self, priors: Mapping[str, Prior]) -> "Regression":
        """A copy of this regression with other default priors."""
        centre, mixing, *_ = (priors.get(name, old) for name, old in self.priors_by_name().items())
        effects = self.effects.with_priors(priors)
        return dataclasses.replace(self, centre=centre, mixing=mixing, effects=effects)

    def __call__(self, level: Scalar | None = None) -> jax.Array:
        """Sample the coefficients and the effects, and return the predictor at the nodes."""
        return self.with_effects(self.coefficients(level))[0]

    def with_effects(self, coefficients: Array, *others: Observation) -> list[jax.Array]:
        """Sample the effects, and return the predictor at the nodes and at other observations'."""
        linear = [
            regression.predictor(coefficients) for regression in (self, *map(self.at_nodes, others))
        ]
        if not self.design.effects:
            return linear
        effects = self.effects(coefficients, [self.obs, *others])
        return [part + effect for part, effect in zip(linear, effects, strict=True)]

    def coefficients(self, level: Scalar | None = None) -> jax.Array:
        """Sample the coefficients. `level`, if given, replaces the intercept's standard normal."""
        if self.whole is not None:
            return draw(self.name, self.whole)
        count = self._default_count - (level is not None)
        noise = dist.Normal().expand((count,)).to_event(1)
        free: list[Any] = [numpyro.sample(f"_{self.name}", noise)] if count else []
        free = free if level is None else [level, *free]
        free += [draw(f"_{label}", self.term_priors[label]) for label in sorted(self.term_priors)]
        mixed = self.centre + self.mixing @ jnp.hstack([jnp.zeros(0), *free])
        coefficients: Any = numpyro.deterministic(self.name, mixed)
        return coefficients

    def predictor(self, coefficients: Array) -> Any:
        """The linear predictor at the nodes, without the effects."""
        linear = coefficients @ self.columns
        return linear if self.offset is None else linear + self.offset

    def _free_priors(self) -> list[Prior]:
        """The prior of each entry of `free`."""
        return [dist.Normal()] * self._default_count + [
            self.term_priors[key] for key in sorted(self.term_priors)
        ]

    def as_normal(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The coefficients as `centre + root @ standard normals`; None if their prior is not so."""
        priors = self._free_priors() if self.whole is None else [self.whole]
        moments = [_normal(prior) for prior in priors]
        if any(pair is None for pair in moments):
            return None
        size = len(self.centre)
        means, sds = (np.broadcast_to(np.hstack(part), size) for part in zip(*moments, strict=True))
        if self.whole is not None:
            return means, np.diag(sds)
        return self.centre + self.mixing @ means, self.mixing * sds

    def sites_for(self, standard: np.ndarray) -> dict[str, np.ndarray]:
        """The values of the sampled sites for the standard normals of `as_normal`."""
        if self.whole is not None:
            mean, sd = _normal(self.whole)
            return {self.name: mean + sd * standard}
        sites = {f"_{self.name}": standard[: self._default_count]}
        for label, z in zip(sorted(self.term_priors), standard[self._default_count :], strict=True):
            sites[f"_{label}"] = np.dot(_normal(self.term_priors[label]), (1, z))
        return sites

    def describe(self) -> dict[str, str]:
        """Each prior, in words."""
        return self.describe_coefficients() | self.effects.describe()

    def describe_coefficients(self) -> dict[str, str]:
        """Each coefficient's prior, in words."""
        if self.whole is not None:
            return {self.name: describe(self.whole)}
        defaults = self.mixing[:, : self._default_count]
        texts = {}
        for term, mean, row in zip(self.design.terms, self.centre, defaults, strict=True):
            label = f"{self.name}[{term}]"
            if label in self.term_priors:
                texts[label] = describe(self.term_priors[label])
            elif term == INTERCEPT:
                sd = np.linalg.norm(self.design.shares @ self.design.matrix @ defaults)
                texts[label] = describe(dist.Normal(mean, sd, validate_args=False))
                if len(self.centre) > 1:
                    texts[label] += ", with the other terms at their means"
            else:
                texts[label] = describe(dist.Normal(mean, np.linalg.norm(row), validate_args=False))
        return texts


def _normal(prior: Prior) -> Any:
    """The mean and the sd of a normal prior or a fixed value; None for any other."""
    if not isinstance(prior, dist.Distribution):
        return prior, np.zeros_like(prior)
    prior = unwrapped(prior)
    if not isinstance(prior, dist.Normal):
        return None
    return np.asarray(prior.loc, float), np.asarray(prior.scale, float)


def _for_all_terms(name: str, prior: Prior, terms: list[str]) -> Prior:
    shape = prior.shape() if isinstance(prior, dist.Distribution) else np.shape(prior)
    if shape not in ((), (len(terms),)):
        raise InputError(
            f"The prior of {name!r} has shape {shape}, but there are {len(terms)} terms: "
            f"{', '.join(terms)}."
        )
    if not isinstance(prior, dist.Distribution):
        return np.broadcast_to(prior, len(terms))
    return prior if prior.event_shape else prior.expand((len(terms),)).to_event(1)


def _default_prior(
    design: Design, given: list[int], level: float, sd: float
) -> tuple[Floats, Floats]:
    """The centre and mixing matrix. The terms in `given` take the last columns, in that order.

    Indicators are independent. Numeric terms have Zellner's prior: any combination of them
    with unit sd over the window has an effect of sd `sd`. So neither their units nor
    their correlation, as between a covariate and its square, changes the fit.
    """
    matrix, share, count = design.matrix, design.shares, len(design.terms)
    default = np.setdiff1d(np.arange(count), given)
    indicator = ((matrix == 0) | (matrix == 1)).all(axis=0)
    intercept = design.terms.index(INTERCEPT) if INTERCEPT in design.terms else None
    means = share @ matrix
    centre, mixing = np.zeros(count), np.eye(count)
    mixing[:, default] *= sd

    numeric = default[~indicator[default]]
    spans_constant = intercept is not None or np.isclose(matrix[:, indicator].sum(axis=1), 1).all()
    centred = matrix[:, numeric] - means[numeric] * spans_constant
    root = np.linalg.qr(centred * np.sqrt(share)[:, None], mode="r")
    mixing[np.ix_(numeric, numeric)] = sd * np.linalg.inv(root * np.sign(np.diag(root))[:, None])
    if intercept is None:
        # The terms themselves must then make up the level, as far as they can.
        weighted = matrix[:, default] * np.sqrt(share)[:, None]
        constant = np.linalg.lstsq(weighted, np.sqrt(share))[0]
        centre[default] = level * constant
        if spans_constant:
            mixing[default] -= np.outer(constant, means[~indicator] @ mixing[~indicator])
    elif intercept in default:
        others = np.arange(count) != intercept
        centre[intercept] = level
        mixing[intercept] -= means[others] @ mixing[others]
    return centre, mixing[:, [*default, *given]]
