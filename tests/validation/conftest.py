import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest


@pytest.fixture
def two_processes():
    """An executor for the replicates of a test that would take too long on one core."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool
