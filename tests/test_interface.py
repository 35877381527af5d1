"""A program that was written against a release must keep working."""

import json
from pathlib import Path

import pytest

from tests.interface import interface

RELEASES = sorted(Path(__file__).with_name("released").glob("*.json"))


def breaks(released, current):
    """The ways in which a call that a release took could now fail, or mean something else."""
    for name, before in released.items():
        if name not in current:
            yield f"{name} is gone"
            continue
        positional = [parameter for parameter in before if parameter[1].startswith("POSITIONAL")]
        if current[name][: len(positional)] != positional:
            yield f"{name} takes other arguments by position"
        for parameter in before:
            if parameter not in current[name]:
                yield f"{name} has lost or changed {parameter[0]}"
        for parameter in current[name]:
            if parameter not in before and parameter[2] == "required" and "VAR" not in parameter[1]:
                yield f"{name} now requires {parameter[0]}"


@pytest.fixture(scope="module")
def current():
    return interface()


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_the_released_interface_stands(path, current):
    released = json.loads(path.read_text())
    assert len(released) > 300
    assert list(breaks(released, current)) == []


@pytest.mark.parametrize(
    ("now", "fault"),
    [
        ({}, "gone"),
        (
            {"f": [["b", "POSITIONAL_OR_KEYWORD", "0"], ["a", "POSITIONAL_OR_KEYWORD", "1"]]},
            "position",
        ),
        ({"f": [["a", "POSITIONAL_OR_KEYWORD", "2"]]}, "changed a"),
        (
            {"f": [["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "KEYWORD_ONLY", "required"]]},
            "requires b",
        ),
    ],
)
def test_a_break_is_noticed(now, fault):
    assert fault in " ".join(breaks({"f": [["a", "POSITIONAL_OR_KEYWORD", "1"]]}, now))
