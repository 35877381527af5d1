"""The first fit of each card and every fit of the notebooks, as they are written, at three seeds.

A page's code runs until its last call of `lz.fit`, and each call is repeated with the other seeds.
A row has the longest time and the least ESS of the three, and counts the seeds at which the fit
converged and at which it gave no warning. The second fit of notebook 10 is meant to warn: it learns
each year's map from that year's fires alone, which are too few.
"""

import ast
import json
import os
import re
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import in_fresh_process

ROOT = Path(__file__).parents[1]
# Statements that show a result or go on from one, which are left out.
SHOWING = re.compile(r"plot|plt|axes|\b(ax|fits?|soft|regular|curve|west\b(?!\W:)|maps|table)\b")
# The pages whose fits take minutes each are parts of their own.
_SLOW = {
    "Card `sigmoidal`": "card_sigmoidal",
    "Card `level_set`": "card_level_set",
    "Notebook 5": "notebook_level_set",
    "Notebook 6": "notebook_types",
}


def pages() -> dict[str, list[str]]:
    """The cells of each notebook and the first block of each card, up to the last fit."""
    found = {}
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
        found[f"Notebook {int(path.name[:2])}"] = code
    for path in sorted(ROOT.glob("models/*/README.md")):
        text = path.read_text(encoding="utf-8")
        found[f"Card `{path.parent.name}`"] = re.findall(r"(?s)```python\n(.*?)```", text)[:1]
    last = {
        page: max((i + 1 for i, cell in enumerate(code) if "lz.fit(" in cell), default=0)
        for page, code in found.items()
    }
    return {page: code[: last[page]] for page, code in found.items() if last[page]}


def _measure(code: list[str], known: dict[str, dict]) -> dict:
    """Each fit's figures, by a digest of its call. One that is `known` is not made again."""
    import matplotlib

    import lgcpzoo as lz
    from lgcpzoo.fitting import run_fingerprint

    matplotlib.use("Agg")
    warnings.simplefilter("ignore")
    fit_model, rows = lz.fit, {}

    def at_three_seeds(model: Any, *args: Any, seed: int, **options: Any) -> Any:
        is_function = not isinstance(model, lz.models.Model)
        digest = model.__name__ if is_function else run_fingerprint(model, options)
        if digest in known:
            rows[digest] = known[digest]
            return None
        fits, seconds = [], []
        for seed in range(3):
            began = time.perf_counter()
            fits.append(fit_model(model, *args, seed=seed, progress=False, **options))
            seconds.append(time.perf_counter() - began)
        tables = [fit.summary() for fit in fits]
        rows[digest] = {
            "model": repr(fits[0]).split("\n")[0].split(", nu =")[0].split(", edge =")[0],
            "engine": f"`{fits[0].method}`",
            "longest s": max(seconds),
            "least ESS": min(t["ess_bulk"].min() for t in tables)
            if "ess_bulk" in tables[0]
            else None,
            "converged": sum(fit.converged for fit in fits),
            "no warning": sum(not fit.warnings for fit in fits),
        }
        print(
            rows[digest],
            np.round(seconds),
            {text for fit in fits for text in fit.warnings},
            flush=True,
        )
        return fits[0]

    lz.fit, names = at_three_seeds, {"lz": lz}
    for statement in ast.parse("\n".join(code)).body:
        text = ast.unparse(statement)
        if "lz.fit(" in text:
            exec(re.sub(r"\.summary\(\)$", "", text), names)
        elif not SHOWING.search(text):
            exec(text, names)
    return {"rows": rows}


def group_of(page: str) -> str:
    """The part of the benchmarks that fits a page's models."""
    return _SLOW.get(page, "cards" if page.startswith("Card") else "notebooks")


def run(folder: Path, group: str) -> dict:
    known: dict[str, dict] = {}
    table, notes = {}, []
    for page, code in pages().items():
        if group_of(page) != group:
            continue
        if "LGCPZOO_DATA" in "".join(code) and "LGCPZOO_DATA" not in os.environ:
            notes.append(f"{page} did not run: it needs LGCPZOO_DATA.")
            continue
        rows = in_fresh_process(_measure, code, known)["rows"]
        for number, row in enumerate(rows.values(), start=1):
            table[page + f", fit {number}" * (len(rows) > 1)] = row
        known |= rows
    return {"table": table, "notes": notes}
