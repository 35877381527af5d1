import io
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
import shapely

import lgcpzoo as lz
from lgcpzoo.cli import _parser, main
from lgcpzoo.cli._common import DATASETS, METHODS, MODELS
from lgcpzoo.cli._modelling import build_model
from lgcpzoo.engines import ENGINES
from lgcpzoo.engines.runtime.progress import Progress
from tests import zoo


def run(*arguments, report=False):
    return main(["fit", *map(str, arguments), "--no-cache", *["--no-report"] * (not report)])


def test_fit_prints_and_writes_and_does_not_overwrite(tmp_path, capsys):
    out = tmp_path / "new" / "bei"
    assert run("bei", "--cell", 25, "--pad", 250, "--out", out, report=True) == 0
    table = pd.read_csv(out / "summary.csv", index_col="parameter")
    assert list(table.index[:3]) == ["beta[Intercept]", "beta[elev]", "beta[grad]"]
    assert list(table.index[3:]) == ["range", "sigma", "range_broad", "sigma_broad", "nugget"]
    assert f"{table.loc['range', 'mean']:.4g}" in capsys.readouterr().out
    assert matplotlib.image.imread(out / "intensity.png").std() > 0.1

    assert f"<td>{table.loc['range', 'mean']:.4g}</td>" in (out / "report.html").read_text("utf-8")

    assert lz.load(out / "fit.nc").summary().to_numpy() == pytest.approx(table.to_numpy())

    before, again = (
        (out / "summary.csv").read_text(),
        ["cells", "--model", "poisson", "--method", "mle"],
    )
    assert run(*again, "--out", out) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (out / "summary.csv").read_text() == before
    assert run(*again, "--out", out, "--overwrite") == 0
    assert len(pd.read_csv(out / "summary.csv")) == 1
    assert not (out / "report.html").exists()


def test_a_report_that_fails_loses_no_other_result(tmp_path, monkeypatch, capsys):
    def failing(*_):
        raise RuntimeError("no\nink")

    monkeypatch.setattr("lgcpzoo.display.report.page.maps_section", failing)
    monkeypatch.setattr("lgcpzoo.display.report.checks._MIN_POINTS", 100)
    assert (
        run("cells", "--model", "poisson", "--method", "mle", "--out", tmp_path, report=True) == 1
    )
    printed, names = capsys.readouterr(), {path.name for path in tmp_path.iterdir()}
    assert "report.html could not be written (RuntimeError: no ink)" in printed.err
    assert "Wrote fit.nc, summary.csv" in printed.out
    wanted = {"fit.nc", "summary.csv", "intensity.nc", "intensity.png"}
    assert names - {"intensity.tif"} == wanted


@pytest.mark.parametrize(
    "flags",
    [
        ("--formula", "~ slope"),
        ("--formula", "~ (elev"),
        ("--method", "mle"),
        ("--types", "species"),
        ("--model", "thinned_lgcp"),
        ("--covariate", "elev"),
        ("--limit", "cells=100"),
        ("--limit", "cells=many"),
        ("--x", "east"),
        ("--crs", "none"),
        ("--outside", "drop"),
    ],
)
def test_bad_input_is_one_line(flags, capsys):
    assert run("bei", *flags) == 2
    error = capsys.readouterr().err
    assert error.startswith("lgcpzoo: error:")
    assert error.count("\n") == 1


def test_an_unconverged_fit_has_its_own_status(capsys):
    assert run("cells", "--model", "poisson", "--draws", 10) == 3
    assert "NOT CONVERGED" in capsys.readouterr().out


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points = zoo.points()
    table = points.marks[["kind", "size"]].assign(x=points.xy[:, 0], y=points.xy[:, 1])
    table.to_csv("points.csv", index=False)
    table[:5].to_csv("sources.csv", index=False)
    Path("area.wkt").write_text(zoo.WINDOW.geometry.wkt)
    Path("lines.wkt").write_text("LINESTRING (0 20, 40 20)")
    Path("soil.asc").write_text(
        "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 20\n1 5\n5 1\n"
    )
    return ["points.csv", "--window", "area.wkt"]


