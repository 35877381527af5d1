"""What a fit has to report on, and the plain text that the templates turn into HTML."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.rows import Rows
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.models.base.model import Recipe, family_of, recipe_of
from lgcpzoo.results.results import posterior_of
from lgcpzoo.results.state import Posterior


class Paragraph(NamedTuple):
    """Some sentences. Words between backticks are set as code."""

    text: str


class Heading(NamedTuple):
    """The title of a part of a section."""

    text: str


class Code(NamedTuple):
    """Lines that are shown as they are."""

    text: str


class Facts(NamedTuple):
    """Names, each with a value or a meaning."""

    entries: dict[str, str]


class Table(NamedTuple):
    """Rows of numbers as text. The first cell of each row is its label."""

    columns: list[str]
    rows: list[list[str]]


class Picture(NamedTuple):
    """A figure.

    Attributes:
        source: The image, as a data URI.
        width: The width at which it is shown, in CSS pixels.
        description: What it shows, for a reader who cannot see it.
        caption: How to read it.
    """

    source: str
    width: int
    description: str
    caption: str


Block = Paragraph | Heading | Code | Facts | Table | Picture


def number(value: float) -> str:
    """A number with four significant digits, or with all its digits before the point."""
    if math.isnan(value):
        return "n/a"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 warning" or "3,604 points"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def listed(names: Iterable[object], most: int = 12) -> str:
    """Some names with commas between them. A long list ends with the number that is left out."""
    texts = list(map(str, names))
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


# Of more types or plots than this, only the first get figures of their own.
MAX_SITES = 4


@dataclass(frozen=True)
class Subject:
    """A fit, as a report sees it.

    Attributes:
        fit: The `Fit`, whose class is in a higher layer.
        shows_points: Whether the figures may show where each point or row lies.
        ahead: The number of periods to forecast.
    """

    fit: Any
    shows_points: bool = True
    ahead: int = 0

    @property
    def posterior(self) -> Posterior:
        """All that the fit holds."""
        return posterior_of(self.fit)

    @property
    def recipe(self) -> Recipe | None:
        """The builder's call; None for a user's function, or a fit without its model."""
        return recipe_of(self.fit.model)

    @property
    def record(self) -> Record | None:
        """The draws, if the model has an intensity surface or rows."""
        draws = self.posterior.draws
        return draws if isinstance(draws, Record) and draws.log_likelihood else None

    @property
    def surfaces(self) -> dict[str, Observation]:
        """The observation of each site that has an intensity."""
        return self.record.problem.observations if self.record else {}

    @property
    def patterns(self) -> dict[str, Observation]:
        """Those of `surfaces` whose data are points, and not counts in polygons."""
        return {site: obs for site, obs in self.surfaces.items() if layout_of(obs).has_pattern}

    @property
    def rows(self) -> dict[str, Rows]:
        """The data of each site that has a value in each row."""
        return self.record.rows if self.record else {}

    @property
    def whole_pattern(self) -> PointPattern | None:
        """The points of a model that has several types, or no intensity surface."""
        return family_of(self.fit.model).pattern

    @property
    def study(self) -> Any:
        """The patterns, if they are replicates."""
        return family_of(self.fit.model).study

    @property
    def has_types(self) -> bool:
        """Whether the sites are the types of one pattern."""
        return family_of(self.fit.model).type_mark is not None

    @property
    def observations(self) -> list[Observation]:
        """Every observation that is known, the places of rows included."""
        if self.surfaces or self.record is None:
            return list(self.surfaces.values())
        given = [
            getattr(self.fit.model, "observation", None),
            *jax.tree.leaves(self.posterior.args),
        ]
        found = [*given, *self.record.problem.fields.values()]
        return [obs for obs in found if isinstance(obs, Observation)][:1]


def first_sites(sites: list[str]) -> tuple[list[str], list[Paragraph]]:
    """The sites that get figures, and a note if any do not."""
    if len(sites) <= MAX_SITES:
        return sites, []
    note = f"Only the first {MAX_SITES} of {len(sites)} are shown. Those left out are "
    return sites[:MAX_SITES], [Paragraph(f"{note}{listed(sites[MAX_SITES:])}.")]
