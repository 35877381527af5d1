"""Whatever the package imports, pyproject.toml declares."""

import ast
import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
REQUIRED, OPTIONAL = PROJECT["dependencies"], PROJECT["optional-dependencies"]["geo"]
# These take a module's name as text.
IMPORTERS = "import_module", "from_geo_extra"


def modules_of(requirements):
    return {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in requirements}


def third_parties(nodes):
    """The libraries that some nodes of a syntax tree import."""
    names = []
    for node in nodes:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and not node.level:
            names.append(node.module)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(IMPORTERS):
            names += [first.value for first in node.args[:1] if isinstance(first, ast.Constant)]
    return {name.partition(".")[0] for name in names} - sys.stdlib_module_names - {"lgcpzoo"}


def test_every_import_is_declared_and_an_optional_one_waits_for_its_use():
    trees = [ast.parse(path.read_text("utf-8")) for path in (ROOT / "lgcpzoo").rglob("*.py")]
    anywhere = third_parties(node for tree in trees for node in ast.walk(tree))
    at_once = third_parties(node for tree in trees for node in tree.body)
    assert {"jax", "llvmlite", "rasterio"} <= anywhere
    assert anywhere - modules_of(REQUIRED + OPTIONAL) == set()
    assert at_once - modules_of(REQUIRED) == set()


def test_every_dependency_has_a_floor_for_make_floors_to_pin():
    assert [line for line in REQUIRED + OPTIONAL if ">=" not in line] == []
