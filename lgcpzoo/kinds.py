"""The kinds of object that a file can hold. Their names and parts are the file format."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple


class Kind(NamedTuple):
    """How a class's objects are taken apart, and built from those parts by name."""

    name: str
    parts: Callable[[Any], Mapping[str, object]]
    build: Callable[..., object]


BY_CLASS: dict[type, Kind] = {}
BY_NAME: dict[str, Kind] = {}


def register(
    name: str, cls: type, parts: Callable[[Any], Mapping[str, object]], build: Callable[..., object]
) -> None:
    """Let a file hold a class's objects."""
    if name in BY_NAME and BY_NAME[name].build is not build:
        raise RuntimeError(f"Two kinds are named {name}.")
    BY_CLASS[cls] = BY_NAME[name] = Kind(name, parts, build)


def attributes(*names: str) -> Callable[[object], dict[str, object]]:
    """The function that takes an object apart into some of its attributes."""
    return lambda value: {name: getattr(value, name) for name in names}
