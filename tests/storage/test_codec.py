import datetime

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import shapely

import lgcpzoo as lz
from lgcpzoo.sites.formula import used_covariates
from lgcpzoo.sites.safe_formulas import distrusting
from lgcpzoo.storage import decode, encode, read_archive, write_archive
from tests.helpers import SQUARE


@pytest.fixture
def through_a_file(tmp_path):
    def copy(value):
        write_archive(tmp_path / "file", "test", encode(value))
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
    assert through_a_file(pd.Series([datetime.date(2020, 1, 2)])).tolist() == ["2020-01-02"]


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


@pytest.mark.parametrize(
    "formula",
    [
        "~ a * b + I(a**2) + {a > 3} + np.maximum(a - 1, 0) + log(`dist to road` + 0.01)",
        "~ bs(a, df=4) + poly(b, 2) + cr(a, df=3, constraints='center') + offset(log(b))",
        "~ C(a, contr.treatment('wet bog')) + C(a, levels=['x', 'y']) + sin(2 * np.pi * x / 10**3)",
        "~ I(((x - 5)**2 + y**2)**0.5) + I(a == 'wet') + I(x**-1)",
    ],
)
def test_ordinary_formulas_may_come_from_a_file(formula):
    with distrusting():
        assert used_covariates(formula, {"a": 0, "b": 0})


@pytest.mark.parametrize(
    "term",
    ["I(9**9**9**9)", "I('a' * 9)", "I(a.T)", "scale(a, 'x\"]')", "I((lambda: a)())", "I(*a)"],
)
def test_other_formulas_may_not(term):
    with distrusting(), pytest.raises(lz.InputError, match="harmless"):
        used_covariates(f"~ {term}", {"a": 0})
