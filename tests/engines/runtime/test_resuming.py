import itertools
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest

import lgcpzoo as lz
from lgcpzoo.engines.mcmc.chains import Chains
from lgcpzoo.engines.runtime.progress import Progress
from lgcpzoo.fitting import run_fingerprint
from lgcpzoo.results.results import posterior_of
from lgcpzoo.saving.storage import decode, read_archive
from tests import zoo
from tests.helpers import SQUARE, long_case
from tests.zoo import PAPERS, quietly

LONG = {"method": "mcmc", "chains": 3, "warmup": 40, "draws": 1500, "target_accept": 0.8}
SWEEPS = {"chains": 2, "warmup": 10, "draws": 12, "thin": 2}


def lgcp(seed=0):
    return lz.models.lgcp(zoo.points(seed=seed), domain=zoo.GRID, integration="cells", **PAPERS)


def sigmoidal():
    return lz.models.sigmoidal(zoo.points(8), domain=zoo.GRID, priors={"bound": 0.008}, **PAPERS)


def assert_same_draws(first, second):
    for group in ("posterior", "sample_stats"):
        assert first.idata[group].equals(second.idata[group])
    np.testing.assert_array_equal(*(fit.simulate(seed=0)[0].xy for fit in (first, second)))


@pytest.fixture
def press_ctrl_c(monkeypatch):
    """Sends the signal at the given one of a run's chances to stop, from window `first`."""

    def at(chance, first=0):
        calls, save = itertools.count(1), Progress.save

        def pressing(watch, state, **options):
            if state().get("window", first) >= first and next(calls) == chance:
                signal.raise_signal(signal.SIGINT)
            save(watch, state, **options)

        monkeypatch.setattr(Progress, "save", pressing)

    return at


@pytest.fixture(scope="module")
def unbroken():
    return quietly(lgcp(), **LONG)


@pytest.mark.validate
def test_a_run_killed_and_resumed_gives_the_unbroken_draws(unbroken, tmp_path):
    path = tmp_path / "run.nc"
    script = (
        "from tests.engines.runtime.test_resuming import *\n"
        f"quietly(lgcp(), **LONG, checkpoint={str(path)!r}, checkpoint_every=0)"
    )
    with subprocess.Popen([sys.executable, "-c", script], cwd=Path(__file__).parents[3]) as child:
        while child.poll() is None:
            if path.exists() and decode(read_archive(path, "checkpoint")["state"])["window"] == 5:
                child.kill()
            time.sleep(0.02)
    assert child.returncode == -signal.SIGKILL
    stretch = decode(read_archive(path, "checkpoint")["state"])["stretch"]
    assert 0 < stretch["ends"][stretch["done"]] < LONG["draws"]
    assert_same_draws(quietly(lgcp(), **LONG, checkpoint=path), unbroken)


def test_ctrl_c_keeps_the_draws_so_far(unbroken, press_ctrl_c, monkeypatch):
    monkeypatch.setattr("lgcpzoo.engines.runtime.progress._PAUSES", 0)
    press_ctrl_c(10, first=5)
    with pytest.warns(lz.LgcpzooWarning) as caught:
        fit = lz.fit(lgcp(), **LONG, seed=0)
    made = fit.idata.posterior.sizes["draw"]
    assert 100 < made < 1500
    assert any(f"interrupted after {made} of" in str(own.message) for own in caught)
    assert not fit.converged
    np.testing.assert_array_equal(
        fit.idata.posterior["sigma"], unbroken.idata.posterior["sigma"][:, :made]
    )
    # The fields that were kept must still belong to their own parameters.
    np.testing.assert_allclose(
        fit.count(zoo.WINDOW), fit.count()[posterior_of(fit).record.kept], rtol=1e-5
    )
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_in_the_warm_up_raises_and_can_be_resumed(unbroken, press_ctrl_c, tmp_path):
    press_ctrl_c(6)
    with pytest.raises(KeyboardInterrupt):
        quietly(lgcp(), **LONG, checkpoint=tmp_path / "run.nc")
    assert_same_draws(quietly(lgcp(), **LONG, checkpoint=tmp_path / "run.nc"), unbroken)


