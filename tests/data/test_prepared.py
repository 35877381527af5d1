"""Threads that share a polygon get the right answers, and share none of GEOS's indexes."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import shapely

import lgcpzoo as lz
from lgcpzoo.data.prepared import prepared
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.domains.integration.quadrature import Quadrature
from lgcpzoo.domains.integration.regions import Regions

# A race in GEOS kills the process, so this runs in one of its own.
RACE = """
from concurrent.futures import ThreadPoolExecutor
import numpy as np, shapely, lgcpzoo as lz
from lgcpzoo.data.tiling import Tiling

tiling = Tiling(*[np.linspace(-1, 1, 41)] * 2)
xy = np.random.default_rng(0).uniform(-0.99, 0.99, (2000, 2))
radii = np.hypot(*xy.T)

def use(window):
    assert abs(tiling.cut(window.geometry)[1].sum() - window.area) < 1e-9
    clear = abs(radii - 0.9) > 1e-3
    assert np.array_equal(window.contains(xy[clear]), radii[clear] < 0.9)

with ThreadPoolExecutor(4) as pool:
    for _ in range(15):
        list(pool.map(use, [lz.Window(shapely.Point(0, 0).buffer(0.9, quad_segs=100))] * 4))
"""


def test_threads_cut_and_search_one_window():
    run = subprocess.run([sys.executable, "-c", RACE], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_each_thread_keeps_a_copy_of_its_own():
    disc = shapely.Point(0, 0).buffer(1)
    with ThreadPoolExecutor(1) as pool:
        theirs = pool.submit(prepared, disc).result()
    ours = prepared(disc)
    assert ours is prepared(disc)
    assert ours is not theirs
    assert ours.equals_exact(disc, 0)
    assert shapely.is_prepared([disc, ours, theirs]).tolist() == [False, True, True]


def test_a_new_shape_never_gets_the_copy_of_a_dead_one():
    areas = [prepared(shapely.box(0, 0, 1, height)).area for height in range(1, 100)]
    assert areas == list(range(1, 100))


def test_what_threads_may_share_stays_unprepared():
    halves = [shapely.Polygon([(0, 0), (4, 0), corner]) for corner in [(1, 3), (2, -3)]]
    shapely.prepare(halves)
    regions = Regions.of(halves)
    window = regions.window
    pieces = Quadrature.over(window, Tiling(np.linspace(0, 4, 5), np.linspace(-3, 3, 7)))
    regions.cut(pieces)
    xy = pieces.scatter(np.ones(len(pieces), int), np.random.default_rng(0))
    assert window.contains(xy).all()
    lz.models.lgcp(lz.PointPattern(xy, window), domain=lz.Mesh(window, 1))
    assert not shapely.is_prepared([window.geometry, *regions.shapes]).any()
