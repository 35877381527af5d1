"""Run the cases by both code paths in turn, within a fixed time. The status is 1 if any fails."""

import argparse
import sys
import time
from pathlib import Path
from typing import Any

from benchmarks import gpu, harness
from benchmarks.gpu import report
from benchmarks.gpu.cases import CASES
from benchmarks.gpu.comparison import compare
from benchmarks.gpu.worker import Worker, WorkerError, fitting_worker

SECONDS = 460
# One side of one case may take this share of the time, so that a hang leaves time for the rest.
_SHARE = 0.25


def check(name: str, workers: dict[str, Worker], end: float, limit: float) -> dict[str, Any]:
    """Fit a case with each worker, of which the CPU's is the first, and compare the two fits."""
    fits, problems = {}, []
    for side, worker in workers.items():
        try:
            fit = worker.call("measure", name, until=min(end, time.monotonic() + limit))
        except WorkerError as error:
            problems.append(f"({side}) {error}")
            continue
        # If a GPU is lost, JAX gives the CPU to the process that replaces the failed one.
        if fit["platform"] != ("cpu" if side == "rehearsal" else side):
            problems.append(
                f"({side}) It ran on the {fit['platform']}, so its figures are left out."
            )
            continue
        problems += [f"({side}) {text}" for text in fit.pop("problems")]
        fits[side] = fit
    worst, gaps = None, []
    if len(fits) == len(workers):
        comparison = compare(*(fit["estimates"] for fit in fits.values()))
        problems += comparison.problems
        worst = comparison.worst and comparison.worst._asdict()
        gaps = [gap._asdict() for gap in comparison.gaps]
    for fit in fits.values():
        fit["estimates"] = {key: value._asdict() for key, value in fit["estimates"].items()}
    options = CASES[name].options
    return {"options": options, "problems": problems, "worst": worst, **fits, "gaps": gaps}


def run(names: list[str], folder: Path, seconds: float, cpu: Worker, device: Worker) -> bool:
    """Check the cases, print the results and write them. Returns whether all passed."""
    began = time.monotonic()
    end, limit = began + seconds, _SHARE * seconds
    # The file is written first and after each case, so that a run that is killed leaves neither
    # nothing nor the results of an earlier run.
    result: dict[str, Any] = {"passed": False, "finished": False}
    report.write(result, folder)
    try:
        cpu.start()
        found = device.call("describe", until=began + limit)
        cpu.call("describe", until=began + limit)
    except WorkerError as error:
        report.write(result | {"note": f"The check could not start. {error}"}, folder)
        print(f"The check could not start. {error}")
        return False
    mode = "rehearsal" if found["platform"] == "cpu" else found["platform"]
    result |= {
        "mode": mode,
        "note": report.headline(mode, found["device"]),
        "gpu": None if mode == "rehearsal" else found["device"],
        **harness.processor(),
        "versions": found["versions"],
        "cases": {},
    }
    print(result["note"], flush=True)
    for name in names:
        case = result["cases"][name] = check(name, {"cpu": cpu, mode: device}, end, limit)
        result["seconds"] = time.monotonic() - began
        report.write(result, folder)
        verdict = "FAILED" if case["problems"] else "agrees"
        print(f"{result['seconds']:4.0f} s  {name}: {verdict}", flush=True)
    passed = not any(case["problems"] for case in result["cases"].values())
    report.write(result | {"passed": passed, "finished": True}, folder)
    print(f"\n{report.as_text(result)}")
    return passed


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=gpu.__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder of gpu.json")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="the time for all cases")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in CASES]:
        parser.error(f"there is no case {unknown[0]}. The cases are {', '.join(CASES)}.")
    cpu, device = fitting_worker(accelerator=False), fitting_worker(accelerator=True)
    try:
        passed = run(options.names or list(CASES), options.out, options.seconds, cpu, device)
    finally:
        cpu.stop()
        device.stop()
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
