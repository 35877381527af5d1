"""Devices, processes and precision change where a run takes place, and not its result."""

import os
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from arviz_stats.base import array_stats

import lgcpzoo as lz
from lgcpzoo.engines.mcmc import engine
from lgcpzoo.engines.mcmc.placement import Placement
from tests import zoo
from tests.zoo import PAPERS, quietly

RUN = {"method": "mcmc", "chains": 2, "warmup": 10, "draws": 10}


def plots():
    patterns = [zoo.points(20 + 10 * n, n) for n in range(3)]
    return lz.models.influence(patterns, [zoo.points(4, 9)] * 3, cell=10, edge="none", **PAPERS)


def table(fit):
    return np.dstack(
        [fit.idata.posterior[name] for name in ("strength", "sigma")] + [fit.count().reshape(2, -1)]
    )


def shadowed(**where):
    """A run that repeats each call chain by chain on one device, and goes on from the repeats.

    Sums in another order round differently, and a warm-up can magnify the last digit until two
    runs have nothing in common. So each call is compared with a repeat from the same start.
    """
    compared = []

    class Shadowed(Placement):
        def bind(self, *args):
            placed, plain = super().bind(*args), Placement(self._problem, 1).bind(*args)

            def call(group, count, inputs):
                repeats = [plain([0], count, [own])[0] for own in inputs]
                tolerance = 1e-8 if count == 1 else 1e-3
                close = partial(np.testing.assert_allclose, rtol=tolerance, atol=1e-8)
                jax.tree.map(close, placed(group, count, inputs), repeats)
                compared.append(count * len(group))
                return repeats

            return call

    with mock.patch.object(engine, "Placement", Shadowed):
        fit = quietly(plots(), **RUN, **where)
    assert sum(compared) >= RUN["chains"] * (RUN["warmup"] + RUN["draws"])
    return fit


# Importing BlackJAX starts JAX's backend, so the processes must meet before that.
CHILD = """
import jax
if {count} > 1:
    jax.distributed.initialize("{address}", {count}, {number}, coordinator_bind_address="{address}")
from tests.engines.test_placement import as_process
as_process({number}, {count}, {shard!r}, {folder!r})
"""


def as_process(number, count, shard, folder):
    assert (jax.process_count(), jax.device_count()) == (count, 2)
    run = shadowed if shard == "plots" else partial(quietly, plots(), **RUN)
    fit = run(devices=jax.devices(), shard=shard)
    np.save(Path(folder) / str(number), table(fit))


@pytest.fixture(scope="module")
def alone():
    return table(quietly(plots(), **RUN))


@pytest.mark.validate
@pytest.mark.parametrize("shard", ["chains", "plots"])
@pytest.mark.parametrize("processes", [1, 2])
def test_two_devices_give_the_results_of_one(processes, shard, alone, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": str(2 // processes)}
    given = {"address": f"127.0.0.1:{port}", "count": processes, "folder": str(tmp_path)}
    children = [
        subprocess.Popen(
            [sys.executable, "-c", CHILD.format(number=number, shard=shard, **given)],
            cwd=Path(__file__).parents[2],
            env=settings,
        )
        for number in range(processes)
    ]
    try:
        assert [child.wait(250) for child in children] == [0] * processes
    finally:
        for child in children:
            child.kill()
    for number in range(processes):
        np.testing.assert_array_equal(np.load(tmp_path / f"{number}.npy"), alone)


@pytest.mark.validate
def test_vectorised_chains_are_the_same_chains(alone):
    np.testing.assert_array_equal(table(shadowed(vectorise=True)), alone)


@pytest.mark.validate
def test_float32_leaves_the_posterior_unchanged(small_model):
    fits = [
        lz.fit(small_model, method="mcmc", precision=precision, draws=20_000, seed=seed)
        for seed, precision in enumerate(("float32", "float64"))
    ]
    assert 0 < fits[0].diagnostics["rounding_error"] < 0.01
    single, double = (
        np.dstack([own["beta"], np.log(own["range"]), np.log(own["sigma"])])
        for own in (fit.idata.posterior for fit in fits)
    )
    for power in (1, 2):
        pair = [
            ((own - double.mean((0, 1))) / double.std((0, 1))) ** power for own in (single, double)
        ]
        gap = pair[0].mean((0, 1)) - pair[1].mean((0, 1))
        error = np.hypot(*(array_stats.mcse(own, chain_axis=0, draw_axis=1) for own in pair))
        print(f"Moment {power}: the gaps are {gap}, with errors of {error}")
        assert (np.abs(gap) < 3.5 * error).all()
        assert error.max() < 0.04


def test_float32_has_the_density_of_float64(small_model):
    fit = quietly(small_model, **RUN, precision="float32")
    assert 0 < fit.diagnostics["rounding_error"] < 0.01


def test_float32_warns_where_it_loses_the_coordinates():
    window = lz.Window.box(9e6, 0, 9e6 + 10, 10)
    obs = lz.Observation(lz.simulate.poisson(window, 5, seed=0), step=1)

    def model():
        slope = numpyro.sample("slope", dist.Normal())
        lz.observe(
            "points",
            obs,
            1.6 + slope * (jax.numpy.asarray(obs.x) - 9e6 - 5) + 0.3 * jax.numpy.sin(obs.x),
        )

    before = lz.fit(model, method="mle", seed=0).summary()
    assert "Use float64" in " ".join(quietly(model, **RUN, precision="float32").warnings)
    assert lz.fit(model, method="mle", seed=0).summary().equals(before)


@pytest.mark.parametrize(
    "options", [{"devices": ["gpu"]}, {"shard": "plots"}, {"precision": "half"}, {"devices": []}]
)
def test_bad_options(options):
    with pytest.raises(lz.InputError, match=next(iter(options))):
        quietly(lz.models.poisson(zoo.points(), step=20), **options)
