import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from benchmarks import engines, harness, publishing
from benchmarks.__main__ import BENCHMARKS
from lgcpzoo.engines import ENGINES
from tests import zoo

ROOT = Path(__file__).parents[1]


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
def test_asking_for_a_gpu_where_there_is_none_is_an_error(tmp_path):
    command = [sys.executable, "-m", "benchmarks", "--device", "gpu", "--out", tmp_path / "out"]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 2
    assert "JAX finds no GPU" in run.stderr
    assert not (tmp_path / "out").exists()


def test_a_missing_peer_is_named(monkeypatch):
    monkeypatch.setitem(os.environ, "PATH", "")
    assert "needs R with TMB" in harness.lacking.__wrapped__("TMB")[0]


def test_every_model_and_engine_is_timed():
    assert engines.RUNS.keys() == zoo.ZOO.keys()
    assert {own for row in engines.RUNS.values() for own in row} == {*ENGINES, "abc", "augmented"}


@pytest.mark.parametrize("name", BENCHMARKS)
def test_each_table_has_its_place_in_the_manual(name, tmp_path):
    before = (ROOT / "docs" / "performance.md").read_text(encoding="utf-8")
    (tmp_path / "performance.md").write_text(before, encoding="utf-8")
    row = {"cells": 12345, "compile s": 0.12345, "run s": 2, "peak MB": 300.2}
    publishing.publish(name, {"table": {"made up": row}}, tmp_path)
    after = (tmp_path / "performance.md").read_text(encoding="utf-8")
    assert f"| made up | 12,345 | 0.123 | 2 | 300 |\n<!-- /{name} -->" in after
    assert after.count("<!--") == before.count("<!--")
