"""Helps mkdocstrings with entries for several names, as "x, y: ...", and with `Fit`'s methods."""

import inspect
import re

import griffe

from lgcpzoo import models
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


class BuilderOptions(griffe.Extension):
    """Shows a builder of the zoo as `help` does, with the options that its decorator adds."""

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        if func.path.startswith("lgcpzoo.models.") and func.name in models.__all__:
            builder = getattr(models, func.name)
            written = {own.name: own for own in func.parameters}
            keyword = griffe.ParameterKind.keyword_only
            func.parameters = griffe.Parameters(
                *(
                    written.get(name)
                    or griffe.Parameter(name, kind=keyword, default=repr(own.default))
                    for name, own in inspect.signature(builder).parameters.items()
                )
            )
            if func.docstring:
                func.docstring.value = _NAMES.sub(_joined, inspect.cleandoc(builder.__doc__))


def _joined(names: re.Match[str]) -> str:
    return names[0].replace(", ", ",\N{NO-BREAK SPACE}")
