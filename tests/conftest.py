import gc
import os
import signal

import jax
import matplotlib
import numpy as np
import pytest

import lgcpzoo as lz
from tests.helpers import slope_covariates, small_pattern
from tests.parts import PARTS, parts_with
from tests.zoo import PAPERS

matplotlib.use("Agg")


LONG_TESTS = pytest.StashKey[list[str]]()


def pytest_addoption(parser):
    parser.addoption("--part", choices=PARTS, metavar="NAME", help="one part of `make validate`")


@pytest.hookimpl(tryfirst=True)  # which is before `-m` leaves any test out
def pytest_collection_modifyitems(config, items):
    config.stash[LONG_TESTS] = [own.nodeid for own in items if own.get_closest_marker("validate")]
    if part := config.getoption("part"):
        items[:] = [item for item in items if part in parts_with(item.nodeid)]


@pytest.fixture
def long_tests(pytestconfig):
    """The ids of the collected tests that belong to `make validate`."""
    return pytestconfig.stash[LONG_TESTS]


def pytest_configure(config):
    """Share compiled code among the workers, their children and later runs."""
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(config.rootpath / ".jax_cache"))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    lz.enable_cache(folder)


@pytest.fixture(scope="module", autouse=True)
def _spare_the_collector():
    """JAX's caches grow to millions of objects, which every full collection would visit."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _hear_ctrl_c():
    """A shell's background jobs start with the signal ignored, and their children inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    """Work in an empty folder, where the command line leaves the user's cache alone."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(lz, "enable_cache", lambda: None)


@pytest.fixture(scope="session")
def bei():
    return lz.datasets.bei()


@pytest.fixture(scope="session")
def small_model():
    pattern = small_pattern()
    grid = lz.Grid(pattern.window, cell=5, pad=40)
    return lz.models.lgcp(
        pattern, "~ east", slope_covariates(), domain=grid, integration="cells", **PAPERS
    )


@pytest.fixture(scope="session")
def small_fit(small_model):
    return lz.fit(small_model, seed=0, draws=2000)


@pytest.fixture(scope="session")
def lightning():
    fires = lz.datasets.clmfires()
    marks, landuse = fires.pattern.marks, fires.covariates["landuse"]
    wooded = [landuse.levels.index(name) for name in ("conifer", "denseforest", "mixedforest")]
    forest = lz.Raster(np.isin(landuse.values, wooded), landuse.x, landuse.y)
    pattern = fires.pattern[(marks["cause"] == "lightning") & (marks["date"] >= "2004-01-01")]
    return pattern, {**fires.covariates, "forest": forest}
