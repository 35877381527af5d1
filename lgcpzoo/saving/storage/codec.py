"""Objects as trees of plain values, and back.

A plain tree is made of None, booleans, numbers, text, NumPy arrays of numbers, lists, and dicts
with text for keys. Any other object becomes `{"kind": name, "parts": ...}`, where the name is one
that this package has registered. The names and their parts are the file format: never change one.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

import lgcpzoo
from lgcpzoo.kinds import BY_CLASS, BY_NAME, register


class UnstorableError(TypeError):
    """A value is code, or of a kind that has no plain form."""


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
        kind = BY_CLASS.get(type(value), BY_CLASS[dict] if isinstance(value, Mapping) else None)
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
        getattr(lgcpzoo, tree["kind"], None)  # a domain registers its kind when it is imported
        built.append(BY_NAME[tree["kind"]].build(**parts))
        return built[-1]

    return value(tree)
