"""The one step that lays out a model's observation, for one pattern or for replicates.

Each replicate has a field of its own, and by default a random level, which is the term
`re(pattern)`. The columns of their table are covariates that are constant within each.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from lgcpzoo.blocks.formulas.design import formula_variables, used_covariates
from lgcpzoo.data.columns import column_named
from lgcpzoo.data.covariates import as_mapping
from lgcpzoo.data.pattern import PointPattern, superposed
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.studies import PATTERN, NamedPatterns, Patterns
from lgcpzoo.data.zones import Zones
from lgcpzoo.domains.domain import Domain, as_domain
from lgcpzoo.domains.observations.observation import Observation, layout_of, with_constants
from lgcpzoo.domains.observations.replicates import Replicates
from lgcpzoo.domains.observations.rows import RowCovariates, as_column
from lgcpzoo.errors import InputError, instance
from lgcpzoo.models.base.family import Family
from lgcpzoo.models.common.default_domain import Evidence
from lgcpzoo.results.replicate_results import ReplicateResults

Kind = TypeVar("Kind", bound=Family)
_NO_TIME = (
    "Replicates take no SpaceTime. Give each period as a pattern, with its time in `data`, and tie "
    "those of one place together with re(...)."
)


@dataclass(frozen=True, eq=False)
class Study:
    """A builder's patterns. This class stands for a single one, and `Replicated` for several.

    Attributes:
        formula: The model's, with any random level.
        covariates: The user's, for each pattern.
    """

    patterns: list[PointPattern]
    formula: str
    covariates: list[dict[str, Any]]

    @staticmethod
    def of(
        pattern: Patterns,
        formula: str,
        covariates: Any,
        data: Any = None,
        by: str | None = None,
        random_level: bool = True,
        others: Sequence[str] = (),
    ) -> "Study":
        """Check a builder's arguments. `others` are any further formulas that may use `data`."""
        instance("random_level", random_level, bool, np.bool_)
        if not isinstance(pattern, PointPattern):
            return Replicated.checked(pattern, formula, covariates, data, by, random_level, others)
        if data is not None or by is not None:
            raise InputError(
                "`data` and `by` are for a list or a mapping of patterns. To split one by a mark, "
                "use pattern.split(mark)."
            )
        return Study([pattern], formula, [as_mapping(covariates)])

    @property
    def names(self) -> list[str]:
        """What results call the patterns."""
        return ["points"]

    @staticmethod
    def levelled(formula: str, wanted: bool) -> str:
        """A formula with a level for each pattern, if that is wanted and it has none."""
        is_lacking = wanted and PATTERN not in formula_variables(formula)
        return f"{formula} + re({PATTERN})" if is_lacking else formula

    @cached_property
    def points(self) -> PointPattern:
        """The points of all the patterns together, for the sake of their marks."""
        named = dict(zip(self.names, self.patterns, strict=True))
        return superposed(named, f"_{PATTERN}") if self.patterns[1:] else self.patterns[0]

    @property
    def columns(self) -> list[str]:
        """The covariates of whole patterns."""
        return []

    def each(self, what: str, value: Any) -> list[Any]:
        """A user's value for each pattern."""
        return [value]

    def evidence(self, **more: Any) -> Evidence:
        """What bears on the range of a field."""
        return Evidence(self.patterns[0], **more)

    def used(
        self, formula: str, domain: object = None, marks: Sequence[str] = ()
    ) -> list[dict[str, Any]]:
        """For each pattern, the maps that a formula names. It may name some `marks` too."""
        known = dict.fromkeys([*marks, *self.columns])
        return [
            {
                name: own[name]
                for name in used_covariates(formula, known | own, domain)
                if name in own
            }
            for own in self.covariates
        ]

    def observe(
        self,
        domain: Domain | None,
        covariates: Sequence[Mapping[str, Any]] | None = None,
        make: Callable[..., Observation] = Observation,
        **options: Any,
    ) -> Observation:
        """The observation, with each pattern's `covariates`, by default those of the formula."""
        covariates = covariates or self.used(self.formula, domain)
        return make(self.patterns[0], domain, covariates[0], **options)

    def step(self, domain: Domain | None, step: float | None) -> float | None:
        """The argument of `Observation`, for a user's."""
        return step

    def family(self, family: Kind) -> Kind:
        """A model's family, with what replicates add to it."""
        return family

    def sparing_step(self, domain: Domain | None) -> float:
        """The longest step that serves, for a model that has many intensities to integrate."""
        size, space = self.evidence().pattern.window.size, as_domain(domain).space
        maps = [own for used in self.used(self.formula, domain) for own in used.values()]
        is_smooth = any(callable(own) and not isinstance(own, Raster | Zones) for own in maps)
        step = size / 8 if space is None else space.step_for(space.resolution / 2)
        if is_smooth or (space is None and {"x", "y"} & set(formula_variables(self.formula))):
            step = min(step, size / 64)
        return step


