"""One module reads JAX's traces, and a fit stays right where it cannot read them."""

import ast
from collections import OrderedDict
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import lgcpzoo as lz
from lgcpzoo.engines.draws.log_linear import LogLinear
from lgcpzoo.engines.laplace import nodes
from lgcpzoo.engines.tracing import jaxprs
from lgcpzoo.engines.tracing.jaxprs import AFFINE, CONSTANT, NONLINEAR, Frozen, pruned
from lgcpzoo.engines.tracing.trace import trace_model

INTERNALS = "jax.extend", "jax.interpreters", "jax.core.", "jax._src"
PARTS_OF_A_TRACE = {"eqns", "invars", "outvars", "constvars", "primitive"}


def touches(source):
    """The names by which some code makes, reads or runs a trace."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            names.add(ast.unparse(node))
        elif isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names |= {prefix + alias.name for alias in node.names}
    return {
        name
        for name in names - {"jax.core.Tracer"}
        if name.startswith(INTERNALS)
        or name.lower().endswith("jaxpr")
        or name.rpartition(".")[2] in PARTS_OF_A_TRACE
    }


def test_one_module_touches_traces_and_it_uses_nothing_private():
    for line in ("from jax.extend import core", "jax.make_jaxpr(f)", "traced.eqns", "code.jaxpr"):
        assert touches(line)
    paths = Path(lz.__file__).parent.rglob("*.py")
    found = {path: names for path in paths if (names := touches(path.read_text("utf-8")))}
    assert list(found) == [Path(jaxprs.__file__)]
    [names] = found.values()
    assert not [name for name in names if "_src" in name or "ClosedJaxpr" in name]


def degrees_of(function):
    return Frozen.trace(lambda _, x: function(x), None, None, np.ones(3)).degrees([AFFINE])


def test_degrees_are_read_through_jit_and_a_cap_is_not_missed(float64):
    def function(x):
        masked = jnp.where(np.arange(3) > 0, jax.jit(lambda x: 2 * x[0] + x)(x), 0)
        return jnp.exp(np.ones(3)), masked, x / 3, 3 / x, x * x, jnp.minimum(x, 1e9)

    assert degrees_of(function) == (CONSTANT, AFFINE, AFFINE, NONLINEAR, NONLINEAR, NONLINEAR)


def test_functions_that_differ_in_a_key_within_jit_are_told_apart():
    def code_of(seed):
        key = jax.random.key(seed)
        noisy = jax.jit(lambda x: x + jax.random.uniform(key))
        return Frozen.trace(lambda _, x: noisy(x), None, None, np.float32(1))

    run = jax.jit(lambda frozen: frozen(np.float32(0)))
    assert run(code_of(0)) != run(code_of(1))


def test_a_fit_is_the_same_where_no_equation_can_be_read(small_model, small_fit, monkeypatch):
    def suits_the_short_cut():
        with jax.enable_x64(True):
            return LogLinear.suits(trace_model(small_model, ()))

    def unreadable(*_):
        raise AttributeError("A later JAX has other equations.")

    assert suits_the_short_cut()
    monkeypatch.delattr("jax.interpreters.partial_eval.dce_jaxpr")
    monkeypatch.setattr(jaxprs, "_degrees", unreadable)
    monkeypatch.setattr(jaxprs, "_words", unreadable)
    for function in (nodes.expand, nodes.differentiate):
        monkeypatch.setattr(function, "_compiled", OrderedDict())
    assert pruned(jnp.sin, 1.0) is jnp.sin
    assert not suits_the_short_cut()

    fit = lz.fit(small_model, seed=0, draws=500)
    for name in ("mode", "log_marginal_likelihood"):
        is_close = partial(np.testing.assert_allclose, rtol=1e-6)
        jax.tree.map(is_close, fit.diagnostics[name], small_fit.diagnostics[name])
    found, wanted = fit.summary(), small_fit.summary()
    assert (abs(found["mean"] - wanted["mean"]) < 0.2 * wanted["sd"]).all()
    pd.testing.assert_series_equal(found["sd"], wanted["sd"], rtol=0.2)
    assert fit.count().mean() == pytest.approx(small_fit.count().mean(), rel=0.02)
