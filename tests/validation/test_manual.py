"""The manual's code runs as it is printed, and its site builds."""

import re
import shlex
import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import pytest

import lgcpzoo as lz
from lgcpzoo.cli import main
from lgcpzoo.models.base.model import BUILDERS
from tests.test_docs import ROOT, public_names

pytestmark = pytest.mark.validate

# A block that cannot run here follows a line such as `<!-- not run: it needs a cluster -->`.
BLOCK = re.compile(r"(?ms)^(<!-- not run: [^\n]+ -->\n+)?```(python|sh)\n(.*?)^```")
PAGES = {
    path.name: BLOCK.findall(path.read_text(encoding="utf-8"))
    for path in sorted(ROOT.glob("docs/*.md"))
}
# The commands of other pages name files that only their reader has.
WITH_COMMANDS = {"tutorial.md"}


def steps(page):
    return [
        (language, code)
        for mark, language, code in PAGES[page]
        if not mark and (language == "python" or page in WITH_COMMANDS)
    ]


# The examples are coarse so as to be quick, and a fit rightly warns of that.
@pytest.mark.filterwarnings("ignore::lgcpzoo.errors.LgcpzooWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if steps(page)])
def test_a_pages_code_runs_in_order(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(lz, "enable_cache", lambda: None)
    monkeypatch.setitem(BUILDERS, "plume", None)  # architecture.md's model must not stay in the zoo
    names = {"__name__": "__main__"}
    for number, (language, code) in enumerate(steps(page), start=1):
        if language == "python":
            exec(compile(code, f"{page}, block {number}", "exec"), names)
        else:
            for line in code.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert (program, main(arguments)) == ("lgcpzoo", 0), line
        plt.close("all")
    if page == "tutorial.md":
        assert (tmp_path / "report.html").exists()
        assert (tmp_path / "results" / "report.html").exists()


def test_few_blocks_are_left_out():
    assert sum(bool(mark) for blocks in PAGES.values() for mark, _, _ in blocks) <= 4


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The site, built in strict mode: a warning, or a broken link or anchor, fails."""
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    subprocess.run(command, cwd=ROOT, check=True)
    return folder


def test_every_public_name_is_on_the_api_page(site):
    anchors = set(re.findall(r'id="([\w.]+)"', (site / "api.html").read_text(encoding="utf-8")))
    names = set(public_names())
    assert {"lgcpzoo.Fit.summary", "lgcpzoo.Fit.relative_risk", "lgcpzoo.models.lgcp"} <= names
    assert sorted(names - anchors) == []


def test_the_site_loads_nothing_from_elsewhere(site):
    outside = re.compile(r'(?:\bsrc|<link[^>]*\bhref)="(?:https?:)?//[^"]*')
    for page in site.rglob("*.html"):
        assert outside.findall(page.read_text(encoding="utf-8")) == [], page.name


def test_the_gallery_leads_to_every_notebook_and_card(site):
    gallery = (site / "gallery.html").read_text(encoding="utf-8")
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        assert f'<strong><a href="notebooks/{notebook.stem}.html">' in gallery
    for card in ROOT.glob("models/*/README.md"):
        assert f'<strong><a href="models/{card.parent.name}/index.html">' in gallery
