import ast
import importlib
import json
import math
import os
import re
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

from benchmarks import __main__ as command
from benchmarks import engines, examples, harness, publishing
from benchmarks.gpu import __main__ as gpu
from benchmarks.gpu.cases import CASES
from benchmarks.gpu.code_path import wrong_turns
from benchmarks.gpu.comparison import Estimate, compare
from benchmarks.gpu.fitting import error_of_mean
from benchmarks.gpu.worker import Worker, WorkerError
from benchmarks.parts import PARTS
from lgcpzoo.engines import ENGINES
from tests import zoo

ROOT = Path(__file__).parents[1]
MANUAL = (ROOT / "docs" / "performance.md").read_text(encoding="utf-8")
without_a_gpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")


@without_a_gpu
def test_asking_for_a_gpu_where_there_is_none_is_an_error(tmp_path, monkeypatch, capsys):
    for name in ("JAX_PLATFORMS", "JAX_ENABLE_COMPILATION_CACHE", "LGCPZOO_BENCHMARK_PRECISION"):
        monkeypatch.setenv(name, "")  # so that they are put back afterwards
    with pytest.raises(SystemExit, match="2"):
        command.main(["--device", "gpu", "--out", str(tmp_path / "out")])
    assert "JAX finds no GPU" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_an_unknown_part_lists_the_parts(capsys):
    with pytest.raises(SystemExit, match="2"):
        command.main(["lapalce"])
    listed = re.findall(r"(?m)^  (\w+) +(\d+)  ", capsys.readouterr().err)
    assert [name for name, _ in listed] == list(PARTS)
    assert max(int(minutes) for _, minutes in listed) < 20


def test_a_missing_peer_is_named(monkeypatch):
    monkeypatch.setitem(os.environ, "PATH", "")
    assert "needs R with TMB" in harness.lacking.__wrapped__("TMB")[0]


def test_every_model_and_engine_is_timed():
    assert engines.RUNS.keys() == zoo.ZOO.keys()
    assert {own for row in engines.RUNS.values() for own in row} == {*ENGINES, "abc", "augmented"}


def test_every_example_is_in_a_part():
    groups = {
        part.run.keywords.get("group") for part in PARTS.values() if hasattr(part.run, "func")
    }
    assert set(map(examples.group_of, examples.pages())) == groups - {None}


def test_every_benchmark_and_reproduction_imports():
    for folder in ("benchmarks", "models"):
        for path in sorted((ROOT / folder).rglob("*.py")):
            importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
            # A benchmark imports inside its functions, to keep each process's memory its own.
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("lgcpzoo"):
                    exec(ast.unparse(node), {})


def published(name, table, folder):
    page = folder / "performance.md"
    page.write_text(MANUAL, encoding="utf-8")
    publishing.publish(name, {"table": table}, folder)
    return page.read_text(encoding="utf-8")


def test_every_table_of_the_manual_can_be_renewed(tmp_path, monkeypatch):
    monkeypatch.setattr(publishing, "_draw_growth", lambda *_: None)
    tables = publishing.tables(MANUAL)
    assert len(tables) == MANUAL.count("\n| --- ")
    for parts, rows in tables:
        assert set(parts) <= set(PARTS)
        more = {label: row | {"unshown": 1} for label, row in rows.items()} | {"Unshown": {}}
        assert published(parts[0], more, tmp_path) == MANUAL


def test_a_part_renews_only_its_own_figures(tmp_path):
    row = {"ESS": 1, "ESS/s with warm-up": 0.12345, "ESS/s sampling": 12345.6}
    after = published("level_set_nuts", {"NumPyro NUTS": row}, tmp_path)
    changed = [
        new for old, new in zip(MANUAL.split("\n"), after.split("\n"), strict=True) if old != new
    ]
    assert changed == ["| NumPyro NUTS | 0.123 | 12,346 |"]


def test_a_run_without_its_peer_is_not_published(tmp_path):
    rows = {label: {"seconds": 1, "peak MB": 2} for label in ("First call", "Compiled")}
    with pytest.raises(publishing.IncompleteError, match="times as fast as TMB"):
        published("space_time", rows, tmp_path)
    assert (tmp_path / "performance.md").read_text(encoding="utf-8") == MANUAL


def test_the_gpu_check_has_every_shared_engine():
    assert {case.options["method"] for case in CASES.values()} == set(ENGINES)


@pytest.mark.parametrize(
    ("other", "problem"),
    [
        # Errors of 0.06 and 0.08 allow 0.05 + 4 * 0.1 / 2 = 0.25 sd, which is 0.5.
        (Estimate(10.49, 0.08, 2), None),
        (Estimate(10.51, 0.08, 2), "0.25 is allowed"),
        (Estimate(9.49, 0.08, 2), "0.25 is allowed"),
        (Estimate(10.51, 0.08, 200), "0.25 is allowed"),
        (Estimate(10, 1, 2), "too much Monte Carlo error"),
        (Estimate(math.nan, 0.08, 2), "not finite"),
        (Estimate(10, math.nan, 2), "not finite"),
    ],
)
def test_a_gap_is_judged_by_both_monte_carlo_errors(other, problem):
    problems = compare({"mean": Estimate(10, 0.06, 2)}, {"mean": other}).problems
    assert [problem in text for text in problems] == ([True] if problem else [])


