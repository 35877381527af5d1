import json
import pickle
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import arviz as az
import h5py
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import lgcpzoo as lz
from lgcpzoo.blocks.formulas.design import Design
from lgcpzoo.blocks.priors.words import in_standard_form
from lgcpzoo.models.base.model import recipe_of
from lgcpzoo.results.results import posterior_of
from lgcpzoo.saving.rebuilding import model_sections, rebuild_failure, saved_arguments
from lgcpzoo.saving.storage import read_archive, write_archive
from lgcpzoo.saving.storage.archive import FORMAT
from tests import zoo, zoo_defaults
from tests.saving.schema import assert_follows_the_schema

SAVED = Path(__file__).parents[1] / "saved" / "format_1"


@pytest.fixture(scope="module")
def fit():
    return zoo.fitted("lgcp")


def test_every_model_has_a_saved_file():
    names = {name for name in lz.models.__all__ if name.islower()} - {"from_simulator"}
    saved = SAVED.with_name(f"format_{FORMAT}").glob("*.nc")
    assert {path.stem for path in saved} == names | set(zoo.TIMED | zoo.FURTHER)
    assert len(list(SAVED.glob("*.nc"))) == 11  # the models of version 0.1


def assert_gives_saved_results(loaded, path):
    found, expected = zoo.results(loaded), json.loads(path.with_suffix(".json").read_text())
    priors = (
        {name: in_standard_form(text) for name, text in results["priors"].items()}
        for results in (found, expected)
    )
    assert next(priors) == next(priors), "See lgcpzoo/saving/migrations.py."
    del found["priors"]
    for key, values in found.items():
        np.testing.assert_allclose(values, expected[key], rtol=1e-8, err_msg=key)


@pytest.mark.parametrize(
    "name",
    [f"{path.parent.name}/{path.stem}" for path in sorted(SAVED.parent.glob("format_?/*.nc"))]
    + [f"format_1_defaults/{name}" for name in zoo_defaults.ZOO],
)
def test_saved_files_give_what_their_fits_gave(name):
    path = SAVED.parent / f"{name}.nc"
    assert_gives_saved_results(lz.load(path), path)


@pytest.mark.parametrize(
    "name",
    [
        "format_1/lgcp",
        "format_1_defaults/lgcp",
        "format_1_defaults/thinned_lgcp",
        "format_1_defaults/influence",
        "format_1_defaults/sigmoidal",
        "format_1_defaults/multitype_lgcp",
    ],
)
def test_the_program_that_made_a_file_of_format_1_can_pass_its_model_again(name, tmp_path):
    path = SAVED.parent / f"{name}.nc"
    loaded = lz.load(path, (zoo_defaults if "defaults" in name else zoo).ZOO[path.stem][0]())
    zoo.save(loaded, tmp_path / "again.nc")
    assert_follows_the_schema(tmp_path / "again.nc")
    assert_gives_saved_results(lz.load(tmp_path / "again.nc"), path)


def test_so_can_one_with_a_function_of_its_own():
    path = SAVED.with_name("format_1_defaults") / "own.nc"
    expected = json.loads(path.with_suffix(".json").read_text())
    grid = lz.Grid(zoo.WINDOW, interpolation="constant")
    former = lz.Observation(
        zoo_defaults.seen(),
        grid,
        survey=zoo_defaults.SURVEY,
        panels=(0, 0.1, 0.25, 0.4, 0.6, 0.8, 1),
    )
    for args in ([], [zoo_defaults.own_observation()]):
        for key, values in zoo_defaults.own_results(lz.load(path, zoo_defaults.own, *args)).items():
            np.testing.assert_allclose(values, expected[key], rtol=1e-8, err_msg=key)
    assert posterior_of(lz.load(path, zoo_defaults.own, former)).args[0] is former


def test_the_changelogs_former_defaults_are_those_of_format_1():
    pattern, page = zoo_defaults.clustered(), Path(__file__).parents[2] / "CHANGELOG.md"
    row = re.search(r"\| A default domain \| `(.*)` and `(.*)`", page.read_text(encoding="utf-8"))
    options = eval(f"dict({row[1]}, {row[2]})", {"lz": lz, "window": pattern.window})
    model = lz.models.lgcp(pattern, "~ soil", zoo.covariates(), **options, **zoo.PAPERS)
    assert lz.load(SAVED.with_name("format_1_defaults") / "lgcp.nc", model).model is model


