"""Every model with every option, as the table in docs/models.md has them."""

import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely

import lgcpzoo as lz
from tests import zoo

PAGE = (Path(__file__).parents[2] / "docs" / "models.md").read_text(encoding="utf-8")
MESH = lz.Mesh(zoo.WINDOW, 15)
EDGES = ["2020-01-01", "2020-01-21", "2020-03-01"]
SQUARES = [
    shapely.box(x, y, x + 20, y + 20) & zoo.WINDOW.geometry for x in (0, 20) for y in (0, 20)
]
OPTIONS = "Mesh", "SpaceTime", "nu", "nugget", "scales"
# The variables that an option adds.
ADDS = {
    "SpaceTime": "rho|sigma_step",
    "walk": "sigma_step",
    "lasting": "sigma_lasting",
    "nugget": "(clump_)?nugget",
    "scales": "sigma_broad.*",
}


def table():
    """For each model, whether the manual says that it takes each option."""
    section = PAGE.partition("## Options\n")[2].partition("\n## ")[0]
    head, _, *rows = [line.split("|")[1:-1] for line in section.splitlines() if line[:1] == "|"]
    assert [re.search(r"`(\w+)", cell)[1] for cell in head[1:]] == list(OPTIONS)
    return {
        model: {
            option: cell.strip() == "Yes" for option, cell in zip(OPTIONS, row[1:], strict=True)
        }
        for row in rows
        for model in re.findall(r"`(\w+)`", row[0])
    }


TABLE = table()


def arguments(options):
    """The arguments of a builder for some columns of the table."""
    given = {
        name: value
        for name, value in {"nu": 2, "nugget": True, "scales": 2}.items()
        if name in options
    }
    domain = MESH if "Mesh" in options else zoo.GRID
    if {"SpaceTime", "lasting", "walk"} & set(options):
        dynamics = "random_walk" if "walk" in options else "ar1"
        domain = lz.SpaceTime(
            domain, "seen", EDGES, dynamics=dynamics, lasting="lasting" in options
        )
    return given, {"domain": domain}


def build(name, **options):
    points, models, more = zoo.points(), lz.models, zoo.points(20, 1)
    timed = isinstance(options.get("domain"), lz.SpaceTime)
    coarse = {"step": 10, **options}
    if name == "thinned_lgcp":
        seen = points[np.abs(points.xy[:, 1] - 10) < 8]
        return models.thinned_lgcp(seen, survey=lz.Survey.lines([[0, 10, 40, 10]], 8), **coarse)
    if name == "integrated":
        sites = pd.DataFrame(more.xy, columns=["x", "y"]).assign(n=np.arange(20) % 3)
        sites["seen"] = pd.date_range("2020-01-02", periods=20, freq="2D")
        return models.integrated(points, sites, response="n", **coarse)
    if name == "aggregated_lgcp":
        counts = [[9, 4], [0, 2], [14, 20], [30, 11]] if timed else [9, 0, 14, 30]
        return models.aggregated_lgcp(SQUARES, counts, **coarse)
    classes = [models.LevelSetClass(), models.LevelSetClass(intensity=0.001)]
    return {
        "poisson": lambda: models.poisson(points, "~ svc(x)", **coarse),
        "lgcp": lambda: models.lgcp(points, **coarse),
        "marked_lgcp": lambda: models.marked_lgcp(points, "size", **coarse),
        "case_control": lambda: models.case_control(more, points, **options),
        "multitype_lgcp": lambda: models.multitype_lgcp(points, types="kind", **coarse),
        "sigmoidal": lambda: models.sigmoidal(points, **{"nu": 1} | coarse),
        "level_set": lambda: models.level_set(points, classes, **coarse),
        "influence": lambda: models.influence(points, zoo.points(5, 2), **options),
        "from_simulator": lambda: models.from_simulator(points, None, None, {}, **options),
    }.get(name, lambda: getattr(models, name)(points, **options))()


def cases():
    """Each model with all its options at once; and, among the long checks, with each alone."""
    for model, takes in TABLE.items():
        if options := [option for option in OPTIONS if takes[option]]:
            yield pytest.param(model, options, id=f"{model}-all")
        for option in [*options, "walk", "lasting"] if takes["SpaceTime"] else options:
            yield pytest.param(model, [option], id=f"{model}-{option}", marks=pytest.mark.validate)


def test_the_table_has_every_model():
    assert set(TABLE) == {name for name in lz.models.__all__ if name.islower()}


@pytest.mark.parametrize(("name", "options"), list(cases()))
def test_every_model_is_fitted_with_its_options(name, options, tmp_path):
    given, domain = arguments(options)
    model = build(name, **given, **domain)
    is_sampled = name in ("multitype_lgcp", "sigmoidal", "level_set")
    fit = zoo.quietly(
        model, **{"method": "svi", "steps": 20, "draws": 20} if is_sampled else zoo.QUICK
    )
    summary = fit.summary()
    assert np.isfinite(summary[["mean", "sd"]]).all(axis=None)
    assert fit.model.observation.domain.space is domain["domain"].space
    assert "nu" not in options or "nu = 2" in model.title
    for option in ADDS.keys() & options if name != "poisson" else ():
        assert summary.index.str.match(ADDS[option]).any(), option
    if len(options) == 1:
        assert_gives_its_results(fit, tmp_path)


def assert_gives_its_results(fit, folder):
    mapped = fit.relative_risk if hasattr(fit, "relative_risk") else fit.intensity
    assert np.nanmin(mapped()["mean"]) > 0
    if hasattr(fit, "forecast"):
        assert (mapped().sizes["time"], fit.forecast(3).sizes["time"]) == (2, 3)
    fit.save(folder / "fit.nc")
    assert getattr(lz.load(folder / "fit.nc"), mapped.__name__)().equals(mapped())


@pytest.mark.parametrize(
    ("name", "option"),
    [(name, option) for name, takes in TABLE.items() for option in OPTIONS if not takes[option]],
)
def test_a_pair_without_a_meaning_is_refused_with_the_reason(name, option):
    given, domain = arguments([option])
    with pytest.raises(lz.InputError, match=r"takes no \S+\. [A-Z].{30,}"):
        build(name, **given or domain)


def test_a_builder_shows_the_options_that_it_takes():
    for name, takes in TABLE.items():
        builder = getattr(lz.models, name)
        parameters = inspect.signature(builder).parameters
        assert ("nugget" in parameters) == ("\n    nugget: " in builder.__doc__) == takes["nugget"]
        assert not [parameter for parameter in parameters if parameter.startswith("_")]
    with pytest.raises(TypeError, match="lgcp.*'nuget'"):
        lz.models.lgcp(zoo.points(), nuget=True)