@pytest.mark.parametrize(
    ("flags", "title"),
    [
        ("poisson --covariate soil=soil.asc --levels soil=5:dry,1:wet", "beta[soil[T.wet]]"),
        ("thinned_lgcp --transects lines.wkt --half-width 20 --detection spline", "Spline"),
        ("level_set --classes ~x constant 0.001 --cell 10", "classes 0, 1, 2"),
        ("level_set --formula ~y", "beta_0[y]"),
        ("level_set --types kind", "beta_0_oak"),
        ("level_set --transects lines.wkt --half-width 20", "classes 0, 1"),
        ("sigmoidal --types kind --nu 1.5", "for =ash, oak, nu = 1.5"),
        ("multitype_lgcp --types kind", "Multitype"),
        ("influence --sources sources.csv --mark size --cell 5", "mark_range"),
        ("matern3 --probabilistic", "probabilistic"),
        ("softcore --noise --order size", "with noise"),
        ("sequential_hardcore", "hard core"),
        ("disturbed_ssi", "inhibition"),
    ],
)
def test_every_model_is_built_from_flags(files, flags, title):
    options = _parser().parse_args(["fit", *files, "--model", *flags.split()])
    assert title in repr(build_model(options)[0])


def test_reading_flags_reach_the_sources_or_are_refused(files, capsys):
    assert run(*files, "--layer", "trees") == 2
    assert "no layers" in capsys.readouterr().err
    for name in ("points.csv", "sources.csv"):
        pd.read_csv(name).rename(columns={"x": "e1", "y": "n1"}).to_csv(name, index=False)
    flags = ["--model", "influence", "--sources", "sources.csv", "--x", "e1", "--y", "n1"]
    assert "Influence" in build_model(_parser().parse_args(["fit", *files, *flags]))[0].title


@pytest.mark.filterwarnings("default::lgcpzoo.errors.DataWarning")
def test_a_model_that_no_file_holds_is_told_of_before_the_fit(files, capsys):
    flags = [*files, "--model", "poisson", "--method", "mle", "--formula", "~ I(x.T)", "--out", "o"]
    assert run(*flags, "--chains", 2) == 2
    assert "`compare` will not take" in capsys.readouterr().err
    assert run(*flags) == 0
    assert main(["check", "o/fit.nc", "--no-cache"]) == 2
    error = capsys.readouterr().err
    assert "opens without its model" in error
    assert "lz.load" not in error


