"""The manual's code runs as it is printed, and its site builds."""

import re
import subprocess
import sys

import pytest

from lgcpzoo.kinds import BY_NAME
from lgcpzoo.models.base.model import BUILDERS
from tests.test_docs import ROOT, public_names
from tests.validation.manual import BLOCK, run_page, steps

pytestmark = pytest.mark.validate

PAGES = {path.name: path.read_text(encoding="utf-8") for path in sorted(ROOT.glob("docs/*.md"))}


# The examples are coarse so as to be quick, and a fit rightly warns of that.
@pytest.mark.filterwarnings("ignore::lgcpzoo.errors.LgcpzooWarning")
@pytest.mark.usefixtures("empty_folder")
@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if steps(page, text)])
def test_a_pages_code_runs_in_order(page, monkeypatch):
    monkeypatch.setitem(BUILDERS, "plume", None)  # architecture.md's model must not stay in the zoo
    run_page(page, PAGES[page])
    BY_NAME.pop("Rectilinear", None)  # nor its domain among the kinds


def test_few_blocks_are_left_out():
    marks = [mark for text in PAGES.values() for mark, _, _ in BLOCK.findall(text) if mark]
    assert len(marks) <= 4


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
    assert {"lgcpzoo.Fit.summary", "lgcpzoo.models.lgcp"} <= names
    assert "lgcpzoo.Fit.relative_risk" in anchors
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
