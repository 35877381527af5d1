"""Objects as trees of plain values, and back.

A plain tree is made of None, booleans, numbers, text, NumPy arrays of numbers, lists, and dicts
with text for keys. Any other object becomes `{"kind": name, "parts": ...}`, where the name is one
that this package has registered. The names and their parts are the file format: never change one.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np


class UnstorableError(TypeError):
    """A value is code, or of a kind that has no plain form."""


class _Kind(NamedTuple):
    name: str
    parts: Callable[[Any], Mapping[str, object]]
    build: Callable[..., object]


_by_class: dict[type, _Kind] = {}
_by_name: dict[str, _Kind] = {}


def register(
    name: str, cls: type, parts: Callable[[Any], Mapping[str, object]], build: Callable[..., object]
) -> None:
    """Say how a class's objects are taken apart, and built from those parts by name."""
    if name in _by_name and _by_name[name].build is not build:
        raise RuntimeError(f"Two kinds are named {name}.")
    _by_class[cls] = _by_name[name] = _Kind(name, parts, build)


def attributes(*names: str) -> Callable[[object], dict[str, object]]:
    """The function that takes an object apart into some of its attributes."""
    return lambda value: {name: getattr(value, name) for name in names}


def _mapping_parts(mapping: Mapping[object, object]) -> dict[str, object]:
    return {"keys": list(mapping), "values": list(mapping.values())}


register("tuple", tuple, lambda items: {"items": list(items)}, lambda items: tuple(items))
register("mapping", dict, _mapping_parts, lambda keys, values: dict(zip(keys, values, strict=True)))


def encode(value: object) -> Any:
    """The plain tree of a value. An object that occurs twice comes back as one."""
    seen: dict[int, tuple[int, object]] = {}  # holds each object, so that no other takes its id

    def plain(value: object) -> object:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "biufmM":
            return np.asarray(value)
        if isinstance(value, list | range):
            return [plain(item) for item in value]
        kind = _by_class.get(dict if isinstance(value, Mapping) else type(value))
        if kind is None:
            what = "function" if callable(value) and hasattr(value, "__name__") else "object"
            raise UnstorableError(f"the {what} {getattr(value, '__name__', type(value).__name__)}")
        if id(value) in seen:
            return {"same": seen[id(value)][0]}
        parts = {name: plain(part) for name, part in kind.parts(value).items()}
        seen[id(value)] = len(seen), value
        return {"kind": kind.name, "parts": parts}

    return plain(value)


def decode(tree: object) -> Any:
    """The value of a plain tree."""
    built: list[object] = []

    def value(tree: object) -> object:
        if isinstance(tree, list):
            return [value(item) for item in tree]
        if not isinstance(tree, dict):
            return tree
        if "same" in tree:
            return built[tree["same"]]
        parts = {name: value(part) for name, part in tree["parts"].items()}
        built.append(_by_name[tree["kind"]].build(**parts))
        return built[-1]

    return value(tree)
