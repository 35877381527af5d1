"""JAX's traces, or jaxprs. No other module makes, reads or runs one.

A function is traced once, as a `Frozen`. Three things are then read from a trace's equations: a
text by which equal functions share compiled code, which results are affine, and which work can be
pruned. JAX may change its equations in any release, so each of the three has a slower way round.
"""

import functools
import hashlib
import inspect
import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Primitive, Var

from lgcpzoo.engines.runtime.compiling import fresh_views
from lgcpzoo.jax_types import Array, PyTree

CONSTANT, AFFINE, NONLINEAR = 0, 1, 2

_LINEAR = {"add", "sub", "neg", "concatenate", "stack", "split", "unstack", "pad", "copy"}
_LINEAR |= {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "reduce_sum"}
_PRODUCTS = {"mul", "dot_general"}
# For each of these, the operands that must be constant.
_LINEAR_GIVEN = {"div": slice(1, None), "gather": slice(1, None), "select_n": slice(1)}
_LINEAR_GIVEN |= {"dynamic_slice": slice(1, None)}
_LINEAR_ALGEBRA = {value for value in vars(jax.lax.linalg).values() if isinstance(value, Primitive)}
# The functions among these primitives' parameters are rules for derivatives.
_WITH_RULES = "custom_jvp_call", "custom_vjp_call"


def _trace(function: Callable[..., PyTree], *args: PyTree) -> tuple[Jaxpr, list[Any], Any]:
    """A jaxpr that takes the function's constants first; those constants; and its results' tree."""
    # A function of its own, so that JAX's cache does not keep the trace alive.
    traced, shapes = jax.make_jaxpr(functools.partial(function), return_shape=True)(*args)
    inputs, names = [*traced.constvars, *traced.invars], traced.debug_info.with_unknown_names()
    jaxpr = Jaxpr([], inputs, traced.outvars, traced.eqns, traced.effects, names, traced.is_high)
    return jaxpr, traced.consts, jax.tree.structure(shapes)


def _run(jaxpr: Jaxpr, *inputs: PyTree) -> list[jax.Array]:
    return jax.core.eval_jaxpr(jaxpr, [], *jax.tree.leaves(inputs))


def _is_key(constant: object) -> bool:
    return jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)


@dataclass(frozen=True)
class _Code:
    source: Hashable
    digest: str
    outputs: jax.tree_util.PyTreeDef
    calls_lapack: bool
    jaxpr: Jaxpr = field(compare=False)
    key_kinds: tuple[Any, ...] = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Frozen:
    """A function traced once, as a pytree whose leaves are all the arrays that it used.

    `jit` knows a function by its identity, so it would recompile for new data and, worse, miss
    that a notebook has changed a global which the model reads. Two of these are the same to
    `jit` exactly when they compute the same thing from their leaves.
    """

    constants: list[Any]
    data: list[Array]
    code: _Code = field(metadata={"static": True})

    @classmethod
    def trace(
        cls,
        function: Callable[..., PyTree],
        source: Hashable,
        data: PyTree,
        *args: PyTree,
        rules: bool = False,
    ) -> "Frozen":
        """Freeze `function(data, *args)` as a function of `args`.

        `source` tells apart functions that differ only in their callbacks. With `rules`, so does
        their gradient, which a user may have changed through a rule of their own.
        """
        data = fresh_views(data)
        jaxpr, consts, outputs = _trace(function, data, *args)
        try:
            text = " ".join(_words(jaxpr))
        except Exception:  # lowering knows every equation, and takes many times as long
            run = jax.jit(functools.partial(_run, jaxpr), keep_unused=True)
            text = run.lower(consts, *jax.tree.leaves((data, args))).as_text()
        if rules and any(name in text for name in _WITH_RULES):
            text += _gradient_text(jaxpr, [*consts, *jax.tree.leaves(data)], args)
        digest = hashlib.sha256(text.encode()).hexdigest()
        kinds = tuple(jax.random.key_impl(const) if _is_key(const) else None for const in consts)
        code = _Code(source, digest, outputs, "lapack" in text, jaxpr, kinds)
        plain = (jax.random.key_data(const) if _is_key(const) else const for const in consts)
        return cls([np.array(const) for const in plain], jax.tree.leaves(data), code)

    def __call__(self, *args: PyTree) -> PyTree:
        # Keys are held as their plain numbers, which NumPy and files can take.
        constants = [
            jax.random.wrap_key_data(constant, impl=kind) if kind else constant
            for constant, kind in zip(self.constants, self.code.key_kinds, strict=True)
        ]
        return self.code.outputs.unflatten(_run(self.code.jaxpr, constants, self.data, args))

    def degrees(self, arguments: Sequence[int]) -> PyTree:
        """For each result CONSTANT, AFFINE or NONLINEAR, given the same for the last arguments.

        Trials at some points could miss a bend elsewhere, such as a cap on the intensity. This
        cannot, since every operation that it does not know counts as nonlinear.
        """
        outputs = self.code.outputs
        try:
            return outputs.unflatten(_degrees(self.code.jaxpr, arguments))
        except Exception:  # which only rules out a short cut
            return outputs.unflatten([NONLINEAR] * outputs.num_leaves)


