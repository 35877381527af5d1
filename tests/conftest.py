import jax
import matplotlib
import pytest

import lgcpzoo as lz
from tests.helpers import slope_covariates, small_pattern

matplotlib.use("Agg")


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def bei():
    return lz.datasets.bei()


@pytest.fixture(scope="session")
def small_model():
    pattern = small_pattern()
    grid = lz.Grid(pattern.window, cell=5, pad=40)
    return lz.models.lgcp(pattern, "~ east", slope_covariates(), domain=grid, integration="cells")


@pytest.fixture(scope="session")
def small_fit(small_model):
    return lz.fit(small_model, seed=0, draws=2000)
