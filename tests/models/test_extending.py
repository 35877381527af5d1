"""The domain and the option of docs/architecture.md, which must need nothing but their own code."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import lgcpzoo as lz
from lgcpzoo.blocks.fields.matern import Matern
from lgcpzoo.blocks.latent import build_field
from lgcpzoo.kinds import BY_NAME
from tests import zoo
from tests.helpers import SQUARE, matern_correlation
from tests.models.test_options import EDGES, TABLE, assert_gives_its_results, build

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
LINES = [-20, -5, 0, 8, 16, 28, 40, 60]


def code_under(heading):
    return re.search(f"(?s)## {heading}\n.*?```\\w+\n(.*?)```", PAGE)[1]


@pytest.fixture(scope="module")
def rectilinear():
    names = {}
    exec(code_under("Adding a domain"), names)
    yield names["Rectilinear"]
    del BY_NAME["Rectilinear"]


def test_a_field_on_the_new_domain_has_the_matern_covariance(rectilinear, float64):
    lines = np.concatenate([np.arange(-30, 50, 2.5), np.arange(50, 131, 4)])
    space = rectilinear(SQUARE, lines, lines)
    field = build_field(space, 1)
    weights = np.asarray(field.precision_weights(Matern(30.0, 1.5, 1)))
    precision = sum(w * term for w, term in zip(weights, field.precision_terms(), strict=True))
    vertices = space.matrices().vertices
    distances = np.linalg.norm(vertices - (45, 45), axis=1)
    covariances = np.linalg.solve(precision.toarray(), distances == 0)[distances < 40]
    expected = 1.5**2 * matern_correlation(distances[distances < 40], 30, 1)
    np.testing.assert_allclose(covariances, expected, atol=0.04 * 1.5**2)


def test_a_model_takes_the_new_domain_in_time(rectilinear, tmp_path):
    domain = lz.SpaceTime(rectilinear(zoo.WINDOW, LINES, LINES), "seen", EDGES)
    fit = zoo.quietly(build("marked_lgcp", domain=domain), **zoo.QUICK)
    assert fit.count().mean() == pytest.approx(60, rel=0.15)
    assert fit.field().sizes["time"] == 2
    assert_gives_its_results(fit, tmp_path)


@pytest.mark.validate
@pytest.mark.parametrize("name", [name for name, takes in TABLE.items() if takes["Mesh"]])
def test_every_model_takes_the_new_domain(name, rectilinear, tmp_path):
    model = build(name, domain=rectilinear(zoo.WINDOW, LINES, LINES))
    assert_gives_its_results(zoo.quietly(model, **zoo.SHORT), tmp_path)


_WITH_THE_OPTION = """
from lgcpzoo.engines.tracing.trace import trace_model
from tests.models.test_options import TABLE, build, zoo
for name in (name for name, takes in TABLE.items() if takes["nu"]):
    for periodic in (None, True):
        model = build(name, domain=zoo.GRID, periodic=periodic, **zoo.PAPERS)
        fields = trace_model(model, ()).program.fields
        assert all(("PeriodicField" in repr(field)) == bool(periodic) for field in fields), name
    print(name)
"""


@pytest.mark.validate
def test_an_option_in_one_file_reaches_every_field(tmp_path):
    shutil.copytree(ROOT / "lgcpzoo", tmp_path / "lgcpzoo")
    path = tmp_path / "lgcpzoo" / "models" / "common" / "field.py"
    source, changes = path.read_text(encoding="utf-8"), code_under("Adding an option of the field")
    for sign, old, new in re.findall(r"(?m)^([ -])(.*\n)\+(.*\n)", changes):
        assert source.count(old) == 1
        source = source.replace(old, new if sign == "-" else old + new)
    path.write_text(source, encoding="utf-8")
    script = f"import sys; sys.path[:0] = {[str(tmp_path), str(ROOT)]}{_WITH_THE_OPTION}"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert len(run.stdout.split()) == 10, run.stderr