def test_a_name_beyond_the_terminals_encoding_is_escaped(files, monkeypatch):
    monkeypatch.setattr("sys.stdout", terminal := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert run(*files, "--model", "poisson", "--method", "mle", "--covariate", "φ=soil.asc") == 0
    terminal.flush()
    assert rb"beta[\u03c6]" in terminal.buffer.getvalue()


def test_an_interrupted_command_resumes(files, monkeypatch, capsys):
    flags, save = (
        [*files, "--model", "matern3", "--warmup", 2, "--draws", 200, "--thin", 1],
        Progress.save,
    )

    def pressing(watch, state, **options):
        if state()["done"] > 6:
            signal.raise_signal(signal.SIGINT)
        save(watch, state, now=True)

    with monkeypatch.context() as patch:
        patch.setattr("lgcpzoo.engines.runtime.progress._PAUSES", 0)
        patch.setattr(
            Progress,
            "save",
            lambda watch, *a, **k: (save if watch.interrupted else pressing)(watch, *a, **k),
        )
        assert run(*flags, "--out", "out") == 130
    assert lz.load("out/interrupted.nc").idata.posterior.sizes["draw"] == 5
    assert run(*flags, "--out", "out") == run(*flags, "--out", "unbroken")
    assert sorted(path.name for path in Path("out").iterdir()) == ["fit.nc", "summary.csv"]
    assert Path("out/summary.csv").read_text() == Path("unbroken/summary.csv").read_text()


def test_check_and_compare_saved_fits(files, capsys):
    for name, formula in (("flat", "~ 1"), ("sloped", "~ x")):
        assert (
            run(
                *files, "--model", "poisson", "--method", "mle", "--formula", formula, "--out", name
            )
            == 0
        )
    fits = {name: lz.load(name) for name in ("flat/fit.nc", "sloped/fit.nc")}
    assert main(["compare", *fits, "--folds", "2", "--out", "both", "--no-cache"]) == 0
    table, expected = (
        pd.read_csv("both/comparison.csv", index_col=0),
        lz.compare(fits, seed=0, folds=2),
    )
    assert table["elpd_diff"].to_dict() == pytest.approx(expected["elpd_diff"].to_dict())

    check = ["check", "flat/fit.nc", "--simulations", "39", "--out", "flat", "--no-cache"]
    assert main(check) == 0
    envelope = lz.checks.posterior_predictive(
        fits["flat/fit.nc"], field="fresh", simulations=39, seed=0
    )
    assert f"p = {envelope.p_value:.3g}" in capsys.readouterr().out
    assert main(check) == 2
    assert main(["check", "points.csv", "--no-cache"]) == 2


@pytest.mark.parametrize(("command", "line"), [("models", "softcore "), ("datasets", "3604")])
def test_listings(command, line, capsys):
    assert main([command]) == 0
    assert line in capsys.readouterr().out


def test_the_commands_lists_are_the_packages():
    def public(module):
        return {name for name in module.__all__ if name.islower()}

    assert set(MODELS) == public(lz.models) - {"from_simulator"}
    assert set(DATASETS) == public(lz.datasets) - {"sweat_glands"}
    assert set(METHODS) == {*ENGINES, "augmented", "abc"}


def test_what_a_call_does_not_use_is_not_imported():
    # Each call needs more than the one before it, so one process serves them all.
    unused = {
        "from lgcpzoo.cli import _parser; _parser().format_help()": "numpy",
        "lz.stats.k_function(lz.datasets.bei().pattern)": "jax",
        "lz.fit(lz.models.poisson(lz.datasets.bei().pattern), method='laplace', seed=0)": (
            "blackjax optax matplotlib arviz scipy.signal"
        ),
    }
    script = "import sys, lgcpzoo as lz" + "".join(
        f"\n{call}\nprint(*sys.modules)" for call in unused
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    for (call, names), modules in zip(unused.items(), run.stdout.splitlines(), strict=True):
        assert set(modules.split()) & {"lgcpzoo", *names.split()} == {"lgcpzoo"}, call


# The package is forgotten between the two, and the libraries, which are slow to import, are kept.
OPEN_BOTH = """
import pickle, sys
print(str(pickle.load(open("model", "rb"))).split()[0])
for name in [name for name in sys.modules if name.startswith("lgcpzoo")]:
    del sys.modules[name]
import lgcpzoo
print(str(lgcpzoo.load(sys.argv[1]).model).split()[0])
"""


def test_a_file_and_a_pickle_open_in_a_process_that_has_imported_nothing(tmp_path):
    saved = Path(__file__).with_name("saved") / "format_2" / "level_set.nc"
    (tmp_path / "model").write_bytes(pickle.dumps(lz.load(saved).model))
    run = subprocess.run(
        [sys.executable, "-c", OPEN_BOTH, saved], capture_output=True, cwd=tmp_path
    )
    assert run.stdout.splitlines() == [b"Level-set"] * 2, run.stderr


def test_counts_in_polygons_are_fitted_mapped_and_checked(tmp_path, capsys):
    geopandas = pytest.importorskip("geopandas")
    x = 500_000 + 1000 * np.arange(4)
    squares = shapely.box(x, 5e6, x + 1000, 5e6 + 1000)
    table = {"cases": [2, 4, 30, 40], "people": [100, 200, 300, 400], "kind": list("aabb")}
    geopandas.GeoDataFrame(table, geometry=squares, crs=32632).to_file(tmp_path / "wards.gpkg")
    flags = "--model aggregated_lgcp --counts cases --population people --formula ~kind --draws 200"
    grid, out = ("--cell", 500, "--pad", 2000, "--method", "laplace"), tmp_path / "out"
    assert run(tmp_path / "wards.gpkg", *flags.split(), *grid, "--out", out) == 0
    risk = lz.read_raster(out / "relative_risk.nc", band="median")
    assert risk(500_500, 5_000_500) < 0.5 < 1 < risk(503_500, 5_000_500)
    assert main(["check", str(out / "fit.nc"), "--out", str(out), "--no-cache"]) == 0
    assert "0 of 4 rows lie outside" in capsys.readouterr().out
    assert pd.read_csv(out / "residuals.csv")["observed"].tolist() == table["cases"]


@pytest.mark.parametrize(
    ("flags", "title"),
    [
        ("humberside --model case_control", "62 cases and 141 controls"),
        ("longleaf --model marked_lgcp --mark dbh --family gamma --cell 20", "gamma mark dbh"),
        (
            "cells --model integrated --surveys SITES --response seen --bias ~x",
            "3 sites with presence",
        ),
    ],
)
def test_flags_build_the_models_with_rows(flags, title, tmp_path):
    (tmp_path / "sites.csv").write_text("x,y,seen\n0.1,0.2,0\n0.5,0.5,1\n0.5,0.5,0\n")
    words = [str(tmp_path / "sites.csv") if word == "SITES" else word for word in flags.split()]
    assert title in build_model(_parser().parse_args(["fit", *words]))[0].title


def test_dates_in_a_file_give_periods(tmp_path, capsys):
    xy, out = np.random.default_rng(0).uniform(0, 10, (30, 2)), tmp_path / "out"
    days = np.repeat(["01/02/2020", "03/04/2020"], [20, 10])
    pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "day": days}).to_csv(tmp_path / "points.csv")
    (tmp_path / "area.wkt").write_text(shapely.box(0, 0, 10, 10).wkt)
    flags = tmp_path / "points.csv", "--window", tmp_path / "area.wkt", "--time", "day"
    assert run(*flags) == 2
    assert "--time and --period" in capsys.readouterr().err
    flags += "--period", "month", "--model", "poisson", "--method", "mle", "--formula", "~ time"
    assert run(*flags) == 2
    assert "(--dates)" in capsys.readouterr().err
    assert (
        run(*flags, "--dates", "day-first", "--unit", "week", "--empty", "watched", "--out", out)
        == 0
    )
    assert "per unit area per week" in capsys.readouterr().out
    series = pd.read_csv(out / "series.csv", parse_dates=["time"])
    assert list(series["time"].dt.month) == [2, 3, 4]
    assert list(series["observed"]) == [20, 0, 10]
    assert lz.load(out / "fit.nc").forecast_count(1).mean() < series["mean"].iloc[-1]