def _layers(named: NamedPatterns, covariates: Any) -> list[dict[str, Any]]:
    """Each pattern's covariates, which may be listed by pattern or by name."""
    is_by_pattern = named.are_keys(covariates) and all(
        isinstance(own, Mapping) for own in covariates.values()
    )
    if is_by_pattern or isinstance(covariates, list | tuple):
        return list(map(as_mapping, named.each("covariates", covariates)))
    by_name = {
        name: named.each(f"The covariate {name!r}", own)
        for name, own in as_mapping(covariates).items()
    }
    return [{name: own[k] for name, own in by_name.items()} for k in range(len(named))]


@dataclass(frozen=True, eq=False)
class Replicated(Study):
    """Several patterns.

    Attributes:
        table: The columns of `data` that the model uses, and each pattern's name.
        groups: The group of each pattern, if there is a `by`.
        has_level: Whether each pattern has a level of its own.
    """

    named: NamedPatterns
    table: pd.DataFrame
    groups: pd.Categorical | None
    has_level: bool

    @classmethod
    def checked(
        cls,
        patterns: Any,
        formula: str,
        covariates: Any,
        data: Any,
        by: str | None,
        random_level: bool,
        others: Sequence[str],
    ) -> Self:
        """As `Study.of`."""
        named = NamedPatterns.of(patterns)
        table, layers = named.table("data", data), _layers(named, covariates)
        used = {PATTERN, *(name for own in (formula, *others) for name in formula_variables(own))}
        named_too = {*used, *([] if by is None else [by])} - {*table}.union(*layers)
        table = table.assign(**named.whole_marks(named_too))
        if both := [name for name in table if name in used and any(name in own for own in layers)]:
            raise InputError(f"{both[0]!r} is both a covariate and a column of data; rename one.")
        groups = None
        if by is not None:
            used.add(by := column_named("by", by, table))
            groups = pd.Categorical(as_column(f"The column {by!r}", table[by], len(named)))
            groups = groups.remove_unused_categories().rename_categories(str)
            if len(groups.categories) < 2:
                raise InputError(f"`by` needs two groups or more, and {by!r} has one.")
        formula = cls.levelled(formula, random_level and len(named) > 1)
        has_level = PATTERN in formula_variables(formula)
        kept = table[[name for name in table if name in used]]
        return cls(named.patterns, formula, layers, named, kept, groups, has_level)

    names = property(lambda self: self.named.names)  # type: ignore[assignment]
    columns = property(lambda self: list(self.table))  # type: ignore[assignment]

    def each(self, what: str, value: Any) -> list[Any]:
        return self.named.each(what, value)

    def evidence(self, **more: Any) -> Evidence:
        usual = sorted(self.patterns, key=lambda own: own.window.size)[len(self.patterns) // 2]
        more.setdefault("groups", self.patterns)
        return Evidence(usual, plots=len(self.patterns), **more)

    def step(self, domain: Domain | None, step: float | None) -> float | None:
        return self.sparing_step(domain) if step is None else step

    def observe(
        self,
        domain: Domain | None,
        covariates: Sequence[Mapping[str, Any]] | None = None,
        make: Callable[..., Observation] = Observation,
        **options: Any,
    ) -> Replicates:
        """The patterns' observations as one. An option may have a value for each pattern."""
        if as_domain(domain).time:
            raise InputError(_NO_TIME)
        covariates, space = covariates or self.used(self.formula), as_domain(domain).space
        names = pd.Categorical(self.names, self.names)
        columns = RowCovariates.of(
            self.table.assign(**{PATTERN: names}), len(names), self.patterns[0].window
        )
        given = {name: self.each(name, options.pop(name)) for name in {"survey"} & set(options)}
        spaces = {own.window.bounds: space and space.over(own.window) for own in self.patterns}
        plots = {}
        # The largest pattern chooses the panels of a survey's strips for all.
        for k in sorted(range(len(names)), key=lambda k: -len(self.patterns[k])):
            pattern, own = self.patterns[k], {name: values[k] for name, values in given.items()}
            try:
                obs = make(pattern, spaces[pattern.window.bounds], covariates[k], **options, **own)
            except InputError as error:
                raise InputError(f"In the pattern {names[k]!r}: {error}") from None
            if (panels := layout_of(obs).options.get("panels")) is not None:
                options["panels"] = panels
            constants = {name: values[k] for name, values in columns.values.items()}
            plots[names[k]] = with_constants(obs, constants, columns.levels)
        ordered = {name: plots[name] for name in self.names}
        return Replicates(ordered, columns=self.columns, groups=self.groups)

    def family(self, family: Kind) -> Kind:
        results, resolved = (*family.further_results, ReplicateResults), {"data": self.table}
        return replace(
            family, study=self, further_results=results, resolved={**family.resolved, **resolved}
        )
