"""The code of the released manual still runs, so programs that follow it do too."""

import subprocess
from pathlib import Path

import pytest

from tests.test_docs import ROOT
from tests.validation.manual import run_page, steps

pytestmark = pytest.mark.validate

RELEASE = "6ba8c20557d8dbafd905f745742f55eafc5e6c15"
# This page says that its imports are internal.
INTERNAL = "docs/architecture.md"


def git(*arguments):
    run = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, check=True)
    return run.stdout.decode("utf-8")


def released_pages():
    """A case for each page that has code, or one skipped case if git cannot give the pages."""
    try:
        paths = git("ls-tree", "-r", "--name-only", RELEASE, "README.md", "docs").splitlines()
    except (OSError, subprocess.CalledProcessError):
        reason = f"the released manual is taken from commit {RELEASE[:7]}, which git cannot find"
        return [pytest.param(None, None, id="no_history", marks=pytest.mark.skip(reason=reason))]
    texts = {
        Path(path).name: git("show", f"{RELEASE}:{path}")
        for path in paths
        if path.endswith(".md") and path != INTERNAL
    }
    return [pytest.param(page, text, id=page) for page, text in texts.items() if steps(page, text)]


# The examples are coarse so as to be quick, and a fit rightly warns of that.
@pytest.mark.filterwarnings("ignore::lgcpzoo.errors.LgcpzooWarning")
@pytest.mark.usefixtures("empty_folder")
@pytest.mark.parametrize(("page", "text"), released_pages())
def test_a_released_pages_code_runs_in_order(page, text):
    run_page(page, text)
