import inspect
import re
import shlex
from pathlib import Path

import pytest

import lgcpzoo as lz
from lgcpzoo.cli import main
from lgcpzoo.models.base.model import BUILDERS
from tests import zoo

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("models/*/README.md")]


def blocks(page, language):
    return re.findall(f"(?s)```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"))


def test_the_readmes_code_runs(empty_folder, capsys):
    names = {}
    exec("\n".join(blocks("README.md", "python")), names)
    assert names["fit"].converged
    assert names["fit"].count().mean() == pytest.approx(3604, rel=0.01)
    assert "beta[grad]" in capsys.readouterr().out


@pytest.mark.validate
def test_the_readmes_commands_run(empty_folder):
    commands = re.findall(r"(?m)^lgcpzoo (.*)", "".join(blocks("README.md", "sh")))
    assert len(commands) >= 3
    assert [main(shlex.split(own, comments=True)) for own in commands] == [0] * len(commands)


def test_the_architecture_pages_model_fits_and_is_saved(tmp_path, monkeypatch):
    monkeypatch.setitem(BUILDERS, "plume", None)  # which takes it out again afterwards
    names = {}
    exec(blocks("docs/architecture.md", "python")[-1], names)
    fit = zoo.quietly(names["plume"](zoo.points(), (0, 0)), **zoo.SHORT)
    fit.save(tmp_path / "fit.nc")
    assert list(fit.summary().index) == ["peak", "reach"]
    assert lz.load(tmp_path / "fit.nc").intensity().equals(fit.intensity())


def public_modules():
    members = (getattr(lz, name) for name in lz.__all__)
    return [lz, *filter(inspect.ismodule, members)]


def public_names():
    """Each public name in full, and the methods and properties that our classes have or inherit."""
    for module in public_modules():
        for name in module.__all__:
            yield f"{module.__name__}.{name}"
            for base in getattr(getattr(module, name), "__mro__", ()):
                for member, value in vars(base).items():
                    is_ours = base.__module__.startswith("lgcpzoo") and not member.startswith("_")
                    if is_ours and (inspect.isroutine(value) or isinstance(value, property)):
                        yield f"{module.__name__}.{name}.{member}"


def test_the_api_page_asks_for_every_public_module():
    asked = re.findall(r"(?m)^::: (.*)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"))
    assert sorted(asked) == sorted(module.__name__ for module in public_modules())


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in headings}


def test_every_link_leads_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!http)([^) ]+)\)", page.read_text(encoding="utf-8")):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            assert target.exists(), f"{page}: {link}"
            assert not anchor or anchor in anchors(target), f"{page}: {link}"
