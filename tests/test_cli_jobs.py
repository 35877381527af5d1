"""The command line on whole jobs: a risk map, an abundance, and a study of replicates."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import lgcpzoo as lz
from lgcpzoo.cli import _parser, main
from lgcpzoo.cli._modelling import build_model

HALVES = [shapely.box(x, 0, x + 20, 40) for x in (0, 20)]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, columns = np.random.default_rng(0), {"people": [1000, 4000], "poverty": [0.5, 0.1]}
    halves = gpd.GeoDataFrame({"name": ["west", "=east"], **columns}, geometry=HALVES, crs=32632)
    halves.to_file("halves.gpkg")
    table = pd.DataFrame(rng.uniform(0, 40, (200, 2)), columns=["x", "y"])
    table = table.assign(year=np.resize([2020, 2021], 200), sea=rng.integers(1, 4, 200), size=2)
    table.assign(name=np.where(table["x"] < 20, "west", "=east")).to_csv("points.csv", index=False)
    is_seen = rng.random(200) < np.exp(-(((table["y"] - 20) / 8) ** 2) / 2)
    table[is_seen].to_csv("seen.csv", index=False)
    Path("lines.wkt").write_text("LINESTRING (0 20, 40 20)")


def run(words, *more):
    return main(["fit", *words.split(), *more, "--no-cache", "--no-report", "--out", "out"])


def test_a_risk_map_by_district_and_year():
    flags = "--population people --time year --period 1 --ahead 1 --model poisson --method laplace"
    assert run(f"points.csv --regions halves.gpkg {flags} --formula ~poverty") == 0
    table, points = pd.read_csv("out/regions.csv"), pd.read_csv("points.csv")
    assert list(table["name"]) == ["west", "west", "'=east", "'=east"]
    assert table["expected"].tolist() == pytest.approx([20, 20, 80, 80])
    raw = (points["x"] < 20).sum() / 40
    assert table["median"][:2].tolist() == pytest.approx([raw, raw], rel=0.03)
    assert pd.read_csv("out/series.csv")["realised_upper"].notna().sum() == 3
    raised = lz.read_raster("out/excursion.tif", band=1)
    assert raised(10, 10) > raised(30, 10)
    assert {"forecast.png", "regions.png", "relative_risk.png"} < {
        path.name for path in Path("out").iterdir()
    }


def test_an_abundance_by_strata_and_under_a_scenario():
    flags = "--model thinned_lgcp --transects lines.wkt --half-width 20 --detection half-normal"
    flags += " --detection-formula ~sea --size size --regions halves.gpkg --formula ~poverty"
    assert (
        run(f"seen.csv {flags} --scenario poverty=0.5 --cell 10 --pad 20 --no-nugget --scales 1")
        == 0
    )
    table = pd.read_csv("out/abundance.csv", index_col=["case", "region"])
    fitted, changed = table.loc["as observed"], table.loc["scenario"]
    assert fitted.loc["all", "lower"] < 200 < fitted.loc["all", "upper"]
    assert fitted["mean"][1:].sum() == pytest.approx(fitted.loc["all", "mean"])
    assert fitted.loc["all", "observed_individuals"] == 2 * len(pd.read_csv("seen.csv"))
    assert changed.loc["west", "mean"] == pytest.approx(fitted.loc["west", "mean"], rel=0.01)
    assert len(pd.read_csv("out/detections.csv")) == 4


def test_replicates_have_their_own_windows():
    assert run("points.csv --window halves.gpkg --pattern name --model poisson") == 0
    table = pd.read_csv("out/patterns.csv", index_col="pattern")
    assert table["area"].tolist() == [800, 800]
    assert table.loc["west", "observed"] == (pd.read_csv("points.csv")["x"] < 20).sum()
    assert Path("out/intensity.png").exists()


def built(words):
    return build_model(_parser().parse_args(["fit", *words.split()]))[0]


def test_a_table_lists_the_patterns_and_gives_their_columns():
    Path("seas.csv").write_text("Sea,dose\n3,30\n1,10\n4,40\n2,20\n")
    with pytest.warns(lz.DataWarning, match="1 of 4 patterns have no points"):
        model = built("points.csv --window halves.gpkg --pattern sea --table seas.csv")
    plots = model.observation.plots
    assert {name: own.covariates["dose"][0] for name, own in plots.items()} == {
        "3": 30, "1": 10, "4": 40, "2": 20
    }  # fmt: skip
    Path("seas.csv").write_text("sea,dose\n3,30\n1,10\n")
    with pytest.raises(lz.InputError, match="in the pattern '2', which is none"):
        built("points.csv --window halves.gpkg --pattern sea --table seas.csv")
    assert "group" in built("pyramidal --model poisson --no-random-level").title
    assert (
        "1 shared factor "
        in built("lansing --model multitype_lgcp --types species --factors 1").title
    )


@pytest.mark.parametrize(
    "flags",
    [
        "--ahead 1",
        "--scenario poverty=1",
        "--excursion -1",
        "--r 3",
        "--population nobody",
        "--pattern name",
        "--table points.csv",
        "--covariate poor=halves.gpkg",
    ],
)
def test_what_cannot_be_written_is_refused_before_the_fit(flags, capsys):
    assert run(f"points.csv --regions halves.gpkg {flags}") == 2
    assert capsys.readouterr().err.startswith("lgcpzoo: error:")
    assert not Path("out").exists()
