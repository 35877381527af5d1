"""Dropping from a function, before it is differentiated, the work that its results do not need.

The compiler drops some of it too. But each derivative doubles the operations that are traced, and
the compiler does not leave out a product with zeros.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import Var
from jax.interpreters.partial_eval import dce_jaxpr

from lgcpzoo.jax_types import PyTree


def _from_its_piece(equation: Any, pieces: list[Any]) -> Any:
    """A slice of joined vectors as a slice of one of them, if it lies within one."""
    (start,), (end,) = equation.params["start_indices"], equation.params["limit_indices"]
    for piece in pieces:
        if start >= 0 and end <= piece.aval.size:
            span = {"start_indices": (start,), "limit_indices": (end,)}
            return equation.replace(invars=[piece], params={**equation.params, **span})
        start, end = start - piece.aval.size, end - piece.aval.size
    return equation


def _unjoined(equations: list[Any]) -> Iterator[Any]:
    """The equations, in which a slice no longer depends on the vectors beside its own."""
    joined: dict[Var, list[Any]] = {}
    for equation in equations:
        name = equation.primitive.name
        if name == "concatenate" and equation.outvars[0].aval.ndim == 1:
            joined[equation.outvars[0]] = equation.invars
        elif name == "slice" and isinstance(whole := equation.invars[0], Var) and whole in joined:
            equation = _from_its_piece(equation, joined[whole])
        yield equation


def pruned(function: Callable[..., PyTree], *examples: PyTree) -> Callable[..., PyTree]:
    """The same function, traced once, for arguments like the `examples`."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    whole = traced.jaxpr.replace(eqns=list(_unjoined(traced.jaxpr.eqns)))
    jaxpr, _ = dce_jaxpr(whole, True, instantiate=True)

    def call(*args: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(jaxpr, traced.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call