@pytest.mark.parametrize(
    "name", ["thinned_lgcp", "level_set", "sigmoidal", "influence", "disturbed_ssi"]
)
def test_no_later_default_prior_touches_a_file_of_format_2(name, monkeypatch):
    for target, value in {
        "models.common.field.PCSigma": lambda *_: lz.priors.PCSigma(1, 0.01),
        "models.common.field.PCRange": lambda *_: lz.priors.PCRange(1, 0.01),
        "models.common.parts.PRIOR_SD": 7.0,
        "models.sources.model.common.PRIOR_SD": 7.0,
        "models.multitype.sigmoidal._BETA_SD": 7.0,
        "models.multitype.sigmoidal._BOUND_SHAPE": 3.0,
        "models.simulated.disturbed_ssi.dist": SimpleNamespace(
            Uniform=dist.Uniform, Gamma=lambda *_: dist.Gamma(2, 2)
        ),
        "models.multitype.coregional._SIGMA": 7.0,
        "blocks.detection._PRIOR_SD": 7.0,
    }.items():
        monkeypatch.setattr(f"lgcpzoo.{target}", value)
    path = SAVED.with_name("format_2") / f"{name}.nc"
    loaded = lz.load(path)
    assert loaded.model.priors != zoo.ZOO[name][0]().priors
    assert loaded.model.priors == json.loads(path.with_suffix(".json").read_text())["priors"]


def test_a_loaded_fit_is_as_the_original(fit, tmp_path):
    zoo.save(fit, tmp_path / "fit.nc")
    assert_follows_the_schema(tmp_path / "fit.nc")
    lz.load(tmp_path / "fit.nc").save(tmp_path / "fit.nc", overwrite=True)
    for copy in (
        lz.load(tmp_path / "fit.nc"),
        pickle.loads(pickle.dumps(lz.load(tmp_path / "fit.nc"))),
    ):
        assert (repr(copy), copy.converged, copy.seed) == (repr(fit), fit.converged, fit.seed)
        np.testing.assert_equal(zoo.results(copy), zoo.results(fit))
        np.testing.assert_equal(copy.diagnostics, fit.diagnostics)
        pd.testing.assert_frame_equal(copy.model.observation.pattern.marks, zoo.points().marks)
        assert copy.model.observation.window.crs == "EPSG:32632"
    table = lz.compare({"original": fit, "loaded": copy}, seed=0, folds=2)
    assert table["elpd_diff"].abs().max() == 0
    assert copy.versions["jax"] == fit.versions["jax"]


def test_arviz_opens_the_file(fit, tmp_path):
    zoo.save(fit, tmp_path / "fit.nc")
    opened = az.from_netcdf(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        az.summary(opened, kind="stats"), az.summary(fit.idata, kind="stats")
    )
    np.testing.assert_array_equal(
        opened.log_likelihood["points"], fit.idata.log_likelihood["points"]
    )


def test_a_function_as_a_covariate_is_kept_at_the_nodes(fit, tmp_path):
    with pytest.warns(lz.DataWarning, match="functions wave only as values"):
        fit.save(tmp_path / "fit.nc")
    with pytest.raises(lz.InputError, match=r"'wave' was a function.*lz.load\(path, model\)"):
        lz.load(tmp_path / "fit.nc").predict([3, 4])
    again = lz.load(tmp_path / "fit.nc", zoo.ZOO["lgcp"][0]())
    assert again.predict([3, 4]).equals(fit.predict([3, 4]))


def own(obs, slope=0.01, sd=1):
    lz.observe("trees", obs, numpyro.sample("log/level", dist.Normal(-3, sd)) + slope * obs.x)


