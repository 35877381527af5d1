"""What a page is made of. All of it is plain text, which only the templates turn into HTML."""

import math
from collections.abc import Iterable
from typing import NamedTuple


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
