import matplotlib.pyplot as plt
import pytest

from tests.display.report.pages import awkward_fit


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def awkward():
    return awkward_fit()