def test_a_model_of_your_own_is_passed_again(tmp_path):
    fit, path = (
        lz.fit(own, lz.Observation(zoo.points(), step=10), method="mle", seed=0),
        tmp_path / "a",
    )
    with pytest.warns(lz.DataWarning, match="will open with only.*function of your own"):
        fit.save(path)
    with pytest.warns(lz.DataWarning, match="opened with only.*function of your own"):
        alone = lz.load(path)
    assert alone.summary().equals(fit.summary())
    np.testing.assert_array_equal(alone.idata.sample_stats["expected_count"][0], fit.count())
    for call in (
        lambda: alone.intensity(),
        lambda: alone.simulate(seed=0),
        lambda: alone.save(path),
    ):
        with pytest.raises(lz.InputError, match=r"function of your own.*lz.load\(path, model\)"):
            call()
    assert lz.load(path, own).intensity().equals(fit.intensity())
    with pytest.raises(lz.InputError, match="other results"):
        lz.load(path, lambda obs: own(obs, 0.011))
    with pytest.raises(lz.InputError, match="other results"):
        lz.load(path, own, lz.Observation(zoo.points(seed=1), step=10))
    with pytest.raises(lz.InputError, match="log prior"):
        lz.load(path, lambda obs: own(obs, sd=2))
    with pytest.raises(lz.InputError, match="other variables"):
        lz.load(path, lz.models.poisson(zoo.points()))


@pytest.mark.filterwarnings("ignore:The points cluster")
def test_a_prior_that_no_file_can_hold_loses_no_draw(tmp_path):
    prior = dist.TransformedDistribution(dist.Normal(), dist.transforms.AffineTransform(-3, 1))
    model = lz.models.poisson(zoo.points(), priors={"beta[Intercept]": prior}, step=10)
    fit = lz.fit(model, method="mle", seed=0)
    with pytest.warns(lz.DataWarning, match="TransformedDistribution"):
        fit.save(tmp_path / "fit.nc")
    with (
        pytest.warns(lz.DataWarning),
        pytest.raises(lz.InputError, match="TransformedDistribution"),
    ):
        lz.load(tmp_path / "fit.nc").count()
    np.testing.assert_array_equal(lz.load(tmp_path / "fit.nc", model).count(), fit.count())


