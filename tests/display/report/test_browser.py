"""The report of every model, as headless Chromium opens it."""

import json
import os
import re
import shutil
import subprocess

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import lgcpzoo as lz
from tests import zoo
from tests.display.report.pages import DOLLARS, SCRIPT, Page, awkward_fit, reported

pytestmark = pytest.mark.validate

BROWSERS = "chromium", "chromium-browser", "google-chrome"
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --enable-logging=stderr --dump-dom"
)
ALWAYS = {"verdict", "data", "model", "parameters", "checks", "repeating-the-fit"}
INTERACTING = {"matern3", "softcore", "sequential_hardcore", "disturbed_ssi", "simulator"}
NO_INTENSITY = {*INTERACTING, "case_control", "cases_in_time", "own_rows"}


def opened(path):
    """The page as the browser built it, what its console said, and the addresses that it asked for.

    The browser's own requests, which it makes whatever the page, have no initiator.
    """
    browser = next(filter(None, map(shutil.which, BROWSERS)), None)
    if browser is None:
        pytest.skip("there is no Chromium")
    log = path.with_suffix(".json")
    flags = [*FLAGS.split(), f"--user-data-dir={path.with_suffix('')}", f"--log-net-log={log}"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND"]  # so that no request can leave
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    run = subprocess.run(
        [browser, *flags, path.as_uri()], capture_output=True, timeout=120, check=True
    )
    console = re.findall(r".*:CONSOLE.*", run.stderr.decode(errors="replace"))
    events = (event.get("params", {}) for event in json.loads(log.read_text())["events"])
    asked = {
        event["url"]
        for event in events
        if "url" in event and event.get("initiator", "not an origin") != "not an origin"
    }
    return Page(run.stdout.decode()), console, asked


def _own_points(obs):
    level, slope = (numpyro.sample(name, dist.Normal(0, 3)) for name in ("level", "slope"))
    field = lz.matern_field(
        "field", obs, range=20.0, sigma=numpyro.sample("sigma", dist.HalfNormal(1))
    )
    lz.observe("points", obs, level + slope * obs.covariates["wave"] + field)


def _own_rows(places, values):
    field = lz.matern_field(
        "field", places, range=20.0, sigma=numpyro.sample("sigma", dist.HalfNormal(1))
    )
    level = numpyro.sample("level", dist.Normal(0, 3))
    numpyro.sample("size", dist.Normal(level + field, 0.3), obs=values)


def _simulator():
    def simulate(values, rng):
        return lz.simulate.poisson(zoo.WINDOW, values["rate"], seed=rng)

    model = lz.models.from_simulator(zoo.points(), simulate, len, {"rate": dist.Uniform(0.01, 0.1)})
    return zoo.quietly(model, simulations=600, draws=20)


def _awkward_types():
    pattern = zoo.points()
    kinds = np.resize([SCRIPT, DOLLARS], len(pattern))
    typed = lz.PointPattern(pattern.xy, pattern.window, {"kind": kinds})
    model = lz.models.multitype_lgcp(
        typed, "~ wave", zoo.covariates(), types="kind", domain=zoo.GRID
    )
    return zoo.quietly(model, **zoo.SHORT)


OTHERS = {
    "awkward": awkward_fit,
    "awkward_types": _awkward_types,
    "simulator": _simulator,
    "own_points": lambda: zoo.quietly(
        _own_points, lz.Observation(zoo.points(), zoo.GRID, zoo.covariates(), step=10), **zoo.QUICK
    ),
    "own_rows": lambda: zoo.quietly(
        _own_rows,
        lz.Locations(zoo.points(), zoo.GRID),
        zoo.points().marks["size"].to_numpy(),
        **zoo.QUICK,
    ),
}


@pytest.mark.parametrize("name", [*zoo.ZOO, *zoo.TIMED, *OTHERS])
def test_a_report_opens_with_no_request_and_no_error(name, tmp_path):
    fit = OTHERS[name]() if name in OTHERS else zoo.fitted(name)
    written = reported(fit, tmp_path / "report.html", title=SCRIPT)
    sections = set(written.sections)
    assert sections >= ALWAYS
    assert ("maps" in sections) == (name not in INTERACTING)
    assert ("totals" in sections) == (name not in NO_INTENSITY)
    assert ("over-time" in sections) == (name in zoo.TIMED and name not in NO_INTENSITY)
    assert ("prior-and-posterior" in sections) == (fit.method != "mle")
    assert not re.search(r"\bnan\b| at 0x", written.text)

    page, console, asked = opened(tmp_path / "report.html")
    assert (console, asked) == ([], set())
    assert page.all("script") == []
    assert SCRIPT in page.text
    assert page.rows == written.rows
    assert len(page.all("img")) == len(written.all("img")) > 0
    if name.startswith("awkward"):
        assert SCRIPT in page.sections["parameters"]


def test_the_browser_would_tell_of_a_request_or_an_error(tmp_path):
    path = tmp_path / "careless.html"
    path.write_text(f'<img src="http://report.invalid/a.png">{SCRIPT}')
    _, console, asked = opened(path)
    assert any("ran" in line for line in console)
    assert asked == {"http://report.invalid/a.png"}
