"""Lets mkdocstrings read entries that describe several names at once, such as "x, y: ..."."""

import re

import griffe

_NAMES = re.compile(r"(?m)^    \w+(?:, \w+)+:")


class GroupedNames(griffe.Extension):
    """Joins such names by no-break spaces, since the parser takes a plain one to start a type."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = _NAMES.sub(_joined, obj.docstring.value)


def _joined(names: re.Match[str]) -> str:
    return names[0].replace(", ", ",\N{NO-BREAK SPACE}")
