import json
import pickle
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import lgcpzoo as lz
from lgcpzoo.storage import read_archive, write_archive
from tests import zoo

SAVED = Path(__file__).parents[1] / "saved" / "format_1"


@pytest.fixture(scope="module")
def fit():
    return zoo.fitted("lgcp")


def test_every_model_has_a_saved_file():
    names = {name for name in lz.models.__all__ if name.islower()} - {"from_simulator"}
    assert {path.stem for path in SAVED.glob("*.nc")} == names


@pytest.mark.parametrize("name", zoo.ZOO)
def test_files_of_format_1_give_what_their_fits_gave(name):
    loaded, expected = (
        lz.load(SAVED / f"{name}.nc"),
        json.loads((SAVED / f"{name}.json").read_text()),
    )
    for key, values in zoo.results(loaded).items():
        np.testing.assert_allclose(values, expected[key], rtol=1e-8, err_msg=key)


def test_a_loaded_fit_is_as_the_original(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    lz.load(tmp_path / "fit.nc").save(tmp_path / "fit.nc")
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
    fit.save(tmp_path / "fit.nc")
    opened = az.from_netcdf(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        az.summary(opened, kind="stats"), az.summary(fit.idata, kind="stats")
    )
    np.testing.assert_array_equal(
        opened.log_likelihood["points"], fit.idata.log_likelihood["points"]
    )


def test_a_function_as_a_covariate_is_kept_at_the_nodes(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(lz.InputError, match=r"'wave' was a function.*lz.load\(path, model\)"):
        lz.load(tmp_path / "fit.nc").predict([3, 4])
    again = lz.load(tmp_path / "fit.nc", zoo.ZOO["lgcp"][0]())
    assert again.predict([3, 4]).equals(fit.predict([3, 4]))


def own(obs, slope=0.01):
    lz.observe("trees", obs, numpyro.sample("log/level", dist.Normal(-3, 1)) + slope * obs.x)


def test_a_model_of_your_own_is_passed_again(tmp_path):
    fit, path = (
        lz.fit(own, lz.Observation(zoo.points(), step=10), method="mle", seed=0),
        tmp_path / "a",
    )
    fit.save(path)
    alone = lz.load(path)
    assert alone.summary().equals(fit.summary())
    np.testing.assert_array_equal(alone.idata.sample_stats["expected_count"][0], fit.count())
    for call in (alone.intensity, lambda: alone.simulate(seed=0), lambda: alone.save(path)):
        with pytest.raises(lz.InputError, match=r"function of your own.*lz.load\(path, model\)"):
            call()
    assert lz.load(path, own).intensity().equals(fit.intensity())
    with pytest.raises(lz.InputError, match="other results"):
        lz.load(path, lambda obs: own(obs, 0.011))
    with pytest.raises(lz.InputError, match="other results"):
        lz.load(path, own, lz.Observation(zoo.points(seed=1), step=10))
    with pytest.raises(lz.InputError, match="other variables"):
        lz.load(path, lz.models.poisson(zoo.points()))


def test_a_prior_that_no_file_can_hold_loses_no_draw(tmp_path):
    prior = dist.TransformedDistribution(dist.Normal(), dist.transforms.AffineTransform(-3, 1))
    model = lz.models.poisson(zoo.points(), priors={"beta[Intercept]": prior}, step=10)
    fit = lz.fit(model, method="mle", seed=0)
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(lz.InputError, match="TransformedDistribution"):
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
    with pytest.raises(lz.InputError, match="not known to be harmless"):
        lz.load("edited.nc").intensity()
    assert [path.name for path in tmp_path.iterdir()] == ["edited.nc"]


def test_a_damaged_or_newer_file_is_refused(tmp_path):
    whole, path = (SAVED / "lgcp.nc").read_bytes(), tmp_path / "fit.nc"
    for size in (0, 7, 1000, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(lz.InputError, match="fit.nc is cut short or damaged"):
            lz.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        place = file["lgcpzoo/array_0"].id.get_chunk_info(0).byte_offset + 20
        file.attrs["lgcpzoo_format"] = 2
    with pytest.raises(lz.InputError, match="format 2.*Upgrade"):
        lz.load(path)
    path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
    with pytest.raises(lz.InputError, match="damaged"):
        lz.load(path)
    az.from_netcdf(SAVED / "lgcp.nc").posterior.to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(lz.InputError, match="not a fit"):
        lz.load(tmp_path / "other.nc")


def test_only_a_saved_fit_is_replaced_unasked(fit, tmp_path):
    (path := tmp_path / "points.csv").write_text("x,y")
    with pytest.raises(lz.InputError, match="overwrite=True"):
        fit.save(path)
    assert path.read_text() == "x,y"
    fit.save(path, overwrite=True)
    assert lz.load(path).method == "laplace"


# Past a limit on a file's size, the system fails the write as on a full disk, or kills the process.
_CRAMPED = """
import resource, signal, sys
import lgcpzoo as lz
fit = lz.load(sys.argv[1])
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
try:
    fit.save(sys.argv[2])
except OSError:
    print("refused", flush=True)
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
fit.save(sys.argv[2])
"""


def test_a_save_that_fails_or_is_killed_leaves_the_earlier_file(tmp_path):
    path = shutil.copy(SAVED / "lgcp.nc", tmp_path / "fit.nc")
    command = [sys.executable, "-c", _CRAMPED, SAVED / "matern3.nc", path]
    run = subprocess.run(command, capture_output=True, text=True)
    assert (run.stdout, run.returncode) == ("refused\n", -signal.SIGXFSZ)
    assert path.read_bytes() == (SAVED / "lgcp.nc").read_bytes()
