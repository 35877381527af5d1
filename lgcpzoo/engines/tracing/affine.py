"""Which results of a traced function are affine in its arguments, read from its operations.

Trials at some points could miss a bend elsewhere, such as a cap on the intensity. This cannot,
since every operation that it does not know counts as a bend.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Literal

CONSTANT, AFFINE, BENT = 0, 1, 2

_LINEAR = {"add", "sub", "neg", "concatenate", "stack", "split", "unstack", "pad", "copy"}
_LINEAR |= {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "reduce_sum"}
_PRODUCTS = {"mul", "dot_general"}
# For each of these, the operands that must be constant.
_LINEAR_GIVEN = {"div": slice(1, None), "gather": slice(1, None), "select_n": slice(1)}
_LINEAR_GIVEN |= {"dynamic_slice": slice(1, None)}


def _degree(equation: Any, operands: list[int]) -> int:
    name, highest = equation.primitive.name, max(operands, default=CONSTANT)
    if name in _PRODUCTS:
        return min(sum(operands), BENT)
    if name == "convert_element_type":
        is_linear = equation.params["new_dtype"] == jnp.float64
    else:
        is_linear = name in _LINEAR or (
            name in _LINEAR_GIVEN and not any(operands[_LINEAR_GIVEN[name]])
        )
    return highest if is_linear or highest == CONSTANT else BENT


def degrees(jaxpr: Any, arguments: Sequence[int]) -> list[int]:
    """For each result CONSTANT, AFFINE or BENT, given the same for the last arguments."""
    known = dict(zip(jaxpr.invars[::-1], arguments[::-1], strict=False))

    def read(atoms: Sequence[Any]) -> list[int]:
        return [
            CONSTANT if isinstance(atom, Literal) else known.get(atom, CONSTANT) for atom in atoms
        ]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if equation.primitive.name in ("jit", "pjit"):
            inner = equation.params["jaxpr"]
            results = degrees(getattr(inner, "jaxpr", inner), operands)
        else:
            results = [_degree(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)
