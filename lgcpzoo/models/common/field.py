"""A model's field: its options, its domain, its priors, its nugget and its correlation.

Every builder with a field takes `FieldOptions`, makes a `FieldPlan` of them, and has each `Field`
of that plan as a part of its model. So an option that is written here is one of every model.
"""

import dataclasses
import inspect
import itertools
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from lgcpzoo.arrays import Dims, Floats
from lgcpzoo.blocks.fields.independent import PolygonEffects
from lgcpzoo.blocks.fields.matern import Matern, MaternField
from lgcpzoo.blocks.fields.two_scales import TwoScales
from lgcpzoo.blocks.formulas.design import needs_domain
from lgcpzoo.blocks.latent import (
    CHANGES,
    change_priors,
    check_smoothness,
    draw_field,
    field_on,
    latent,
)
from lgcpzoo.blocks.likelihoods.clumps import Clumps
from lgcpzoo.blocks.priors.arguments import (
    check_priors,
    parts_with,
    priors_of,
    require_correlation,
    require_positive,
)
from lgcpzoo.blocks.priors.distributions import PCRange, PCSigma, Prior
from lgcpzoo.blocks.priors.sampling import draw, draw_each
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.studies import PATTERN
from lgcpzoo.domains.domain import Domain, as_domain
from lgcpzoo.domains.observations.areas import Areas
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.replicates import Replicates, is_constant_in_plots, plots_of
from lgcpzoo.errors import InputError, whole
from lgcpzoo.models.base.model import Builder, is_auto, zoo_model
from lgcpzoo.models.common.default_domain import DomainChoice, Evidence, plausible
from lgcpzoo.models.common.first_range import Scales
from lgcpzoo.simulate._cox import correlation

_SCALES = "range", "sigma"
_ALL_PAIRS = 4


class FieldOptions(TypedDict, total=False):
    """The options of every model with a field. A builder gets all, with `_DEFAULTS` filled in."""

    domain: Domain | None
    nu: float
    nugget: bool | Literal["auto"]
    scales: Literal[1, 2, "auto"]


_DEFAULTS: FieldOptions = {"domain": None, "nu": 1, "nugget": "auto", "scales": "auto"}
# These lines end the arguments in each builder's docstring.
_ARGUMENTS = """
        domain: The Grid or Mesh where the field lives. The default follows a first estimate of
            the range; `fit.model` has the one that was used. On a SpaceTime the field evolves,
            and the covariates may change; see `Observation`.
        nu: The field's smoothness; see `matern_field`.
        nugget: True lets the data clump below the field's resolution, as repeated or rounded
            locations do. It adds the variable `nugget`.
        scales: 2 adds a broad field, with the variables `range_broad` and `sigma_broad`. Under
            "auto" a model gets both that and a nugget; one that only a sampler can fit gets each
            if its pairs of points call for it. `nugget=False, scales=1` is the papers' model.
    """


def with_field(**defaults: object) -> Callable[[Builder], Builder]:
    """Make a builder a model of the zoo that takes `FieldOptions`, with some other defaults."""

    def decorate(builder: Builder) -> Builder:
        build = zoo_model(builder, shared={**_DEFAULTS, **defaults})
        build.__doc__ = inspect.cleandoc(builder.__doc__ or "") + _ARGUMENTS.replace("\n    ", "\n")
        return build

    return decorate


def without_field(reason: str) -> Callable[[Builder], Builder]:
    """Make a builder a model of the zoo that refuses `FieldOptions`, and says why."""
    return lambda builder: zoo_model(builder, refusals=dict.fromkeys(_DEFAULTS, reason))


