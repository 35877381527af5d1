import base64
import hashlib
import io
import re
from dataclasses import replace
from pathlib import Path

import matplotlib
import matplotlib.image
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import shapely

import lgcpzoo as lz
from lgcpzoo.cli._common import METHODS, MODELS
from lgcpzoo.display.report import checks
from lgcpzoo.display.report import model as wording
from lgcpzoo.display.report.content import Subject
from lgcpzoo.display.report.data import data_section
from lgcpzoo.display.report.repeating import shown
from lgcpzoo.results.results import posterior_of
from tests import zoo
from tests.display.report.pages import DOLLARS, SCRIPT, Page, reported
from tests.zoo import PAPERS

SAVED = Path(__file__).parents[2] / "saved" / "format_2"


@pytest.fixture(scope="module")
def fit(awkward):
    return awkward


@pytest.fixture(scope="module")
def path(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    fit.report(path, title=SCRIPT)
    return path


@pytest.fixture(scope="module")
def page(path):
    return Page(path.read_text("utf-8"))


@pytest.fixture
def no_drawing(monkeypatch):
    """Leave the figures out, for a test of the words alone."""
    for module in ("checks", "data", "figures"):
        monkeypatch.setattr(f"lgcpzoo.display.report.{module}.picture", lambda *_: None)


def test_the_numbers_are_the_closed_forms(page):
    # 30 and 90 points on equal areas give the ratio 3, whose log has the variance 1/30 + 1/90.
    error = np.sqrt(1 / 30 + 1 / 90)
    ends = np.exp(np.log(3) + 1.96 * error * np.array([-1, 1]))
    term = f"soil[T.{SCRIPT}]"
    assert page.numbers(f"beta[{term}]")[:2] == pytest.approx([np.log(3), error], rel=1e-3)
    assert page.numbers(term) == pytest.approx([1, 3, *ends], rel=1e-3)
    assert page.numbers("points")[:2] == [120, 120]
    assert "An area of 1,600, with x from 0 to 40" in page.sections["data"]
    assert "EPSG:32632" in page.sections["data"]
    assert "No problem was found" in page.sections["verdict"]
    assert "prior-and-posterior" not in page.sections


def test_users_text_stays_text(page):
    assert page.all("script") == []
    assert page.text.count(SCRIPT) > 3
    assert DOLLARS in page.sections["data"]


def test_the_page_needs_nothing_else(page, path):
    html = path.read_text("utf-8")
    [policy] = [meta["content"] for meta in page.all("meta") if "http-equiv" in meta]
    style = re.search(r"(?s)<style>(.*)</style>", html)[1]
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    assert policy.startswith(f"default-src 'none'; img-src data:; style-src 'sha256-{digest}';")
    assert {link["href"][1:] for link in page.all("a")} == set(page.sections) - {"verdict"}
    assert len(page.all("img")) == 4
    for image in page.all("img"):
        png = base64.b64decode(image["src"].removeprefix("data:image/png;base64,"))
        assert matplotlib.image.imread(io.BytesIO(png)).std() > 0.05
        assert len(image["alt"]) > 15
    assert "://" not in html
    assert str(path.parent) not in html
    assert str(Path(lz.__file__).parent) not in html


@pytest.mark.validate
def test_the_same_fit_gives_the_same_page_and_matplotlib_is_left_alone(fit, path, tmp_path):
    first, second = plt.figure(), plt.figure()
    plt.figure(first)
    with matplotlib.rc_context({"axes.facecolor": "black", "savefig.bbox": "tight"}):
        before = dict(matplotlib.rcParams), plt.get_fignums()
        fit.report(tmp_path / "again.html", title=SCRIPT)
        assert (dict(matplotlib.rcParams), plt.get_fignums()) == before
    assert plt.gcf() is first
    plt.close(first)
    plt.close(second)
    assert (tmp_path / "again.html").read_bytes() == path.read_bytes()


def test_a_bad_path_is_refused_before_the_work_and_a_failure_leaves_nothing(
    fit, tmp_path, monkeypatch
):
    def failing():
        plt.figure()
        raise ZeroDivisionError

    monkeypatch.setattr(fit, "plot", lambda **_: failing())
    (tmp_path / "old.html").write_text("old")
    (tmp_path / "folder.html").mkdir()
    faults = {
        "old.html": "overwrite=True",
        "no/new.html": "no folder",
        "fit.nc": "ends in .html",
        "folder.html": "name a file",
    }
    for name, message in faults.items():
        with pytest.raises(lz.InputError, match=message):
            fit.report(tmp_path / name)
    figures = plt.get_fignums()
    with pytest.raises(ZeroDivisionError):
        fit.report(tmp_path / "old.html", checks=False, overwrite=True)
    assert plt.get_fignums() == figures
    assert (tmp_path / "old.html").read_text() == "old"
    assert {path.name for path in tmp_path.iterdir()} == {"old.html", "folder.html"}


@pytest.mark.usefixtures("no_drawing")
def test_the_verdict_tells_of_a_wrong_model_and_of_a_failed_run(fit, tmp_path):
    posterior = posterior_of(fit)
    problems = ["Raise `draws` <now>."]
    report = replace(posterior.report, problems=problems)
    failed = lz.Fit(replace(posterior, report=report, warnings=problems))
    verdict = reported(failed, tmp_path / "a.html", checks=False).sections["verdict"]
    assert "Do not rely" in verdict
    assert "Raise draws <now>." in verdict
    assert "not tested" in verdict

    xy = np.repeat(zoo.points(20).xy, 4, axis=0) * np.linspace(0.99, 1, 80)[:, None]
    clustered = lz.PointPattern(xy, zoo.WINDOW)
    wrong = zoo.quietly(lz.models.poisson(clustered, step=10), method="mle", draws=200)
    verdict = reported(wrong, tmp_path / "b.html").sections["verdict"]
    assert "with care" in verdict
    assert "cluster more than the model allows (p = 0.01)" in verdict


@pytest.mark.usefixtures("no_drawing")
@pytest.mark.parametrize(
    ("limit", "value", "words"),
    [
        ("_LARGE", (100, 200), "with 39 patterns"),
        ("_LARGE", (50, 100), "would be slow for 120 points"),
        ("_MAX_PAIRS", 9 * np.pi * 25, "distances stop at 5."),
    ],
)
def test_checks_that_shrink_say_so(fit, monkeypatch, limit, value, words):
    monkeypatch.setattr(checks, limit, value)
    assert words in str(checks.run_checks(Subject(fit)).blocks)


def test_hidden_points_are_not_drawn(fit, tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.axes.Axes.scatter", lambda *_, **__: 1 / 0)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    fit.report(tmp_path / "hidden.html", points=False)
    regular = lz.load(SAVED / "matern3.nc")
    data_section(Subject(regular, shows_points=False))
    for shown_points in (fit, regular):
        with pytest.raises(ZeroDivisionError):
            shown_points.report(tmp_path / "shown.html", checks=False)


@pytest.mark.usefixtures("no_drawing")
def test_rows_that_vary_too_much_fail_and_binary_ones_are_grouped():
    squares = shapely.box(np.arange(8), 0, np.arange(8) + 1, 1)
    model = lz.models.aggregated_lgcp(list(squares), [0, 60] * 4, field=False, step=1, **PAPERS)
    checked = checks.run_checks(Subject(zoo.quietly(model, method="mle", draws=200)))
    assert checked.failures[0].startswith("8 of 8 rows")

    checked = checks.run_checks(Subject(lz.load(SAVED / "case_control.nc")))
    counts = np.array([row[1:] for row in checked.blocks[-1].rows], float).sum(axis=0)
    assert checked.made == 0
    assert counts == pytest.approx([80, 20, 20], abs=3)


def flat(obs, source):
    lz.observe("points", obs, numpyro.sample("level", dist.Normal(0, 5)))


@pytest.mark.usefixtures("no_drawing")
def test_a_function_and_a_fit_without_its_model(tmp_path):
    obs = lz.Observation(zoo.points(), step=10)
    own = zoo.quietly(flat, obs, str(tmp_path / "trees.csv"), method="laplace", draws=100)
    page = reported(own, tmp_path / "own.html")
    assert "flat, is a function" in page.sections["model"]
    assert "<a path>, method='laplace', seed=0, draws=100)" in page.sections["repeating-the-fit"]
    assert str(tmp_path) not in page.text

    with pytest.warns(lz.DataWarning):
        own.save(tmp_path / "own.nc")
    with pytest.warns(lz.DataWarning):
        bare = lz.load(tmp_path / "own.nc")
    short = reported(bare, tmp_path / "bare.html")
    assert set(short.sections) == {"verdict", "model", "parameters", "repeating-the-fit"}
    assert "without its model" in short.sections["verdict"]
    assert short.numbers("level") == page.numbers("level")
    assert Page(bare._repr_html_()).numbers("level") == page.numbers("level")


def test_arguments_are_shown_without_addresses_or_folders():
    grid = lz.Grid(zoo.WINDOW, cell=10, pad=20)
    assert shown(grid) == "Grid(cell=10.0, pad=20.0, interpolation='linear')"
    assert shown({"f": lambda x: x, "p": Path("a/b"), "o": object(), "n": np.float64(2)}) == (
        "{'f': <the function lambda>, 'p': <a path>, 'o': <an object of type object>, 'n': 2.0}"
    )
    assert "0x" not in shown([lz.detection.HazardRate(), dist.Normal(0, 1), np.zeros((3, 2))])


def test_every_model_and_engine_has_words():
    assert set(wording.MODELS) == {*MODELS, "from_simulator"}
    assert set(wording.ENGINES) == {*METHODS, "numpyro"}


def test_a_fit_and_a_model_show_in_a_notebook(fit):
    for html in (fit._repr_html_(), fit.model._repr_html_()):
        page = Page(html)
        assert fit.model.title in page.text
        assert f"beta[soil[T.{SCRIPT}]]" in [row[0] for row in page.rows]
        assert page.all("script") == []
    assert Page(fit._repr_html_()).numbers("points")[:2] == [120, 120]


@pytest.mark.usefixtures("no_drawing")
def test_a_forecast_goes_on_the_page_with_the_unit_of_time(fit, tmp_path):
    # A trend through 20 and 40 points in two days goes on to 80.
    days = pd.to_datetime(np.repeat(["2021-03-01", "2021-03-02"], [20, 40]))
    xy = np.random.default_rng(0).uniform(0, 40, (60, 2))
    pattern = lz.PointPattern(xy, lz.Window.box(0, 0, 40, 40), {"day": days})
    model = lz.models.poisson(pattern, "~ time", domain=lz.SpaceTime(None, "day", "day"))
    page = reported(zoo.quietly(model, method="mle"), tmp_path / "a.html", ahead=1, checks=False)
    label, observed, expected, *_ = next(row for row in page.rows if row[0][:10] == "2021-03-03")
    assert (label, observed) == ("2021-03-03 to 2021-03-04", "n/a")
    assert float(expected) == pytest.approx(80, rel=0.05)
    assert "The unit of time is 1 day." in page.sections["parameters"]
    with pytest.raises(lz.InputError, match="no periods"):
        fit.report(tmp_path / "b.html", ahead=1)
