"""What the models for several types share: the types, their nodes and their regressions."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from lgcpzoo.arrays import Dims
from lgcpzoo.blocks.formulas.design import Design
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.likelihoods.poisson import observe
from lgcpzoo.blocks.priors.arguments import priors_of
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.domains.observations.observation import Observation, layout_of, of_component
from lgcpzoo.domains.observations.replicates import plots_of
from lgcpzoo.models.base.family import Family
from lgcpzoo.models.common.field import Field, FieldOptions, FieldPlan
from lgcpzoo.models.common.pairs import PairCorrelated
from lgcpzoo.models.common.parts import type_codes
from lgcpzoo.models.common.study import Study


@dataclass(frozen=True, eq=False)
class TypeLayout:
    """One set of nodes, and each type's events on it.

    Attributes:
        obs: The nodes, with the points of all types.
        codes: The number of each point's type.
        sites: For each type's name, the same nodes with only that type's points.
    """

    study: Study
    plan: FieldPlan
    obs: Observation
    design: Design
    codes: np.ndarray
    sites: dict[str, Observation]

    @classmethod
    def build(
        cls,
        study: Study,
        types: str | None,
        levels: Sequence[object] | None,
        integration: str | None,
        step: float | None,
        options: FieldOptions,
        priors: object,
        factors: int | None = None,
    ) -> "TypeLayout":
        """Check the arguments of `sigmoidal` or `multitype_lgcp`, and lay the nodes.

        `factors` is the number of any shared factors. Without those only a sampler fits the model.
        """
        names, codes = type_codes(study.points, types, levels, factors is not None)
        used, formula = study.used(study.formula, options["domain"]), study.formula
        ends = np.cumsum(list(map(len, study.patterns)))[:-1]
        pairs = zip(study.patterns, np.split(codes, ends), strict=True)
        groups = [pattern[own == j] for pattern, own in pairs for j in range(len(names))]
        is_sampled = factors is None
        coupled = 1 if factors is None else len(names) + factors
        evidence = study.evidence(groups=groups, coupled=coupled)
        meshes, clumps = integration in (None, "pixels"), integration != "vertices"
        plan = FieldPlan.of(
            evidence, options, priors, meshes=meshes, sampled=is_sampled, clumps=clumps
        )
        # With a constant for each cell, the cells' likelihood is the pixels' at a part of the cost.
        by_cells = plan.domain.space.is_stepped("pixels") and re.fullmatch(r"[~\s]*1\s*", formula)
        if step is None and not is_sampled:
            step = study.sparing_step(plan.domain)
        obs = study.observe(
            plan.domain,
            used,
            integration=integration or ("cells" if by_cells else "pixels"),
            step=study.step(plan.domain, step),
            whole_pixels=plan.whole_pixels,
        )
        if obs.counts.sum() < len(codes):  # some lie outside the periods
            names, codes = type_codes(obs.pattern, types, levels)
        sites = {name: of_component(obs.with_points(codes == j), j) for j, name in enumerate(names)}
        return cls(study, plan, obs, Design(formula, obs), codes, sites)

    def sites_on(self, obs: Observation) -> list[Observation]:
        """The types' observations, or their like on other nodes."""
        if obs is self.obs:
            return list(self.sites.values())
        return [of_component(obs, j) for j in range(len(self.sites))]

    def family(self, kind: type["TypedFamily"], types: str | None, field: Field) -> Family:
        """The family of a model on these nodes."""
        pattern = None if plots_of(self.obs) else self.obs.pattern
        hooks: dict[str, Any] = {"choice": self.plan.choice, "pattern": pattern, "type_mark": types}
        return self.study.family(kind(field=field, layout=self, **hooks))

    def observe(self, obs: Observation, log_intensities: jax.Array, field: Field) -> None:
        """Tie each type's row of log intensities to its points, and report its mean intensity."""
        means = jnp.exp(log_intensities) @ layout_of(obs).areas / layout_of(obs).areas.sum()
        numpyro.deterministic("intensity", means if len(means) > 1 else means[0])
        drawn = field.nugget(len(means))
        nuggets: Any = [None] * len(means) if drawn is None else jnp.atleast_1d(drawn)
        sites = zip(self.sites.items(), log_intensities, nuggets, strict=True)
        for (name, type_obs), row, area in sites:
            observe(name, type_obs if obs is self.obs else obs, row, nugget=area)

    def dims(self) -> Dims:
        """The axes of the reported variables."""
        names, terms = list(self.sites), {"term": self.design.terms}
        if len(names) == 1:
            return {"beta": terms}
        by_type, pairs = {"type": names}, {"type_a": names, "type_b": names}
        return {
            "beta": by_type | terms,
            "range": {"latent": list(range(len(names)))},
            "sigma": by_type,
            "covariance": pairs,
            "correlation": pairs,
            "intensity": by_type,
            "nugget": by_type,
        }

    def title(self, kind: str) -> str:
        """The model in one line."""
        types = f" for {', '.join(self.sites)}" if len(self.sites) > 1 else ""
        return f"{kind} {self.design.formula}{types}{self.plan.words(self.obs)}"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TypeRegressions:
    """A regression for each type, all with the same terms. Together they report `beta`."""

    regressions: list[Regression]
    types: tuple[str, ...] = jax.tree.static()

    @classmethod
    def build(
        cls,
        layout: TypeLayout,
        priors: Mapping[str, Prior],
        make: Callable[[Observation, dict[str, Prior], str], Regression],
        apart: bool = False,
    ) -> "TypeRegressions":
        """A regression for each type, from `make(observation, priors, name)`.

        With `apart`, each type's terms are read by its own observation, as its field is.
        """
        make(layout.obs, dict(priors), "beta")  # so that any error names the prior as the user did
        given = {name: prior for name, prior in priors.items() if name.startswith("beta")}
        regressions = []
        for j, (label, obs) in enumerate(layout.sites.items()):
            site = f"_beta_{j}"
            renamed = {name.replace("beta", site, 1): prior for name, prior in given.items()}
            regression = make(obs, dict(priors) | renamed, site)
            qualifier = f"{label}_" if len(layout.sites) > 1 else ""
            effects = replace(regression.effects, qualifier=qualifier)
            regressions.append(
                replace(regression, effects=effects, obs=obs if apart else layout.obs)
            )
        return cls(regressions, tuple(layout.sites))

    def at_nodes(self, obs: Observation) -> "TypeRegressions":
        """The same regressions at other nodes."""
        moved = [regression.at_nodes(obs) for regression in self.regressions]
        return TypeRegressions(moved, self.types)

    def priors_by_name(self) -> dict[str, Prior]:
        """The priors of all types' coefficients."""
        return priors_of(dict(zip(self.types, self.regressions, strict=True)))

    def with_priors(self, priors: Mapping[str, Prior]) -> "TypeRegressions":
        """The same regressions with other default priors."""
        changed = [regression.with_priors(priors) for regression in self.regressions]
        return TypeRegressions(changed, self.types)

    def __call__(self) -> jax.Array:
        """Sample the coefficients, and return the linear predictors: types by nodes."""
        beta = jnp.stack([regression.coefficients() for regression in self.regressions])
        numpyro.deterministic("beta", beta if len(beta) > 1 else beta[0])
        if not self.regressions[0].design.effects:
            return self.regressions[0].predictor(beta)
        rows = zip(self.regressions, beta, strict=True)
        return jnp.stack([regression.with_effects(row)[0] for regression, row in rows])

    def describe(self) -> dict[str, str]:
        """The priors, in words."""
        texts = {}
        for name, regression in zip(self.types, self.regressions, strict=True):
            for label, text in regression.describe_coefficients().items():
                inside = [name] if len(self.regressions) > 1 else []
                if label != regression.name:
                    inside.append(label[len(regression.name) + 1 : -1])
                texts[f"beta[{', '.join(inside)}]" if inside else "beta"] = text
            texts |= regression.effects.describe()
        return texts


@dataclass(frozen=True, eq=False, kw_only=True)
class TypedFamily(PairCorrelated):
    """A model whose observed sites are the types of one pattern, on one set of nodes."""

    layout: TypeLayout