class Layer(NamedTuple):
    """One of the independent Matérn fields that add up to a `Field`, as it was drawn."""

    name: str
    scales: Matern | TwoScales
    change: Any
    lasting: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Field:
    """A model's field and its nugget, with their priors. Either may be absent.

    Attributes:
        priors: The prior of each variable, by its plain name, such as "range".
        prefix, suffix: What tells the variables from another field's, as in `mark_range`.
        groups: The names of any groups of replicates that each have a range and a sigma.
        truncated: Whether the waves that are shorter than two cells are left out.
    """

    priors: dict[str, Prior]
    options: FieldOptions = dataclasses.field(metadata={"static": True})
    prefix: str = jax.tree.static(default="")
    suffix: str = jax.tree.static(default="")
    truncated: bool = jax.tree.static(default=False)
    groups: tuple[str, ...] = jax.tree.static(default=())

    @property
    def nu(self) -> float:
        """The smoothness."""
        return self.options["nu"]

    @property
    def names(self) -> list[str]:
        """The names of the variables."""
        return list(self._named())

    @property
    def resolved(self) -> dict[str, object]:
        """What "auto" came to, for the model's recipe."""
        return {"nugget": self.options["nugget"], "scales": self.options["scales"]}

    def _name(self, plain: str) -> str:
        return self.prefix + plain + self.suffix

    def _named(self) -> dict[str, Prior]:
        return {self._name(plain): prior for plain, prior in self.priors.items()}

    def given(self, priors: Mapping[str, Prior]) -> Self:
        """The field with those of a user's priors that are its own, checked."""

        def checked(plain: str, name: str) -> Prior:
            check = require_correlation if plain == "rho" else require_positive
            return check(name, priors[name]) if name in priors else self.priors[plain]

        return replace(self, priors={key: checked(key, self._name(key)) for key in self.priors})

    def priors_by_name(self) -> dict[str, Prior]:
        """The priors that are distributions."""
        return priors_of(self._named())

    def with_priors(self, priors: Mapping[str, Prior]) -> Self:
        """The field with other default priors."""
        changed = parts_with(self._named(), priors)
        return replace(self, priors=dict(zip(self.priors, changed.values(), strict=True)))

    def describe(self) -> dict[str, str]:
        """The priors, in words."""
        return in_words(self._named())

    def _draw(self, plain: str) -> Any:
        return draw(self._name(plain), self.priors[plain]) if plain in self.priors else None

    def block(self, obs: Observation, scales: Matern | TwoScales | None = None) -> MaternField:
        """The representation of one layer in an observation's space."""
        periodic = self.truncated or None
        is_broad = isinstance(scales, TwoScales)
        return field_on(self._name("field"), obs, self.nu, periodic, self.truncated, is_broad)

    @property
    def _contrasts(self) -> dict[str, tuple[int, int]]:
        """The pairs of groups to compare: all of a few groups, or else each with the first."""
        pairs = itertools.combinations(range(len(self.groups)), 2)
        return {
            f"{self.groups[j]} / {self.groups[i]}": (j, i)
            for i, j in pairs
            if i == 0 or len(self.groups) <= _ALL_PAIRS
        }

    @property
    def dims(self) -> Dims:
        """The labelled axes of the variables."""
        dims: Dims = {}
        for name in map(self._name, _SCALES) if self.groups else ():
            dims[name] = {"group": list(self.groups)}
            dims[f"{name}_contrast"] = {"contrast": list(self._contrasts)}
        return dims

    def _by_group(self, plain: str) -> Any:
        """Draw a variable for each group, and report their ratios."""
        values = draw_each(self._name(plain), self.priors[plain], len(self.groups))
        above, below = np.transpose(list(self._contrasts.values()))
        numpyro.deterministic(f"{self._name(plain)}_contrast", values[above] / values[below])
        return values

    def _matern(self, ending: str, nu: float) -> Matern:
        if self.groups and not ending:
            return Matern(self._by_group("range"), self._by_group("sigma"), nu)
        return Matern(self._draw(f"range{ending}"), self._draw(f"sigma{ending}"), nu)

    def layers(self, first: Matern | None = None) -> Iterator[Layer]:
        """Draw the parameters of each layer. A model may bring the first one's."""
        scales: Any = first or self._matern("", self.nu)
        if scales.range is not None:
            if "range_broad" in self.priors:
                scales = TwoScales(scales, self._matern("_broad", 1))
            change = next((self._draw(key) for key in CHANGES.values() if key in self.priors), None)
            yield Layer(self._name("field"), scales, change, False)
        if "range_lasting" in self.priors:
            yield Layer(self._name("lasting"), self._matern("_lasting", self.nu), None, True)

    def __call__(self, *observations: Observation) -> list[Any]:
        """Draw the field, and return its values at the nodes of each observation; or zeros."""
        totals: list[Any] = [0.0] * len(observations)
        for name, scales, change, lasting in self.layers():
            block = self.block(observations[0], scales)
            parts = draw_field(name, block, scales, observations, change, lasting)
            totals = [total + part for total, part in zip(totals, parts, strict=True)]
        return totals

    def nugget(self, types: int = 1) -> Any:
        """Draw the nugget for `observe`, or a vector of one for each type; None without any."""
        prior = self.priors.get("nugget")
        if prior is None or types == 1:
            return self._draw("nugget")
        return draw_each(self._name("nugget"), prior, types)

    def polygon_effects(self, areas: Areas) -> Any:
        """Draw the nugget as the variance of each polygon's effect; return those at the nodes."""
        if (variance := self.nugget()) is None:
            return 0.0
        return latent("polygon_effects", PolygonEffects.of(areas), jnp.sqrt(variance), areas)[0]

    def covariance(self, draws: Mapping[str, np.ndarray], r: Floats) -> Floats:
        """For each draw, the covariance at some distances of the layers that have a prior `range`.

        On a SpaceTime it is that within one period; for a random walk, within the first.
        """
        total = np.zeros(())
        for key in (key for key in self.priors if key.startswith("range")):
            ranges, sigmas = (draws[self._name(key.replace("range", x))] for x in _SCALES)
            nu = 1 if key == "range_broad" else self.nu
            total = total + sigmas[:, None] ** 2 * correlation(r, ranges[:, None], nu)
        return total


