"""Helps mkdocstrings with entries for several names, as "x, y: ...", and with `Fit`'s methods."""

import re

import griffe

from lgcpzoo.result import family_results

_NAMES = re.compile(r"(?m)^    \w+(?:, \w+)+:")


class GroupedNames(griffe.Extension):
    """Joins such names by no-break spaces, since the parser takes a plain one to start a type."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = _NAMES.sub(_joined, obj.docstring.value)


class FamilyMethods(griffe.Extension):
    """Lists under `Fit` the methods that only one family's fits have."""

    def on_class_instance(self, *, cls: griffe.Class, **_: object) -> None:
        if cls.path == "lgcpzoo.result.Fit":
            cls.bases += [f"{kind.__module__}.{kind.__name__}" for kind in family_results()]


def _joined(names: re.Match[str]) -> str:
    return names[0].replace(", ", ",\N{NO-BREAK SPACE}")
