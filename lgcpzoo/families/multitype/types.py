"""What the models for several types share: the types, their nodes and their regressions."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from lgcpzoo.arrays import Dims
from lgcpzoo.blocks.poisson import observe
from lgcpzoo.errors import InputError, instance
from lgcpzoo.families.common.pairs import PairCorrelated
from lgcpzoo.fields.choice import build_field, check_smoothness
from lgcpzoo.formulas.design import Design, used_covariates
from lgcpzoo.formulas.regression import Regression
from lgcpzoo.geometry.domain import Domain
from lgcpzoo.geometry.grid import Grid
from lgcpzoo.geometry.pattern import PointPattern, describe_rows, named_mark
from lgcpzoo.observations.observation import Observation, layout_of, with_points
from lgcpzoo.priors.defaults import priors_of
from lgcpzoo.priors.distributions import Prior
from lgcpzoo.priors.sampling import draw

_MAX_TYPES = 12
# The types are sites of the NumPyro model, beside these.
_RESERVED = {"beta", "bound", "correlation", "covariance", "field", "intensity", "range", "sigma"}


def type_codes(
    pattern: PointPattern, types: str | None, levels: Sequence[Any] | None
) -> tuple[list[str], np.ndarray]:
    """The types' names, and each point's number among them."""
    if types is None:
        if levels is not None:
            raise InputError("`levels` needs `types`, the mark that they are values of.")
        return ["points"], np.zeros(len(pattern), dtype=int)
    marks = named_mark(pattern, "types", types)
    if marks.isna().any():
        raise InputError(
            f"{describe_rows(pattern.xy, marks.isna().to_numpy(), f'have no {types}')}. Leave them "
            "out, or give them a type."
        )
    chosen = pd.Index(
        pd.Categorical(marks).remove_unused_categories().categories
        if levels is None
        else list(levels)
    )
    if chosen.empty or chosen.has_duplicates:
        raise InputError("`levels` must name each type once, and is needed if there are no points.")
    if taken := [name for name in map(str, chosen) if name in _RESERVED or name.startswith("_")]:
        raise InputError(
            f"The name {taken[0]!r} is kept for the model's own variables. Rename that type."
        )
    if len(chosen) > _MAX_TYPES:
        raise InputError(
            f"A model takes 1 to {_MAX_TYPES} distinct types, but {types!r} gives {len(chosen)}. "
            "Group the points, or select some."
        )
    codes = chosen.get_indexer(marks.astype(object))
    if (codes < 0).any():
        raise InputError(
            f"The {types} {marks[codes < 0].iloc[0]!r} is not among `levels`. Add it, or leave its "
            "points out."
        )
    return [str(level) for level in chosen], codes


@dataclass(frozen=True, eq=False)
class TypeLayout:
    """One set of nodes, and each type's events on it."""

    obs: Observation
    design: Design
    codes: np.ndarray
    sites: dict[str, Observation]

    @classmethod
    def build(
        cls,
        pattern: PointPattern,
        types: str | None,
        levels: Sequence[Any] | None,
        formula: str,
        covariates: Any,
        domain: Domain | None,
        nu: float,
        integration: str | None,
        step: float | None,
        nugget: bool,
    ) -> "TypeLayout":
        """From a model's arguments."""
        instance("pattern", pattern, PointPattern)
        check_smoothness(nu)
        names, codes = type_codes(pattern, types, levels)
        size, used = pattern.window.size, used_covariates(formula, covariates)
        domain = Grid(pattern.window, size / 32, 0.55 * size) if domain is None else domain
        # With a constant for each cell, the cells' likelihood is the pixels' at a part of the cost.
        constant = getattr(domain, "interpolation", None) == "constant" and re.fullmatch(
            r"[~\s]*1\s*", formula
        )
        obs = Observation(
            pattern,
            domain,
            used,
            integration=integration or ("cells" if constant else "pixels"),
            step=step,
            whole_pixels=nugget,
        )
        build_field(domain, nu)  # refuses a smoothness that the domain cannot carry
        return cls(
            obs,
            Design(formula, obs),
            codes,
            {name: with_points(obs, codes == j) for j, name in enumerate(names)},
        )

    def observe(self, obs: Observation, log_intensities: jax.Array, nugget: Prior) -> None:
        """Tie each type's row of log intensities to its points, and report its mean intensity."""
        means = jnp.exp(log_intensities) @ layout_of(obs).areas / layout_of(obs).areas.sum()
        numpyro.deterministic("intensity", means if len(means) > 1 else means[0])
        nuggets: Any = [None] * len(means)
        if nugget is not None:
            shape = means.shape if len(means) > 1 else ()
            random = isinstance(nugget, dist.Distribution)
            each = nugget.expand(shape).to_event() if random else jnp.full(shape, nugget)
            nuggets = jnp.atleast_1d(draw("nugget", each))
        sites = zip(self.sites.items(), log_intensities, nuggets, strict=True)
        for (name, own), row, area in sites:
            observe(name, own if obs is self.obs else obs, row, nugget=area)

    def dims(self) -> Dims:
        """The axes of the reported variables."""
        names, terms = list(self.sites), {"term": self.design.terms}
        if len(names) == 1:
            return {"beta": terms}
        each, pairs = {"type": names}, {"type_a": names, "type_b": names}
        return {
            "beta": each | terms,
            "range": {"latent": list(range(len(names)))},
            "sigma": each,
            "covariance": pairs,
            "correlation": pairs,
            "intensity": each,
            "nugget": each,
        }

    def title(self, kind: str, nu: float) -> str:
        """The model in one line."""
        types = f" for {', '.join(self.sites)}" * (len(self.sites) > 1)
        return f"{kind} {self.design.formula}{types}, nu = {nu:g}, on {self.obs.domain}"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TypeRegressions:
    """A regression for each type, all with the same terms. Together they report `beta`."""

    each: list[Regression]
    types: tuple[str, ...] = jax.tree.static()

    @classmethod
    def build(
        cls,
        layout: TypeLayout,
        priors: Mapping[str, Prior],
        make: Callable[[Observation, dict[str, Prior], str], Regression],
    ) -> "TypeRegressions":
        """`make` gives one from a type's observation, its priors and its name."""
        each = []
        make(layout.obs, dict(priors), "beta")  # so that any error names the prior as the user did
        for j, obs in enumerate(layout.sites.values()):
            own = {
                n.replace("beta", f"_beta_{j}", 1): p
                for n, p in priors.items()
                if n.startswith("beta")
            }
            each.append(make(obs, own, f"_beta_{j}"))
        return cls(each, tuple(layout.sites))

    def at_nodes(self, obs: Observation) -> "TypeRegressions":
        """The same regressions at other nodes."""
        return TypeRegressions([one.at_nodes(obs) for one in self.each], self.types)

    def priors_by_name(self) -> dict[str, Any]:
        """Those of all types."""
        return priors_of(dict(zip(self.types, self.each, strict=True)))

    def with_priors(self, priors: Mapping[str, Any]) -> "TypeRegressions":
        """The same regressions with other default priors."""
        return TypeRegressions([one.with_priors(priors) for one in self.each], self.types)

    def __call__(self) -> jax.Array:
        """Sample the coefficients, and return the linear predictors: types by nodes."""
        beta = jnp.stack([one.coefficients() for one in self.each])
        numpyro.deterministic("beta", beta if len(beta) > 1 else beta[0])
        return self.each[0].predictor(beta)

    def describe(self) -> dict[str, str]:
        """The priors, in words."""
        texts = {}
        for name, one in zip(self.types, self.each, strict=True):
            for label, text in one.describe().items():
                inside = [name] if len(self.each) > 1 else []
                if label != one.name:
                    inside.append(label[len(one.name) + 1 : -1])
                texts[f"beta[{', '.join(inside)}]" if inside else "beta"] = text
        return texts


@dataclass(frozen=True, eq=False, kw_only=True)
class TypedFamily(PairCorrelated):
    """A model whose observed sites are the types of one pattern, on one set of nodes."""

    layout: TypeLayout