@dataclass(frozen=True)
class FieldPlan:
    """A builder's options, checked, with the defaults that its data suggest.

    Attributes:
        domain: The user's domain, with its periods fixed and any default space filled in.
        ranges: Rough estimates of the range; none if no clusters were found.
        shortest: The range that the default prior thinks implausibly short.
        choice: The maker of a better default domain.
    """

    options: FieldOptions
    has_field: bool
    domain: Any
    ranges: list[float]
    shortest: float
    choice: DomainChoice

    @classmethod
    def of(
        cls,
        evidence: Evidence,
        options: FieldOptions,
        priors: object,
        *,
        field: bool = True,
        formulas: Sequence[str] = (),
        meshes: bool = True,
        sampled: bool = False,
        clumps: bool = True,
        least_pad: float = 0.0,
        no_time: str = "",
    ) -> Self:
        """Check the options, and choose what they leave open.

        Args:
            priors: The builder's argument, whose prior of the range bounds the estimates.
            field: Whether there is a field. Without one, svc() in `formulas` still needs a domain.
            meshes: Whether the model's quadrature allows a Mesh.
            sampled: Whether only a sampler can fit the model, which limits its default domain.
            clumps: Whether its quadrature allows a nugget.
            least_pad: The padding that the model's own priors call for.
            no_time: The reason why the model takes no periods, if it takes none.
        """
        options = _DEFAULTS | options
        nu, nugget, scales = options["nu"], options["nugget"], options["scales"]
        check_smoothness(nu)
        if not (isinstance(nugget, bool | np.bool_) or is_auto(nugget)):
            remedy = f"To fix it, add priors={{'nugget': {nugget!r}}}."
            raise InputError(f"nugget must be True, False or 'auto'. {remedy}")
        if not is_auto(scales) and whole("scales", scales, least=1) > 2:
            raise InputError(f"scales must be 1, 2 or 'auto', not {scales!r}.")
        domain = as_domain(options["domain"])
        if no_time and domain.time:
            raise InputError(f"This model takes no SpaceTime. {no_time}")
        domain = domain.spanning(evidence.pattern)
        prior = check_priors(priors, priors).get("range") if isinstance(priors, Mapping) else None

        def pairs(nugget: bool) -> list[Scales]:
            return (
                evidence.scales(nu if isinstance(nu, numbers.Real) else 1, nugget) if field else []
            )

        # A paper's priors go with its model, and a few points can tell no scales apart.
        is_free = not isinstance(priors, str) and evidence.is_enough
        if is_auto(nugget):
            nugget = is_free and clumps and (field or evidence.polygon_side > 0)
            nugget = nugget and (not sampled or any(one.is_clumped for one in pairs(False)))
        found = pairs(bool(nugget))
        if is_auto(scales):
            scales = 2 if is_free and (not sampled or any(one.has_two for one in found)) else 1
        options |= {"nugget": bool(nugget), "scales": scales if field else 1}
        ranges = list(filter(None, (one.fine if scales == 2 else one.range for one in found)))
        scale = evidence.pattern.window.scale
        shortest = min(
            scale / (64 if scales == 2 and ranges else 20), min(ranges, default=scale) / 4
        )
        choice = evidence.choice(domain, meshes and nu in (1, 2), sampled, bool(nugget))
        if domain.is_open and (field or any(map(needs_domain, formulas))):
            clumped = any(one.is_clumped or one.fine != one.range for one in found)
            cell, pad = evidence.cell_and_pad(ranges, prior, sampled, bool(nugget), clumped)
            if domain.space is None or choice.meshes:
                domain = domain.with_space(choice(cell, max(pad, least_pad)))
        settled = None if domain is as_domain(None) else domain
        ranges = [plausible(own, prior) for own in ranges] if prior is not None else ranges
        return cls(options, bool(field), settled, ranges, shortest, choice)

    @property
    def whole_pixels(self) -> bool:
        """The argument of `Observation` that suits the nugget."""
        return bool(self.options["nugget"])

    def _layer_priors(self, scale: float, domain: Any, broad: bool) -> dict[str, Prior]:
        """The default priors of a field that changes as a domain says."""
        priors: dict[str, Prior] = {"range": PCRange(self.shortest, 0.05)}
        priors["sigma"] = PCSigma(2 * scale, 0.05)
        if broad and self.options["scales"] == 2:
            length = domain.space.window.scale
            median = np.clip(4 * max(self.ranges, default=length), length / 3, length)
            priors["range_broad"] = dist.LogNormal(float(np.log(median)), 0.6)
            priors["sigma_broad"] = PCSigma(2 * scale, 0.05)
        return priors | change_priors(domain, scale)

    def field(self, obs: Observation) -> Field:
        """The model's own field and nugget on an observation, with their default priors."""
        domain, priors = as_domain(obs.domain), {}
        if self.has_field:
            priors = self._layer_priors(1, domain, broad=True)
            if domain.lasting:
                priors |= {f"{key}_lasting": priors[key] for key in _SCALES}
        if self.options["nugget"]:
            priors["nugget"] = _nugget_prior(obs)
        groups = obs.groups if isinstance(obs, Replicates) else None
        if groups is not None and not self.has_field:
            raise InputError("`by` gives each group its own range and sigma, so it needs a field.")
        return Field(priors, self.options, groups=() if groups is None else (*groups.categories,))

    def further_field(
        self,
        wanted: bool = True,
        *,
        prefix: str = "",
        suffix: str = "",
        scale: float = 1,
        broad: bool = False,
    ) -> Field:
        """A field for another part of the model, in which a large effect is about `scale`."""
        priors = self._layer_priors(scale, as_domain(self.domain), broad) if wanted else {}
        return Field(priors, self.options, prefix, suffix)

    def words(self, obs: Observation) -> str:
        """The end of a model's title, which names its field's domain, or else any periods."""
        has = {"a broad field": self.options["scales"] == 2, "a nugget": self.options["nugget"]}
        added = " and ".join(name for name, is_there in has.items() if is_there)
        added = added and f", with {added}"
        each = (
            f"each of {len(plots_of(obs))} patterns" if is_constant_in_plots(obs, PATTERN) else ""
        )
        if self.has_field:
            where = f"{obs.domain}{each and f' or its like in {each}'}"
            return f", nu = {self.options['nu']:g}{added}, on {where}"
        if each:
            return f"{added}, in {each}"
        periods = layout_of(obs).periods
        return f"{added}, in {periods}" if periods else added


def _nugget_prior(obs: Observation) -> Prior:
    """The nugget's root is exponential, as in a PC prior of an sd.

    Nine further points to each clump have a probability of 0.05. For data in rows the nugget has
    no unit, and that is the probability that it exceeds 1.
    """
    if not layout_of(obs).has_pattern:
        return dist.Weibull(1 / 9, 0.5)
    Clumps.of(obs)  # refuses nodes that cannot have a nugget
    return dist.Weibull(float(obs.weights.sum() / max(obs.counts.sum(), 1)), 0.5)
