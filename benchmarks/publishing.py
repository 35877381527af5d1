"""From a benchmark's results to the manual's tables and plots."""

import re
from pathlib import Path
from typing import Any


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None else str(value)


def markdown(result: dict) -> str:
    """The result's table, and its notes."""
    rows = result["table"]
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    lines = [["", *columns], ["---"] * (len(columns) + 1)]
    lines += [[name, *(_cell(row.get(own)) for own in columns)] for name, row in rows.items()]
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return "\n\n".join([table, *result.get("notes", [])])


def _draw_growth(rows: dict[str, dict], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    time, memory = figure.subplots(1, 2)
    for solver in dict.fromkeys(name.split(",")[0] for name in rows):
        own = [row for name, row in rows.items() if name.startswith(solver)]
        cells = [row["cells"] for row in own]
        time.loglog(cells, [row["compile s"] + row["run s"] for row in own], "o-", label=solver)
        memory.semilogx(cells, [row["peak MB"] for row in own], "o-")
    time.set(xlabel="Cells", ylabel="Seconds, with compilation")
    memory.set(xlabel="Cells", ylabel="Peak MB", ylim=(0, None))
    time.legend(title="Solver")
    figure.savefig(path, dpi=100)


def publish(name: str, result: dict, folder: Path) -> None:
    """Replace what stands between the name's two marks in performance.md."""
    page = folder / "performance.md"
    marks = f"<!-- {name} -->\n", f"<!-- /{name} -->"
    text, count = re.subn(
        f"(?s){marks[0]}.*{marks[1]}",
        lambda _: f"{marks[0]}{markdown(result)}\n{marks[1]}",
        page.read_text(encoding="utf-8"),
    )
    if not count:
        raise ValueError(f"{page} has no marks {marks[0].strip()} and {marks[1]}.")
    page.write_text(text, encoding="utf-8")
    if name == "cells":
        _draw_growth(result["table"], folder / "scaling.png")
