"""From a benchmark's results to the manual's tables and plots.

The manual chooses what it shows. A table in performance.md follows a comment with the parts that
measure it, and only the rows and columns that it already has are renewed.
"""

import re
from pathlib import Path
from typing import Any

_TABLE = re.compile(r"(?m)^<!-- measured by: (?P<parts>[\w ]+) -->\n\n(?P<table>(?:\|.*\n)+)")


class IncompleteError(Exception):
    """A result lacks figures that the manual shows, as when a peer is not installed."""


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


def _rows(table: str) -> dict[str, dict[str, str]]:
    header, _, *lines = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()
    )
    return {line[0]: dict(zip(header[1:], line[1:], strict=True)) for line in lines}


def tables(text: str) -> list[tuple[list[str], dict[str, dict[str, str]]]]:
    """The parts and the rows of each table in the text of performance.md."""
    return [(found["parts"].split(), _rows(found["table"])) for found in _TABLE.finditer(text)]


def _renewed(found: re.Match[str], name: str, measured: dict[str, dict]) -> str:
    """A table and its comment, with the figures of this part if it is among the table's."""
    parts, rows = found["parts"].split(), _rows(found["table"])
    if name not in parts:
        return found[0]
    # A table of several parts gets only some of its rows from each.
    shared = [label for label in rows if label in measured]
    for label in shared if len(parts) > 1 and shared else rows:
        figures = measured.get(label, {})
        if lacking := [key for key, cell in rows[label].items() if cell and key not in figures]:
            raise IncompleteError(
                f"The manual keeps its figures, since {name} gave no {lacking[0]!r} for {label!r}."
            )
        rows[label] = {key: figures.get(key) for key in rows[label]}
    return found[0].replace(found["table"], markdown({"table": rows}) + "\n")


def publish(name: str, result: dict, folder: Path) -> None:
    """Renew the part's figures in performance.md, if it has any there.

    Raises:
        IncompleteError: If old figures would be left beside the new. The page is then unchanged.
    """
    page = folder / "performance.md"
    text = page.read_text(encoding="utf-8")
    text = _TABLE.sub(lambda found: _renewed(found, name, result["table"]), text)
    page.write_text(text, encoding="utf-8")
    if name == "cells":
        _draw_growth(result["table"], folder / "scaling.png")
