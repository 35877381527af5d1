import datetime
import json

import h5py
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import shapely

import lgcpzoo as lz
from lgcpzoo.saving.storage import decode, encode, read_archive, write_archive
from tests.helpers import SQUARE


@pytest.fixture
def through_a_file(tmp_path):
    def copy(value):
        write_archive(tmp_path / "file", "test", encode(value), overwrite=True)
        return decode(read_archive(tmp_path / "file", "test"))

    return copy


def test_arrays_and_numbers_keep_every_bit(through_a_file):
    long = np.random.default_rng(0).normal(size=(30, 40))
    arrays = [
        long,
        long.T,
        long > 0,
        long.astype("f4"),
        long[:0],
        np.array(np.nan),
        long[0].astype("f4"),
    ]
    for old, new in zip(arrays, through_a_file(arrays), strict=True):
        np.testing.assert_array_equal(new, old, strict=True)
    value = {1: (2**100, 0.1, -np.inf), "kind": {"same": None}, "dtype": [True, "é"]}
    assert through_a_file(value) == value


def test_tables_keep_their_types(through_a_file):
    table = pd.DataFrame(
        {
            "level": pd.Categorical([3, None, 1], [3, 2, 1], ordered=True),
            "count": pd.array([1, None, 3], "Int64"),
            "zoned": pd.date_range("2020-03-28", periods=3, tz="Europe/Oslo"),
            "wait": pd.to_timedelta([1, None, 2], "h"),
            5: ["007", None, ""],
        },
        ["a", "b", "c"],
    )
    pd.testing.assert_frame_equal(through_a_file(table), table)


def test_dates_stay_dates_and_other_objects_are_warned_of(through_a_file):
    days = pd.Series([datetime.date(2020, 1, 2), None])
    pd.testing.assert_series_equal(through_a_file(days), days)
    times = pd.date_range("2020-01-01", periods=2)
    with pytest.warns(lz.DataWarning, match="'month' only as text.*Period"):
        assert through_a_file(pd.Series(times.to_period("M"), name="month"))[0] == "2020-01"
    zoned = pd.Series(times.tz_localize(datetime.timezone(datetime.timedelta(hours=1), "CET1")))
    with pytest.warns(lz.DataWarning, match="in UTC"):
        assert (through_a_file(zoned) == zoned).all()


def test_the_manifest_is_strict_json(through_a_file, tmp_path):
    value = [np.nan, -np.inf, np.array([np.inf, np.nan, 1], "f4")]
    np.testing.assert_equal(through_a_file(value), value)
    with h5py.File(tmp_path / "file") as file:
        json.loads(file["lgcpzoo/manifest"][...].tobytes(), parse_constant=pytest.fail)


def test_an_earlier_format_is_migrated_step_by_step(tmp_path, monkeypatch):
    monkeypatch.setattr("lgcpzoo.saving.storage.archive.FORMAT", 1)
    write_archive(tmp_path / "file", "test", [])
    monkeypatch.setattr("lgcpzoo.saving.storage.archive.FORMAT", 3)
    steps = {1: lambda tree: [*tree, "to 2"], 2: lambda tree: [*tree, "to 3"]}
    assert read_archive(tmp_path / "file", "test", steps) == ["to 2", "to 3"]


def test_priors_keep_their_densities(through_a_file, float64):
    priors = [
        *(kind(0.5, 2.0) for kind in (dist.Cauchy, dist.Gumbel, dist.Laplace, dist.LogNormal)),
        *(
            kind(0.5, 2.0)
            for kind in (dist.Logistic, dist.SoftLaplace, dist.InverseGamma, dist.Beta)
        ),
        *(kind(0.5, 2.0) for kind in (dist.Kumaraswamy, dist.BetaProportion, dist.LogUniform)),
        *(kind(0.5, 2.0) for kind in (dist.Uniform, dist.Pareto, dist.Weibull)),
        *(kind(3.0) for kind in (dist.HalfCauchy, dist.HalfNormal, dist.Exponential, dist.Chi2)),
        dist.TruncatedNormal(1, 2, low=0, high=3),
        dist.TruncatedCauchy(1, 2, high=3),
        dist.FoldedDistribution(dist.StudentT(3, 1, 2)),
        lz.priors.PCSigma(0.3, 0.01),
        dist.Normal(1, 2).expand([2]).to_event(1),
        dist.Dirichlet(np.array([2.0, 3.0])),
        dist.MultivariateNormal(np.zeros(2), precision_matrix=np.array([[2, 0.5], [0.5, 1]])),
    ]
    for old, new in zip(priors, through_a_file(priors), strict=True):
        at = np.array([0.6, 0.4]) if old.event_shape else 0.6
        assert type(new) is type(old)
        np.testing.assert_allclose(new.log_prob(at), old.log_prob(at), rtol=1e-12)


def test_surveys_and_shared_domains(through_a_file):
    grid, pattern = lz.Grid(SQUARE, 20), lz.PointPattern([(12, 12)], SQUARE)
    surveys = [
        lz.Survey.points([(10, 10)], (1, 8), covariates={"observer": ["a"]}),
        lz.Survey.plots([shapely.box(0, 0, 30, 20)], visits=3),
        lz.Survey.effort(lz.Raster([[1, 0], [0.5, 2]], [25, 75], [25, 75])),
    ]
    observations = [lz.Observation(pattern, grid, survey=one, step=20) for one in surveys]
    copies = through_a_file(observations)
    assert copies[0].domain is copies[2].domain
    for old, new in zip(observations, copies, strict=True):
        np.testing.assert_array_equal(new.weights, old.weights)
