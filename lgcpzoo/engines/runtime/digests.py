"""A text that two traced functions share only if they compute the same thing."""

import inspect
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive

_LINEAR_ALGEBRA = {value for value in vars(jax.lax.linalg).values() if isinstance(value, Primitive)}
# The functions among these primitives' parameters are rules for derivatives.
_WITH_RULES = "custom_jvp_call", "custom_vjp_call"


class OpaqueError(Exception):
    """A jaxpr holds an object whose content cannot be written down."""


def as_text(jaxpr: Any) -> str:
    """All of a jaxpr but its rules for derivatives, with "lapack" wherever a CPU would call that.

    Unlike JAX's own printing it leaves no constant out, and it is many times as quick as lowering.
    """
    return " ".join(_equations(jaxpr))


def _equations(jaxpr: Any) -> Iterator[str]:
    numbers: dict[object, int] = {}

    def atom(variable: Any) -> str:
        if isinstance(variable, Literal):
            return f"{_array(variable.val)}:{variable.aval}"
        return f"%{numbers.setdefault(variable, len(numbers))}:{variable.aval}"

    yield from map(atom, [*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        primitive = equation.primitive
        yield "\n" + "lapack " * (primitive in _LINEAR_ALGEBRA) + primitive.name
        for name, value in equation.params.items():
            if primitive.name not in _WITH_RULES or name in ("call_jaxpr", "num_consts"):
                yield f"{name}={_parameter(value)}"
        yield from (*map(atom, equation.invars), "->", *map(atom, equation.outvars))
    yield from ("\nreturn", *map(atom, jaxpr.outvars))


def _array(value: Any) -> str:
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.extended):
        raise OpaqueError
    array = np.asarray(value)
    return f"{array.dtype}{array.shape}{array.tobytes().hex()}"


def _parameter(value: Any) -> str:
    if isinstance(value, ClosedJaxpr):
        return f"{{{as_text(value.jaxpr)} with {list(map(_array, value.consts))}}}"
    if isinstance(value, Jaxpr):
        return f"{{{as_text(value)}}}"
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_parameter, value))})"
    if isinstance(value, np.ndarray | jax.Array):
        return _array(value)
    text, library = repr(value), type(value).__module__.partition(".")[0]
    if (
        library not in ("builtins", "jax", "jaxlib", "numpy")
        or " at 0x" in text
        or inspect.isroutine(value)
    ):
        raise OpaqueError
    return text
