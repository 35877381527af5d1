"""The arguments of a user's function: one tuple, which ends in its `Keywords` if it has any."""

from collections.abc import Callable, Mapping
from typing import Any

import jax

from lgcpzoo.kinds import register


@jax.tree_util.register_pytree_node_class
class Keywords(dict[str, Any]):
    """The arguments that are passed by name."""

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: list[Any]) -> "Keywords":
        return cls(zip(names, values, strict=True))


register("keywords", Keywords, lambda given: {"given": dict(given)}, lambda given: Keywords(given))


def split(args: tuple[object, ...]) -> tuple[tuple[object, ...], dict[str, Any]]:
    """The positional arguments, and the keywords."""
    return (args[:-1], dict(args[-1])) if args and isinstance(args[-1], Keywords) else (args, {})


def joined(args: tuple[object, ...], keywords: Mapping[str, object]) -> tuple[object, ...]:
    """Some arguments with further keywords."""
    positional, earlier = split(args)
    return (*positional, Keywords(earlier, **keywords)) if keywords else args


def call(model: Callable[..., object], args: tuple[object, ...]) -> None:
    """Run a model on its arguments."""
    positional, keywords = split(args)
    model(*positional, **keywords)
