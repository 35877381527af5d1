"""Work that many periods or fits have in common, such as a quadrature, done once for them all."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

Result = TypeVar("Result")

_made: ContextVar[dict[Hashable, Any] | None] = ContextVar("made", default=None)


@contextlib.contextmanager
def sharing() -> Iterator[None]:
    """Within this block, `shared` makes each thing once."""
    token = _made.set({})
    try:
        yield
    finally:
        _made.reset(token)


def shared(key: Hashable, make: Callable[[], Result]) -> Result:
    """The result of `make`, which depends on nothing but the key."""
    if (made := _made.get()) is None:
        return make()
    if key not in made:
        made[key] = make()
    return made[key]