@pytest.mark.parametrize(
    ("build", "options", "chance"),
    [
        (lgcp, {"method": "ram", **SWEEPS}, 16),
        (lgcp, {"method": "pcnl", **SWEEPS, "draws": 100}, 1),
        long_case(sigmoidal, {"method": "augmented", **SWEEPS}, 16),
        (zoo.ZOO["matern3"][0], SWEEPS, 16),
        (zoo.ZOO["disturbed_ssi"][0], {"simulations": 1200, "draws": 20}, 5),
        long_case(
            zoo.ZOO["disturbed_ssi"][0], {"simulations": 1200, "draws": 20, "scheme": "mcmc"}, 30
        ),
    ],
    ids=["ram", "pcnl", "augmented", "matern3", "abc", "abc-mcmc"],
)
def test_every_long_engine_stops_and_resumes(build, options, chance, press_ctrl_c, tmp_path):
    saving = {"checkpoint": tmp_path / "run.nc", "checkpoint_every": 0}
    press_ctrl_c(chance, first=4)
    assert quietly(build(), **options, **saving).diagnostics["interrupted"]
    resumed, whole = quietly(build(), **options, **saving), quietly(build(), **options)
    assert_same_draws(resumed, whole)
    assert_same_draws(quietly(build(), **options, **saving), whole)


def test_a_checkpoint_serves_its_own_run_alone(tmp_path):
    path, options = tmp_path / "run.nc", LONG | {"draws": 10}
    quietly(lgcp(), **options, checkpoint=path)
    before = path.read_bytes()
    for model, own in (
        (lgcp(1), {"seed": 0}),
        (lgcp(), {"seed": 1}),
        (lgcp(), {"seed": 0, "warmup": 41}),
    ):
        with pytest.raises(lz.InputError, match="another run"):
            lz.fit(model, **options | own, checkpoint=path)
    assert path.read_bytes() == before
    with pytest.raises(lz.InputError, match="no folder"):
        quietly(lgcp(), checkpoint=tmp_path / "missing" / "run.nc")


def test_the_types_of_the_points_tell_runs_apart():
    def run(kinds):
        pattern = lz.PointPattern(zoo.points(4).xy, zoo.WINDOW, {"kind": list(kinds)})
        return run_fingerprint(
            lz.models.sigmoidal(pattern, types="kind", domain=zoo.GRID, **PAPERS)
        )

    assert run("aabb") == run("aabb") != run("abab")


def test_a_checkpoint_is_refused_for_another_simulator(tmp_path):
    def run(slope):
        def simulate(values, rng):
            return slope * values["a"] + rng.normal()

        model = lz.models.from_simulator(1.0, simulate, np.ravel, {"a": dist.Uniform(0, 2)})
        return quietly(model, simulations=500, draws=20, checkpoint=tmp_path / "run.nc")

    assert run(1).summary().equals(run(1).summary())
    with pytest.raises(lz.InputError, match="another run"):
        run(4)


def test_a_checkpoint_that_cannot_be_written_does_not_end_the_run(tmp_path, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.warns(lz.LgcpzooWarning) as caught:
        fit = lz.fit(lgcp(), **LONG | {"draws": 10}, seed=0, checkpoint=tmp_path / "run.nc")
    assert "No space left" in str(caught[0].message)
    assert fit.idata.posterior.sizes["draw"] == 10
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("in_fallback", [long_case(False), True])
def test_a_run_that_gives_up_its_whitening_resumes_on_either_side(
    in_fallback, monkeypatch, tmp_path
):
    model = lz.models.lgcp(
        zoo.points(), domain=lz.Grid(SQUARE, 25, 50), integration="cells", **PAPERS
    )
    options = {"method": "mcmc", "chains": 2, "warmup": 40, "draws": 60}
    monkeypatch.setattr(Chains, "_diverged", lambda self, *_: bool(self.coordinates.whitening))
    whole, save = quietly(model, **options), Progress.save
    assert whole.diagnostics["target_accept"] == 0.8

    def crashing(watch, state, **how):
        save(watch, state, **how)
        if state()["schedule"]["is_fallback"] == in_fallback and state()["window"] == 2:
            raise MemoryError

    monkeypatch.setattr(Progress, "save", crashing)
    with pytest.raises(MemoryError):
        quietly(model, **options, checkpoint=tmp_path / "run.nc", checkpoint_every=0)
    monkeypatch.setattr(Progress, "save", save)
    assert_same_draws(quietly(model, **options, checkpoint=tmp_path / "run.nc"), whole)
