import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import lgcpzoo as lz
from lgcpzoo.checks._calibration import UniformEcdf
from lgcpzoo.engines.base import Engine
from lgcpzoo.engines.draws.variables import Draws, Report
from lgcpzoo.models.base.family import Family
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.common.parts import no_likelihood
from tests.calibration_cases import corner_count, lgcp


def normal_means(rng, *, prior_mean=0.0, spread=1.0, memory=0.0, trouble=0.0):
    """Two normal means, with an engine that draws from the closed form, or errs as it is told."""
    truth = rng.normal(size=2)
    centre, luck = (truth + rng.normal(size=2) + prior_mean) / 2, rng.random()

    def sample(rng, draws):
        if luck < trouble:
            raise lz.FitError("No luck.")
        noise = signal.lfilter([1], [1, -memory], rng.normal(size=(200 + draws, 2)), axis=0)[200:]
        variables = {
            "mean": centre + spread * np.sqrt((1 - memory**2) / 2) * noise,
            "fixed": np.ones(draws),
        }
        report = Report({}, problems=["Too short."] * (luck < 2 * trouble))
        return Draws((1, draws), variables, {}, {"mean": {"axis": ["x", "y"]}}), report

    @dataclass(frozen=True, kw_only=True)
    class Closed(Engine):
        traces = False
        draws: int = 200

        def run(self, model, context):
            return sample(context.rng, self.draws)

    class Normal(Family):
        methods, engines = ("closed",), {"closed": Closed}

    return Model({}, no_likelihood, None, "Normal means", {}, {}, Normal()), {"mean": truth}


def with_truth(truth):
    return lambda rng: (normal_means(rng)[0], truth)


def calibrate(case=normal_means, **options):
    return lz.checks.calibrate(case, **{"seed": 0} | options)


def test_a_right_model_passes():
    result = calibrate(replicates=200)
    table = result.table()
    assert list(table.index) == ["mean[x]", "mean[y]"]
    assert table["in_band"].all()
    np.testing.assert_allclose(table["coverage_50"], 0.5, atol=0.1)
    np.testing.assert_allclose(table["coverage_90"], 0.9, atol=0.06)
    assert "200 by closed): 0 did not converge, 0 failed" in repr(result)


@pytest.mark.parametrize("fault", [{"prior_mean": 1.5}, {"spread": 0.4}, {"spread": 3}], ids=str)
def test_a_wrong_posterior_fails(fault):
    result = calibrate(partial(normal_means, **fault))
    assert not result.table()["in_band"].any()
    figure = result.plot()
    assert [ax.get_title() for ax in figure.axes] == ["mean[x]", "mean[y]"]
    assert all(len(ax.lines[1].get_xdata()) for ax in figure.axes)
    plt.close(figure)


def test_correlated_draws_are_thinned():
    table = calibrate(partial(normal_means, memory=0.9), draws=400).table()
    assert table["in_band"].all()
    np.testing.assert_allclose(table["draws"], 400 * 0.1 / 1.9, rtol=0.4)


def test_ties_are_broken_at_random():
    assert calibrate(with_truth({"fixed": 1})).table().loc["fixed", "in_band"]


def test_the_truth_may_name_rows_and_derived_quantities():
    def double(fit):
        return 2 * fit.idata.posterior["mean"].values[0, :, 1]

    case = with_truth({"mean[y]": 0.3, "double": 0.6})
    shares = calibrate(case, replicates=5, derived={"double": double}).quantiles
    np.testing.assert_allclose(shares["mean[y]"], shares["double"], atol=1 / 200)


def test_troubled_fits_are_counted():
    result = calibrate(partial(normal_means, trouble=0.25), replicates=30)
    messages = result.fits["message"]
    assert result.failed == (messages == "No luck.").sum() > 0
    assert result.unconverged == (messages == "Too short.").sum() > 0
    assert result.ranks.isna().any(axis=1).equals(messages == "No luck.")
    assert result.table().notna().all(axis=None)
    with pytest.raises(lz.FitError, match="All 3 fits failed.*No luck"):
        calibrate(partial(normal_means, trouble=1), replicates=3)


class PicklingPool(ThreadPoolExecutor):
    def submit(self, *task):
        future = super().submit(*pickle.loads(pickle.dumps(task)))
        future.result = lambda *_, result=future.result: pickle.loads(pickle.dumps(result()))
        return future


@pytest.mark.validate
def test_the_executor_changes_nothing():
    options = {"replicates": 3, "derived": {"total": lz.Fit.count, "corner": corner_count}}
    with PicklingPool(2) as pool:
        pooled = calibrate(lgcp, executor=pool, **options)
    plain = calibrate(lgcp, **options)
    pd.testing.assert_frame_equal(pooled.ranks, plain.ranks, check_exact=True)
    assert not calibrate(lgcp, seed=1, **options).ranks.equals(plain.ranks)


@pytest.mark.parametrize(("size", "probability"), [(30, 0.9), (100, 0.99), (250, 0.95)])
def test_the_band_has_its_probability(size, probability):
    law, values = UniformEcdf(size), np.random.default_rng(0).random((20_000, size))
    (lower, upper), counts = law.band(probability), np.array([law.counts(row) for row in values])
    inside = ((lower <= counts) & (counts <= upper)).all(axis=1)
    error = np.sqrt(probability * (1 - probability) / len(values))
    # Counts are whole numbers, so the band is a little wide.
    assert -3 * error < inside.mean() - probability < 3 * error + 0.1 * (1 - probability)
    for rows, verdict in ((values[inside], True), (values[~inside], False)):
        assert all((law.p_value(row) > 1 - probability) == verdict for row in rows[:100])


def test_the_p_value_of_two_values_is_binomial():
    assert UniformEcdf(2).p_value(np.array([0.1, 0.2])) == pytest.approx(0.5)
    assert UniformEcdf(2).p_value(np.array([0.1, 0.7])) == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"case": 3}, "case must be a function"),
        ({"case": lambda rng: normal_means(rng)[0]}, "must return a model and"),
        ({"case": with_truth({})}, "truth is empty"),
        ({"case": with_truth({"men": 0})}, "names 'men', but the fit has only mean"),
        ({"case": with_truth({"mean": 0})}, r"shape \(2,\)"),
        ({"case": with_truth({"fixed": np.nan})}, "finite numbers"),
        ({"case": with_truth({"fixed": "one"})}, "finite numbers"),
        ({"case": lambda rng: with_truth({f"mean[{rng.choice(['x', 'y'])}]": 0})(rng)}, "same"),
        ({"replicates": 1}, "replicates must be"),
        ({"seed": -1}, "seed must be"),
        ({"executor": 2}, "executor must be"),
        ({"derived": [len]}, "derived must be"),
        ({"derived": {"total": 1}}, "function of a fit"),
        ({"derived": {"total": lambda fit: 1}}, "vector of draws"),
        ({"derived": {"total": lambda fit: np.ones(9)}}, "no true value"),
        ({"chain": 2}, "cannot take chain"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(lz.InputError, match=message):
        calibrate(**{"replicates": 10} | options)


@pytest.mark.parametrize("probability", [0.01, 1, 99, "high"])
def test_a_bad_probability(probability):
    with pytest.raises(lz.InputError, match="probability must be"):
        calibrate(replicates=2).table(probability)
