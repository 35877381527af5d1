"""Real worker processes, on loopback, give the results of this one."""

import functools
import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import lgcpzoo as lz
from tests import zoo
from tests.helpers import block_scores

distributed = pytest.importorskip("distributed", reason="the extra 'dask' is not installed")


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def models():
    return {
        n: lz.models.poisson(zoo.points(30, n), "~ wave", zoo.covariates(), step=10)
        for n in range(3)
    }


def test_many_fits_and_their_folds(client):
    here, there = (
        lz.fit_each(models(), seed=0, method="mle", draws=100, executor=own)
        for own in (None, client.get_executor())
    )
    for name, fit in here.items():
        np.testing.assert_equal(zoo.results(there[name]), zoo.results(fit))
    assert len({fit.seed for fit in there.values()}) == 3
    scores = (
        lz.cross_validate(here[0], seed=0, executor=own) for own in (None, client.get_executor())
    )
    np.testing.assert_array_equal(*map(block_scores, scores))


def test_the_workers_warnings_reach_the_user(client):
    empty = lz.models.poisson(zoo.points()[:0], step=10)
    with pytest.warns(lz.ConvergenceWarning, match="Model 0: The likelihood has no maximum"):
        lz.fit_each([empty], seed=0, method="mle", executor=client.get_executor())


@pytest.mark.validate
def test_abc(client):
    model, options = zoo.ZOO["disturbed_ssi"][0](), {"simulations": 1800, "draws": 20}
    there = zoo.quietly(model, **options, executor=client.get_executor())
    assert there.idata.posterior.equals(zoo.quietly(model, **options).idata.posterior)


def dying_once(folder, pattern):
    """A statistic whose process is killed at the 150th call of all."""
    with (Path(folder) / "calls").open("ab", buffering=0) as calls:
        calls.write(b".")
        if calls.tell() == 150:
            (Path(folder) / "victim").write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
    return lz.stats.l_function(pattern)


@pytest.mark.validate
def test_killing_a_worker_in_mid_run_loses_nothing(client, tmp_path):
    workers, statistic = client.run(os.getpid).values(), functools.partial(dying_once, tmp_path)
    there = lz.checks.envelope(
        zoo.points(), statistic, simulations=399, seed=0, executor=client.get_executor()
    )
    assert int((tmp_path / "victim").read_text()) in workers
    here = lz.checks.envelope(zoo.points(), simulations=399, seed=0)
    np.testing.assert_array_equal(there.measures, here.measures)
    assert there.upper.equals(here.upper)


def test_fits_in_threads_do_not_disturb_each_other():
    with ThreadPoolExecutor(3) as pool:
        there = lz.fit_each(models(), seed=0, method="mle", draws=100, executor=pool)
    for name, fit in lz.fit_each(models(), seed=0, method="mle", draws=100).items():
        np.testing.assert_equal(zoo.results(there[name]), zoo.results(fit))


@pytest.mark.validate
def test_the_standard_librarys_pool_serves_too():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        [fit] = lz.fit_each(
            [lz.models.poisson(zoo.points(), step=10)], seed=0, method="mle", executor=pool
        )
    assert fit.summary()["mean"].item() == pytest.approx(np.log(60 / zoo.WINDOW.area))
    with pytest.raises(lz.InputError, match="get_executor"):
        lz.checks.envelope(zoo.points(), seed=0, executor="dask")
