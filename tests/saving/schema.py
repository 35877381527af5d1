"""The schema in docs/format.md, as sets of names against which a file can be checked."""

import re
from pathlib import Path

from lgcpzoo.saving.storage import decode, read_archive

PAGE = (Path(__file__).parents[2] / "docs" / "format.md").read_text(encoding="utf-8")


def table(heading):
    """For each name in the first column under a heading, the names in the second."""
    section = PAGE.partition(f"## {heading}\n")[2].partition("\n## ")[0]
    rows = [line.split("|")[1:3] for line in section.splitlines() if line.startswith("| `")]
    names = [[re.findall(r"`(\w+)`", cell) for cell in row] for row in rows]
    return {name: set(second) for first, second in names for name in first}


def objects(tree):
    if isinstance(tree, dict) and "parts" in tree:
        yield tree["kind"], set(tree["parts"])
    for branch in (
        tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ()
    ):
        yield from objects(branch)


def assert_follows_the_schema(path):
    tree, kinds, entries = read_archive(path, "fit"), table("Kinds"), table("Results")
    assert set(tree) == set(table("Sections"))
    results = decode(tree["results"])
    assert set(results) | {"record"} == set(entries)
    assert set(results["report"]) == entries["report"]
    assert set(results.get("record", entries["record"])) == entries["record"]
    for kind, parts in objects(tree):
        assert kind.startswith("numpyro.") or parts <= kinds[kind], kind
