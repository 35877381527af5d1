"""Rules of the package's layout that import-linter cannot see."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "lgcpzoo"
SERVICES = {"draws", "runtime", "tracing"}
ENGINES = sorted(
    path for path in (PACKAGE / "engines").rglob("*.py") if path.parent.name not in SERVICES
)
FEATURES = re.compile(
    r"(?<!az\.)plot(?!_trace)|replicat|(?<!data)classes|level.set|divid(er|ing)|coregion|influence|"
    r"arrival|survey|transect|thinning|matern",
    re.IGNORECASE,
)


def foreign_privates(source):
    """The private attributes that a module reads, though none of its own classes has them."""
    nodes = list(ast.walk(ast.parse(source)))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    of_self = {node.attr for node in attributes if ast.unparse(node.value) in ("self", "cls")}
    known = of_self | {"_replace", "_asdict", "_fields"}
    known |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    known |= {ast.unparse(node.target) for node in nodes if isinstance(node, ast.AnnAssign)}
    return {node.attr for node in attributes if re.match("_[^_]", node.attr)} - known


def test_no_module_reaches_into_anothers_private_attributes():
    assert foreign_privates("def f(obs):\n    return obs._nodes") == {"_nodes"}
    found = {path: foreign_privates(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize("path", ENGINES, ids=lambda path: path.stem)
def test_no_engine_names_a_feature_of_a_model(path):
    assert not FEATURES.search(path.read_text("utf-8"))


def imported_at_the_top(source):
    """The modules that a file imports as it loads, or for its types."""
    nodes = ast.parse(source).body
    nodes += [inner for node in nodes if isinstance(node, ast.If) for inner in node.body]
    imports = (node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom))
    return [f"{getattr(node, 'module', '')}.{own.name}" for node in imports for own in node.names]


def test_below_display_only_a_method_that_draws_imports_it():
    assert imported_at_the_top("from lgcpzoo import display") == ["lgcpzoo.display"]
    allowed = "cli/", "display/"
    found = [
        path.name
        for path in PACKAGE.rglob("*.py")
        if not path.relative_to(PACKAGE).as_posix().startswith(allowed)
        and any("lgcpzoo.display" in name for name in imported_at_the_top(path.read_text("utf-8")))
    ]
    assert found == []


def test_no_reproduction_script_needs_a_benchmark():
    scripts = list((ROOT / "models").rglob("*.py"))
    assert scripts
    assert [path for path in scripts if "from benchmarks" in path.read_text("utf-8")] == []
