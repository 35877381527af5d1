"""What can be shown without a GPU: that the engines' kernels lower for one, and stay on it."""

import functools
import re

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import lgcpzoo as lz
from lgcpzoo.engines import svi
from lgcpzoo.engines.laplace import hessian
from lgcpzoo.engines.mcmc import placement
from lgcpzoo.engines.runtime.compiling import QuickJit
from tests import zoo
from tests.helpers import long_case


def for_cuda(function, *args):
    """The module's text. Exporting refuses any call back to the host."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    assert not re.search("callback|lapack|stablehlo.(infeed|outfeed|send|recv)", text)
    return text


class LoweredError(Exception):
    """Ends a fit once its loop has been lowered."""


def lowering(loop):
    def lower(*args):
        raise LoweredError(for_cuda(loop, *args))

    return lower


def lower_each_loop(monkeypatch):
    def compiled(advance, batched, *_, **__):
        loop = functools.partial(placement.vectorised, advance) if batched else advance
        return lambda room, *args: lowering(functools.partial(loop, room))(*args)

    monkeypatch.setattr(placement, "compiled", compiled)


def loop_of(model, monkeypatch, **options):
    """A sampler's loop, vectorised over chains as on an accelerator."""
    lower_each_loop(monkeypatch)
    with pytest.raises(LoweredError) as caught:
        lz.fit(model, seed=0, chains=2, vectorise=True, **options)
    return str(caught.value)


def small():
    return lz.models.lgcp(zoo.points(), domain=zoo.GRID, integration="cells", **zoo.PAPERS)


@pytest.mark.parametrize(
    "options",
    [{"method": "mcmc"}, {"method": "nuts"}, {"method": "mcmc", "precision": "float32"}],
    ids=str,
)
def test_the_sampling_loop(options, monkeypatch):
    text = loop_of(small(), monkeypatch, **options)
    assert "stablehlo.while" in text
    assert ("xf64>" in text) == ("precision" not in options)


@pytest.mark.parametrize("precision", ["float32", long_case("float64")])
def test_every_float32_product_asks_for_full_precision(precision, monkeypatch):
    monkeypatch.setattr(placement, "_MIN_GUIDED", 0)
    model = lz.models.lgcp(zoo.points(), "~ x", domain=zoo.GRID, step=10)
    text = loop_of(model, monkeypatch, method="mcmc", precision=precision)
    products = re.findall(r"stablehlo.dot_general.*xf32>", text)
    assert len(products) > 8
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []


@pytest.mark.validate
@pytest.mark.parametrize(
    "name",
    [
        "poisson",
        "thinned_lgcp",
        "level_set",
        "sigmoidal",
        "multitype_lgcp",
        "influence",
        "softcore",
    ],
)
def test_the_sampling_loop_of_each_model(name, monkeypatch):
    assert "stablehlo.while" in loop_of(zoo.ZOO[name][0](), monkeypatch, method="mcmc")


def test_the_loops_of_pcnl_and_svi(monkeypatch):
    lower_each_loop(monkeypatch)
    monkeypatch.setattr(svi, "_descend", lowering(svi._descend))
    for method in ("pcnl", "svi"):
        with pytest.raises(LoweredError, match="stablehlo.while"):
            lz.fit(small(), method=method, seed=0)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_every_kernel_of_laplace(solver, monkeypatch):
    on_cpu = zoo.quietly(small(), method="laplace", solver=solver, integrate=False, draws=10)
    prepare, seen = QuickJit.prepare, {}

    def noting(self, *args):
        seen[self] = args
        return prepare(self, *args)

    monkeypatch.setattr(QuickJit, "prepare", noting)
    monkeypatch.setattr(hessian, "plan_for_device", hessian.CompiledPlan)
    fit = zoo.quietly(small(), method="laplace", solver=solver, integrate=False, draws=10)
    assert fit.diagnostics["mode"]["sigma"] == pytest.approx(on_cpu.diagnostics["mode"]["sigma"])
    assert len(seen) >= 8
    with jax.enable_x64(True):
        for kernel, args in seen.items():
            for_cuda(kernel.function, *args)


def test_a_model_that_calls_the_host_would_be_caught(monkeypatch):
    obs = lz.Observation(zoo.points(), step=20)

    def model():
        shift = jax.pure_callback(lambda: np.zeros(()), jax.ShapeDtypeStruct((), float))
        lz.observe("points", obs, numpyro.sample("level", dist.Normal(-3, 1)) + shift)

    with pytest.raises((NotImplementedError, ValueError), match="callback|lowering platform"):
        loop_of(model, monkeypatch, method="mcmc")