@pytest.mark.parametrize(
    "term",
    [
        "I(__import__('os').mkdir('ran') or x)",
        "{open('ran', 'w').write('') + x}",
        "I(x + (np.save('ran', x) is None))",
        "I([x for _ in [open('ran', 'w')]][0])",
        "I(x.tofile('ran') or x)",
        "I(x + (`open`('ran', 'w') is None))",
    ],
)
def test_a_formula_in_a_file_runs_no_code(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tree = read_archive(SAVED / "poisson.nc", "fit")
    arguments = tree["arguments"]["value"]["parts"]
    arguments["values"][arguments["keys"].index("formula")] = f"~ {term}"
    write_archive("edited.nc", "fit", tree)
    with pytest.warns(lz.DataWarning, match="not known to be harmless"):
        assert lz.load("edited.nc").model is None
    assert [path.name for path in tmp_path.iterdir()] == ["edited.nc"]


def test_the_saved_arguments_of_your_own_function_are_distrusted(tmp_path):
    def sloped(obs, formula):
        column = Design(formula, obs).matrix[:, 1]
        lz.observe("trees", obs, numpyro.sample("level", dist.Normal()) + column / 100)

    args = lz.Observation(zoo.points(), step=10), "~ I(x.T)"
    with pytest.warns(lz.DataWarning):
        lz.fit(sloped, *args, method="mle", seed=0).save(tmp_path / "fit.nc")
    with pytest.raises(lz.InputError, match="not known to be harmless"):
        lz.load(tmp_path / "fit.nc", sloped)
    assert lz.load(tmp_path / "fit.nc", sloped, *args).model is sloped


def _like(name, **changes):
    recipe = recipe_of(zoo.ZOO[name][0]())
    return getattr(lz.models, recipe.builder)(**recipe.arguments | changes)


@pytest.mark.parametrize(
    ("name", "model", "difference"),
    [
        ("lgcp", lambda: _like("lgcp", nu=2), "setting 'nu' was 1 .* is 2"),
        ("lgcp", lambda: _like("lgcp", priors=None), "prior 'range'"),
        ("matern3", lambda: _like("matern3", priors=None), "prior 'intensity'"),
        ("softcore", lambda: _like("softcore", pattern=zoo._regular()[::-1]), "pattern"),
        ("softcore", lambda: zoo.ZOO["poisson"][0](), "was softcore .* is poisson"),
        ("disturbed_ssi", lambda: own, "was disturbed_ssi"),
    ],
)
def test_another_model_is_refused(name, model, difference):
    with pytest.raises(lz.InputError, match=difference):
        lz.load(SAVED / f"{name}.nc", model())


def test_a_changed_default_prior_is_noticed(monkeypatch):
    monkeypatch.setattr(
        "lgcpzoo.models.common.field.PCSigma", lambda *_: lz.priors.PCSigma(1, 0.01)
    )
    with pytest.warns(lz.DataWarning, match="prior 'sigma'"):
        assert lz.load(SAVED / "thinned_lgcp.nc").model is None


def test_a_file_has_what_the_defaults_came_to():
    levels = pd.Index(["oak", "=ash"])
    for given in (levels, np.array(levels, dtype=str)):
        model = lz.models.multitype_lgcp(zoo.points(), types="kind", levels=given, factors="all")
        saved = saved_arguments(model_sections(model, ()))
        assert saved["levels"] == ["oak", "=ash"]
    assert saved["domain"].shape == model.observation.domain.shape
    assert (saved["step"], saved["integration"]) == (zoo.WINDOW.size / 64, "pixels")
    for one in (
        model,
        lz.models.influence(zoo.points(), zoo.points(4, 1)),
        lz.models.softcore(zoo._regular()),
    ):
        assert not rebuild_failure(model_sections(one, ()))


def test_a_raster_cannot_change_under_a_model():
    raster = zoo.covariates()["soil"]
    with pytest.raises(ValueError, match="read-only"):
        raster.values -= 1


def test_a_warm_start_is_for_its_own_release_and_is_never_needed(tmp_path, monkeypatch):
    tree = read_archive(SAVED / "poisson.nc", "fit")
    del tree["warm"]
    write_archive(tmp_path / "cold.nc", "fit", tree)
    release = lz.load(tmp_path / "cold.nc").versions["lgcpzoo"]
    for running in (release, f"{release}.1"):
        monkeypatch.setattr("lgcpzoo.saving.files.version", lambda _, own=running: own)
        assert (posterior_of(lz.load(SAVED / "poisson.nc")).report.warm is None) == (
            running != release
        )


def test_a_fit_above_the_limits_says_to_lift_them():
    with lz.set_limits(cells=10), pytest.warns(lz.DataWarning, match="Lift the limit with lz.set"):
        assert "Pass the model" not in posterior_of(lz.load(SAVED / "lgcp.nc")).lacks_model[1]


def test_a_damaged_or_newer_file_is_refused(tmp_path):
    whole, path = (SAVED / "lgcp.nc").read_bytes(), tmp_path / "fit.nc"
    for size in (0, 7, 1000, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(lz.InputError, match="fit.nc is cut short or damaged"):
            lz.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        place = file["lgcpzoo/array_0"].id.get_chunk_info(0).byte_offset + 20
        file.attrs["lgcpzoo_format"] = FORMAT + 1
    with pytest.raises(lz.InputError, match=f"format {FORMAT + 1}.*Upgrade"):
        lz.load(path)
    path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
    with pytest.raises(lz.InputError, match="damaged"):
        lz.load(path)
    az.from_netcdf(SAVED / "lgcp.nc").posterior.to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(lz.InputError, match="not a fit"):
        lz.load(tmp_path / "other.nc")


def test_no_file_is_replaced_unasked(tmp_path):
    fit, path = lz.load(SAVED / "matern3.nc"), shutil.copy(SAVED / "lgcp.nc", tmp_path / "fit.nc")
    with pytest.raises(lz.InputError, match="overwrite=True"):
        fit.save(path)
    assert path.read_bytes() == (SAVED / "lgcp.nc").read_bytes()
    fit.save(path, overwrite=True)
    assert lz.load(path).method == "augmented"


# Past a limit on a file's size, the system fails the write as on a full disk, or kills the process.
_CRAMPED = """
import resource, signal, sys
import lgcpzoo as lz
fit = lz.load(sys.argv[1])
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
try:
    fit.save(sys.argv[2], overwrite=True)
except OSError:
    print("refused", flush=True)
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
fit.save(sys.argv[2], overwrite=True)
"""


def test_a_save_that_fails_or_is_killed_leaves_the_earlier_file(tmp_path):
    path = shutil.copy(SAVED / "lgcp.nc", tmp_path / "fit.nc")
    command = [sys.executable, "-c", _CRAMPED, SAVED / "matern3.nc", path]
    run = subprocess.run(command, capture_output=True, text=True)
    assert (run.stdout, run.returncode) == ("refused\n", -signal.SIGXFSZ)
    assert path.read_bytes() == (SAVED / "lgcp.nc").read_bytes()
