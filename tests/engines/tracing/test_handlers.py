"""NumPyro's handlers, loops and keys in a user's model; and what workers and processes need."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan

import lgcpzoo as lz
from lgcpzoo.engines.runtime.threads import job_map
from tests.helpers import uniform_pattern
from tests.zoo import SHORT, quietly

OBS = lz.Observation(uniform_pattern(50), step=25)
LEVEL = np.log(50 / 1e4)


def plain(obs):
    shift = numpyro.sample("shift", dist.Normal())
    lz.observe("points", obs, numpyro.sample("level", dist.Normal(-5, 2)) + shift)


def level_of(model):
    return lz.fit(model, OBS, method="mle", seed=0).summary().loc["level", "mean"]


def test_condition_fixes_a_parameter_and_cannot_replace_the_points():
    assert level_of(handlers.condition(plain, {"shift": 1.0})) == pytest.approx(LEVEL - 1)
    with pytest.raises(lz.InputError, match="has replaced the points"):
        level_of(handlers.condition(plain, {"points": 2 * OBS.counts}))


def test_a_site_in_a_scan_is_refused_and_the_advice_works():
    def inside(obs):
        def step(last, _):
            return (numpyro.sample("step", dist.Normal(last)),) * 2

        lz.observe("points", obs, scan(step, -5.0, None, length=3)[0])

    def before(obs):
        steps = numpyro.sample("level", dist.Normal()) * np.ones(4) / 4
        lz.observe("points", obs, scan(lambda last, step: (last + step, last), 0.0, steps)[0])

    with pytest.raises(lz.InputError, match="'step' is inside NumPyro's scan.*before the loop"):
        level_of(inside)
    assert level_of(before) == pytest.approx(LEVEL)


def test_a_model_may_hold_a_key(tmp_path, float64):
    key = jax.random.key(1)

    def keyed(obs, key=key):
        noise = jax.random.normal(numpyro.prng_key() if key is None else key)
        lz.observe("points", obs, numpyro.sample("level", dist.Normal(-5, 2)) + noise)

    assert level_of(keyed) == pytest.approx(LEVEL - float(jax.random.normal(key)))
    assert len(lz.fit(keyed, OBS, method="laplace", seed=0, checkpoint=tmp_path / "run.nc").count())
    with pytest.raises(lz.InputError, match="handlers.seed"):
        level_of(lambda obs: keyed(obs, None))
    assert np.isfinite(level_of(handlers.seed(lambda obs: keyed(obs, None), 0)))


def test_scoped_names_reach_arviz_as_a_tree(monkeypatch):
    model = handlers.scope(handlers.condition(plain, {"shift": 0.0}), "north")
    fit = lz.fit(model, OBS, method="mle", seed=0)
    monkeypatch.setattr(arviz, "__version__", "1.0.0")
    assert list(fit.idata["posterior"].data_vars) == ["north.level"]
    assert list(fit.summary().index) == ["north/level"]


def test_a_forking_executor_is_refused_and_limits_reach_a_spawned_one():
    def pool(method):
        return ProcessPoolExecutor(1, mp_context=multiprocessing.get_context(method))

    with pool("fork") as forking, pytest.raises(lz.InputError, match="get_context..spawn"):
        job_map(lz.Grid, [OBS.window], forking)
    with pool("spawn") as spawning:
        with lz.set_limits(cells=100), pytest.raises(lz.InputError, match="the limit is 100"):
            job_map(lz.Grid, [OBS.window], spawning)
        assert job_map(lz.Grid, [OBS.window], spawning)[0].size == 96**2


def test_a_fit_of_its_own_on_a_later_process_keeps_its_checkpoint(tmp_path, monkeypatch):
    class Later:
        """JAX as the checkpoints see it on the second of several processes."""

        def __getattr__(self, name):
            return (lambda: 1) if name == "process_index" else getattr(jax, name)

    monkeypatch.setattr("lgcpzoo.saving.checkpoints.jax", Later())
    quietly(lambda: plain(OBS), checkpoint=tmp_path / "run.nc", **SHORT)
    assert (tmp_path / "run.nc").exists()


def test_loops_compile_where_numba_can_keep_no_cache():
    script = (
        "import numba.core.caching as caching; caching.CacheImpl._locator_classes = []\n"
        "from lgcpzoo.loops import compiled_loop\n"
        "import colorsys; print(compiled_loop()(colorsys.rgb_to_yiq)(0.0, 0.0, 0.0))"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout == "(0.0, 0.0, 0.0)\n", run.stderr
