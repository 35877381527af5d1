"""Objects as trees of plain values, and back.

A plain tree is made of None, booleans, numbers, text, NumPy arrays of numbers, lists, and dicts
with text for keys. Any other object becomes `{"kind": name, "parts": ...}`, where the name is one
that this package has registered. The names and their parts are the file format: never change one.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

Class = TypeVar("Class", bound=type)


class UnstorableError(TypeError):
    """A value is code, or of a kind that has no plain form."""


class _Kind(NamedTuple):
    name: str
    parts: Callable[[Any], dict[str, Any]]
    build: Callable[..., Any]


_by_class: dict[type, _Kind] = {}
_by_name: dict[str, _Kind] = {}


def register(
    name: str, cls: type, parts: Callable[[Any], dict[str, Any]], build: Callable[..., Any]
) -> None:
    """Say how a class's objects are taken apart, and built from those parts by name."""
    if name in _by_name and _by_name[name].build is not build:
        raise RuntimeError(f"Two kinds are named {name}.")
    _by_class[cls] = _by_name[name] = _Kind(name, parts, build)


def attributes(*names: str) -> Callable[[object], dict[str, Any]]:
    """The function that takes an object apart into some of its attributes."""
    return lambda value: {name: getattr(value, name) for name in names}


def storable(kind: str, *parts: str) -> Callable[[Class], Class]:
    """Register a class under a name, with the attributes that its constructor takes."""

    def decorate(cls: Class) -> Class:
        register(kind, cls, attributes(*parts), cls)
        return cls

    return decorate


register("tuple", tuple, lambda own: {"items": list(own)}, lambda items: tuple(items))
register(
    "mapping",
    dict,
    lambda own: {"keys": list(own), "values": list(own.values())},
    lambda keys, values: dict(zip(keys, values, strict=True)),
)


def encode(value: Any) -> Any:
    """The plain tree of a value. An object that occurs twice comes back as one."""
    seen: dict[int, tuple[int, Any]] = {}  # holds each object, so that no other takes its id

    def plain(value: Any) -> Any:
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


def decode(tree: Any) -> Any:
    """The value of a plain tree."""
    built: list[Any] = []

    def value(tree: Any) -> Any:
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