@pytest.fixture
def districts(tmp_path, monkeypatch):
    """Three districts in degrees as a table with WKT, and the flags that read them."""
    monkeypatch.chdir(tmp_path)
    squares = [shapely.box(9 + k / 100, 45, 9.01 + k / 100, 45.01).wkt for k in range(3)]
    table = {"Code": ["01", "02", "10"], "PEOPLE": [100, 200, 300], "wkt": squares}
    pd.DataFrame(table).to_csv("districts.csv", index=False)
    flags = "--model aggregated_lgcp --data-crs EPSG:4326 --counts cases --population people"
    return ["fit", "districts.csv", *flags.split(), "--cell", "400", "--table", "counts.csv"]


def test_a_table_of_counts_is_joined_by_its_labels(districts):
    def observation(text, flags=""):
        Path("counts.csv").write_text(text)
        return build_model(_parser().parse_args([*districts, *flags.split()]))[0].observation

    assert list(observation("code;Cases\n10;3\n1;1\n2;2\n").observed) == [1, 2, 3]
    long = "ward,Year,cases\n10,2021,6\n01,2020,1\n02,2021,5\n10,2020,3\n01,2021,4\n02,2020,2\n"
    flags = "--id code ward --time year --period 1"
    assert list(np.ravel(observation(long, flags).observed)) == [1, 2, 3, 4, 5, 6]
    for text, given, message in (
        (long, "", "--id"),
        (long, "--id code ward", "several rows for 10.*--time"),
        (long + "11,2020,1\n", flags, "'11'"),
        (long.replace("02,2021,5\n", ""), flags, "'02'.*2021|2021.*'02'"),
    ):
        with pytest.raises(lz.InputError, match=message):
            observation(text, given)


def test_points_come_from_one_crs_and_maps_go_to_another(files):
    Path("area.wkt").write_text(f"SRID=32632;{shapely.box(5e5, 5e6, 501e3, 5001e3).wkt}")
    Path("points.csv").write_text("x,y\n9.002,45.155\n9.01,45.16\n")
    flags = [*files, "--model", "poisson", "--method", "mle", "--out", "out"]
    assert run(*flags) == run(*flags, "--data-crs", "4326", "--out-crs", "nowhere") == 2
    assert run(*flags, "--data-crs", "EPSG:4326", "--out-crs", "EPSG:4326") == 0
    intensity = lz.read_raster("out/intensity.tif", band="median")
    assert intensity(9.005, 45.158) == pytest.approx(2e-6, rel=0.2)