def test_fits_with_nothing_in_common_do_not_agree():
    assert compare({}, {}).problems
    assert compare({"range": Estimate(1, 0, 1)}, {"sigma": Estimate(1, 0, 1)}).problems


def test_the_monte_carlo_error_allows_for_autocorrelation():
    # Each of 1000 independent values is repeated ten times.
    draws = np.random.default_rng(0).normal(size=(4, 250)).repeat(10, axis=1)
    assert error_of_mean(draws) == pytest.approx(1000**-0.5, rel=0.15)


def test_a_fit_that_leaves_the_accelerators_path_is_caught():
    turns = partial(wrong_turns, CASES["mcmc-grid"], accelerator=True, platform="gpu")
    assert turns(["batched chains", "kernels on gpu"]) == []
    assert turns(["single chains", "kernels on gpu"])
    assert turns(["batched chains", "kernels on cpu"])
    assert turns(["batched chains", "kernels on cpu", "kernels on gpu"])
    assert turns([])


class StandIn:
    """A worker that gives one answer. `svi-grid` fails, and `ram-no-field` falls to the CPU."""

    def __init__(self, platform, answer=0.0):
        self.platform, self.answer = platform, answer

    def start(self):
        pass

    def call(self, method, name=None, *, until):
        if method == "describe":
            return {"platform": self.platform, "device": "Some card", "versions": {}}
        if name == "svi-grid":
            raise WorkerError("It broke.")
        times = {"first_seconds": 2.0, "compiled_seconds": 1.0}
        platform = "cpu" if name == "ram-no-field" else self.platform
        return times | {
            "platform": platform,
            "problems": [],
            "estimates": {"mean": Estimate(self.answer, 0, 1)},
        }


def checked(names, device, folder):
    passed = gpu.run(names, folder, 60, StandIn("cpu"), device)
    result = json.loads((folder / "gpu.json").read_text(encoding="utf-8"))
    assert result["passed"] == passed
    return result


def test_the_gpu_check_goes_on_after_a_failure_and_fails(tmp_path, monkeypatch):
    monkeypatch.setenv("OUT", str(tmp_path / "copy"))
    result = checked(["svi-grid", "mcmc-grid"], StandIn("gpu"), tmp_path)
    assert not result["passed"]
    assert [bool(case["problems"]) for case in result["cases"].values()] == [True, False]
    assert (result["mode"], result["gpu"]) == ("gpu", "Some card")
    assert result["cases"]["mcmc-grid"]["gpu"]["compiled_seconds"] == 1
    assert (tmp_path / "copy" / "gpu.json").read_bytes() == (tmp_path / "gpu.json").read_bytes()
    assert not checked(["mcmc-grid"], StandIn("gpu", answer=0.1), tmp_path)["passed"]


def test_a_fit_that_fell_back_to_the_cpu_is_not_reported_as_the_gpus(tmp_path, monkeypatch):
    monkeypatch.delenv("OUT", raising=False)
    result = checked(["ram-no-field"], StandIn("gpu"), tmp_path)
    assert not result["passed"]
    assert "gpu" not in result["cases"]["ram-no-field"]


def test_a_rehearsal_gives_no_figure_as_a_gpus(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("OUT", raising=False)
    result = checked(["mcmc-grid"], StandIn("cpu"), tmp_path)
    assert (result["passed"], result["mode"], result["gpu"]) == (True, "rehearsal", None)
    assert "gpu" not in result["cases"]["mcmc-grid"]
    output = capsys.readouterr().out
    assert "REHEARSAL" in output
    assert "gpu:" not in output


def test_a_worker_is_replaced_after_an_error_a_crash_or_a_hang():
    worker = Worker(partial(importlib.import_module, "builtins"), {"MARK": "set"})

    def evaluate(code, seconds=60):
        return worker.call("eval", code, {}, until=time.monotonic() + seconds)

    try:
        with pytest.raises(WorkerError, match="ZeroDivisionError"):
            evaluate("1 / 0")
        with pytest.raises(WorkerError, match="status 7"):
            evaluate("__import__('os')._exit(7)")
        with pytest.raises(WorkerError, match="stopped after"):
            evaluate("__import__('time').sleep(60)", seconds=0.1)
        assert evaluate("__import__('os').environ['MARK']") == "set"
    finally:
        worker.stop()


@pytest.mark.validate
@without_a_gpu
def test_the_rehearsal_takes_the_accelerators_path(tmp_path, monkeypatch):
    monkeypatch.delenv("OUT", raising=False)
    assert gpu.main(["laplace-grid", "nuts-no-field", "--out", str(tmp_path)]) == 0
    cases = json.loads((tmp_path / "gpu.json").read_text(encoding="utf-8"))["cases"]
    assert "factorisation by JAX" in cases["laplace-grid"]["rehearsal"]["path"]
    assert "batched chains" in cases["nuts-no-field"]["rehearsal"]["path"]