def _words(jaxpr: Any) -> Iterator[str]:
    """All of a jaxpr but its rules for derivatives, with "lapack" wherever a CPU would call that.

    Unlike JAX's own printing it leaves no constant out. What cannot be written raises TypeError.
    """
    numbers: dict[object, int] = {}

    def atom(variable: Any) -> str:
        if isinstance(variable, Literal):
            return f"{_array_text(variable.val)}:{variable.aval}"
        return f"%{numbers.setdefault(variable, len(numbers))}:{variable.aval}"

    yield from map(atom, [*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        primitive = equation.primitive
        yield ("\nlapack " if primitive in _LINEAR_ALGEBRA else "\n") + primitive.name
        for name, value in equation.params.items():
            if primitive.name not in _WITH_RULES or name in ("call_jaxpr", "num_consts"):
                yield f"{name}={_parameter_text(value)}"
        yield from (*map(atom, equation.invars), "->", *map(atom, equation.outvars))
    yield from ("\nreturn", *map(atom, jaxpr.outvars))


def _gradient_text(jaxpr: Jaxpr, constants: list[Any], args: PyTree) -> str:
    """The equations of a jaxpr's gradient by its `args`, with whatever arrays its rules hold."""

    def gradient(constants: list[Any], args: PyTree) -> PyTree:
        def total(args: PyTree) -> jax.Array:
            return jnp.asarray(sum(jnp.sum(own * 1.0) for own in _run(jaxpr, constants, args)))

        return jax.grad(total)(args)

    try:
        traced, held, _ = _trace(gradient, constants, args)
        return " ".join([*_words(traced), *map(_array_text, held)])
    except Exception:  # so it shares its compiled code with no other function
        return uuid.uuid4().hex


def _array_text(value: Any) -> str:
    array = np.asarray(value)  # a random key raises TypeError
    return f"{array.dtype}{array.shape}{array.tobytes().hex()}"


def _parameter_text(value: Any) -> str:
    if hasattr(value, "eqns"):
        constants = list(map(_array_text, getattr(value, "consts", ())))
        return f"{{{' '.join(_words(value))} with {constants}}}"
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_parameter_text, value))})"
    if isinstance(value, np.ndarray | jax.Array):
        return _array_text(value)
    text, library = repr(value), type(value).__module__.partition(".")[0]
    is_foreign = library not in ("builtins", "jax", "jaxlib", "numpy")
    if is_foreign or " at 0x" in text or inspect.isroutine(value):
        raise TypeError(f"{text} does not show its content")
    return text


def _degree(equation: Any, operands: list[int]) -> int:
    name, highest = equation.primitive.name, max(operands, default=CONSTANT)
    if name in _PRODUCTS:
        return min(sum(operands), NONLINEAR)
    if name == "convert_element_type":
        is_linear = equation.params["new_dtype"] == np.float64
    elif name in _LINEAR_GIVEN:
        is_linear = not any(operands[_LINEAR_GIVEN[name]])
    else:
        is_linear = name in _LINEAR
    return highest if is_linear or highest == CONSTANT else NONLINEAR


def _degrees(jaxpr: Any, arguments: Sequence[int]) -> list[int]:
    known = dict(zip(jaxpr.invars[::-1], arguments[::-1], strict=False))

    def read(atom: Any) -> int:
        return CONSTANT if isinstance(atom, Literal) else known.get(atom, CONSTANT)

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name == "jit":
            results = _degrees(equation.params["jaxpr"], operands)
        else:
            results = [_degree(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _slice_of_piece(equation: Any, pieces: list[Any]) -> Any:
    """A slice of joined vectors as a slice of one of them, if it lies within one."""
    (start,), (end,) = equation.params["start_indices"], equation.params["limit_indices"]
    for piece in pieces:
        if start >= 0 and end <= piece.aval.size:
            span = {"start_indices": (start,), "limit_indices": (end,)}
            return equation.replace(invars=[piece], params={**equation.params, **span})
        start, end = start - piece.aval.size, end - piece.aval.size
    return equation


def _with_direct_slices(equations: list[Any]) -> Iterator[Any]:
    """The equations, in which a slice no longer depends on the vectors beside its own."""
    joined: dict[Var, list[Any]] = {}
    for equation in equations:
        name = equation.primitive.name
        if name == "concatenate" and equation.outvars[0].aval.ndim == 1:
            joined[equation.outvars[0]] = equation.invars
        elif name == "slice" and isinstance(whole := equation.invars[0], Var) and whole in joined:
            equation = _slice_of_piece(equation, joined[whole])
        yield equation


def pruned(function: Callable[..., PyTree], *examples: PyTree) -> Callable[..., PyTree]:
    """The same function for arguments like the `examples`, less the work that it does not need.

    The compiler drops some of that too. But each derivative doubles the operations that are
    traced, and the compiler does not leave out a product with zeros.
    """
    jaxpr, consts, outputs = _trace(function, *examples)
    try:
        from jax.interpreters.partial_eval import dce_jaxpr

        direct = jaxpr.replace(eqns=list(_with_direct_slices(jaxpr.eqns)))
        needed, _ = dce_jaxpr(direct, True, instantiate=True)
    except Exception:  # the whole function gives the same results
        return function
    return lambda *args: outputs.unflatten(_run(needed, consts, args))
