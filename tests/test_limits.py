import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import lgcpzoo as lz
from lgcpzoo.limits import without_limits
from tests.helpers import SQUARE, uniform_pattern


def test_a_slip_of_the_units_is_refused_under_a_memory_cap():
    script = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)\n"
        "from lgcpzoo.cli import main; sys.exit(main('fit bei --cell 0.01 --no-cache'.split()))"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 2
    assert re.fullmatch(
        r"lgcpzoo: error: cell=0.01 gives .* GB.*set_limits\(cells=.*\n", run.stderr
    )


def _thin_rasters():
    fine, coarse = np.linspace(0, 100, 20_000), [25, 75]
    return {
        "a": lz.Raster(np.ones((2, 20_000)), fine, coarse),
        "b": lz.Raster(np.ones((20_000, 2)), coarse, fine),
    }


@pytest.mark.parametrize(
    ("kind", "call"),
    [
        ("cells", lambda: lz.Mesh(SQUARE, 0.001)),
        ("nodes", lambda: lz.Observation(uniform_pattern(3), None, _thin_rasters())),
        ("points", lambda: lz.PointPattern(np.broadcast_to(1.0, (10**10, 2)), SQUARE)),
        ("pairs", lambda: lz.models.softcore(uniform_pattern(3), across=10**5)),
        ("draws", lambda: lz.fit(lz.models.poisson(uniform_pattern(3)), draws=10**11, seed=0)),
        ("draws", lambda: lz.fit(lz.models.poisson(uniform_pattern(3)), warmup=10**11, seed=0)),
        ("draws", lambda: lz.fit(lz.models.lgcp(uniform_pattern(3)), draws=10**11, seed=0)),
        ("draws", lambda: lz.fit(lz.models.matern3(uniform_pattern(3)), draws=10**11, seed=0)),
        (
            "draws",
            lambda: lz.fit(
                lz.models.disturbed_ssi(uniform_pattern(30)), simulations=10**11, seed=0
            ),
        ),
    ],
)
def test_each_limit_names_the_memory_and_its_option(kind, call):
    with pytest.raises(
        lz.InputError, match=rf"{kind}, which need about .* GB.*set_limits\({kind}="
    ):
        call()


def test_the_suggested_limit_lifts_the_refusal_for_a_block(tmp_path):
    with pytest.raises(lz.InputError) as caught:
        lz.Grid(SQUARE, 0.02)
    with lz.set_limits(cells=float(re.search(r"cells=([^)]+)", str(caught.value))[1])):
        assert lz.Grid(SQUARE, 0.02).size == 7500**2
    with pytest.raises(lz.InputError):
        lz.Grid(SQUARE, 0.02)
    (tmp_path / "points.csv").write_text("x,y\n1,1\n2,2\n3,3\n")
    with lz.set_limits(points=2), pytest.raises(lz.InputError, match="lines for 3 points"):
        lz.read_points(tmp_path / "points.csv", SQUARE)
    with pytest.raises(lz.InputError, match="'cells'"):
        lz.set_limits(cell=1)


def test_copying_a_model_lifts_the_limits_for_its_own_thread_alone():
    with without_limits(), ThreadPoolExecutor(1) as pool:
        lz.Grid(SQUARE, 0.02)
        with pytest.raises(lz.InputError, match="cells"):
            pool.submit(lz.Grid, SQUARE, 0.02).result()
