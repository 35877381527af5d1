import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lgcpzoo.engines.runtime.threads import collecting_rarely
from lgcpzoo.engines.tracing.jaxprs import Frozen


def code_of(function):
    return Frozen.trace(lambda _, x: function(x), None, None, np.ones(3, np.float32)).code


def in_jit(constants):
    return jax.jit(lambda x: x * constants)


def in_scan(factor):
    return lambda x: jax.lax.scan(lambda total, value: (factor * total + value, total), 0.0, x)


def with_rule(factor):
    function = jax.custom_jvp(lambda x: factor * x)
    function.defjvp(lambda primals, tangents: (function(*primals), factor * tangents[0]))
    return function


FUNCTIONS = {
    "a number": (lambda c: lambda x: c * x, 1.0, 1 + 2**-22),
    "an array within jit": (in_jit, np.float32([1, 2, 3]), np.float32([1, 2, 4])),
    "a number within scan": (in_scan, 0.5, 0.25),
    "a number within a function that has a rule": (with_rule, 2.0, 3.0),
    "a slice": (lambda first: lambda x: x[first : first + 2], 0, 1),
    "the order of operands": (lambda s: lambda x: jnp.subtract(*(x, x * x)[::s]), 1, -1),
    "a function": (lambda function: function, jnp.sin, jnp.cos),
}


@pytest.mark.parametrize(("make", "first", "second"), FUNCTIONS.values(), ids=FUNCTIONS)
def test_functions_share_compiled_code_only_if_they_compute_the_same(make, first, second):
    assert code_of(make(first)) == code_of(make(first))
    before, after = (
        Frozen.trace(lambda _, x, value=value: make(value)(x), None, None, np.ones(3, np.float32))
        for value in (first, second)
    )
    run, x = jax.jit(lambda frozen, x: frozen(x)), np.float32([1, 2, 3])
    for frozen, value in ((before, first), (after, second)):
        jax.tree.map(np.testing.assert_array_equal, run(frozen, x), make(value)(x))


def test_a_function_with_a_callback_is_known_by_its_lowered_text():
    def make(factor):
        return lambda x: factor * jax.pure_callback(np.sin, jax.ShapeDtypeStruct((3,), "f4"), x)

    assert code_of(make(1.5)) == code_of(make(1.5)) != code_of(make(2.5))


def test_lapack_is_noticed_at_any_depth():
    assert code_of(lambda x: jnp.linalg.solve(jnp.diag(x), x)).calls_lapack
    assert code_of(jax.jit(lambda x: jnp.linalg.cholesky(jnp.diag(x)))).calls_lapack
    assert not code_of(lambda x: x @ x).calls_lapack


def test_the_garbage_collector_gets_its_settings_back_after_an_error():
    before = gc.get_threshold()
    with pytest.raises(ValueError, match=r"\(100000,"), collecting_rarely(), collecting_rarely():
        raise ValueError(gc.get_threshold())
    assert gc.get_threshold() == before
