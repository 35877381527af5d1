"""The check's results as text and as JSON.

The accelerator's path is called "gpu" only if it ran on one, and "rehearsal" if it ran on the CPU.
"""

import json
import os
from pathlib import Path
from typing import Any

from benchmarks.publishing import markdown

_REHEARSAL = (
    "REHEARSAL: JAX found no GPU. The accelerator's code path ran on the CPU, with JAX's kernels "
    "for the CPU. Every time here is a CPU's, and says nothing about the speed of a GPU."
)


def headline(mode: str, device: str) -> str:
    """What was compared with the CPU."""
    if mode != "rehearsal":
        return f"The accelerator's code path ran on the {mode.upper()} {device}."
    if Path("/dev/nvidiactl").exists():
        return (
            f"{_REHEARSAL} This machine has NVIDIA's driver, so check that the extra `cuda` is "
            "installed, and that neither JAX_PLATFORMS nor CUDA_VISIBLE_DEVICES hides the GPU."
        )
    return _REHEARSAL


def _row(case: dict[str, Any], mode: str) -> dict[str, Any]:
    row = {
        f"{side}: {stage} s": case.get(side, {}).get(f"{stage}_seconds")
        for side in ("cpu", mode)
        for stage in ("first", "compiled")
    }
    worst = case["worst"]
    row["gap, sd"] = worst and f"{worst['size']:.2f}"
    row["allowed, sd"] = worst and f"{worst['allowed']:.2f}"
    return row | {"result": "FAILED" if case["problems"] else "agrees"}


def as_text(result: dict[str, Any]) -> str:
    """A table with a row for each case, then each problem, and the verdict."""
    cases = result["cases"]
    notes = [
        "A row has the gap between the two fits that is the largest share of what it is allowed, "
        "in posterior sd. The first fit includes compilation."
    ]
    notes += [f"{name}: {text}" for name, case in cases.items() for text in case["problems"]]
    agreeing = sum(not case["problems"] for case in cases.values())
    notes += [f"{agreeing} of {len(cases)} cases took the right path and agree.", result["note"]]
    table = {name: _row(case, result["mode"]) for name, case in cases.items()}
    return markdown({"table": table, "notes": notes})


def write(result: dict[str, Any], folder: Path) -> None:
    """Write gpu.json to the folder, and to $OUT if that is set."""
    # JSON has no NaN or infinity, so those become null.
    plain = json.loads(json.dumps(result), parse_constant=lambda _: None)
    for place in filter(None, (folder, os.environ.get("OUT"))):
        Path(place).mkdir(parents=True, exist_ok=True)
        Path(place, "gpu.json").write_text(json.dumps(plain, indent=1) + "\n", encoding="utf-8")
