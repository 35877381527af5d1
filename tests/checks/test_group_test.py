import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lgcpzoo as lz
from tests.helpers import reference
from tests.studies import UNIT, types

UNTIED = np.arange(129) * 0.25 / 128 * 1.000123


@pytest.fixture(scope="module")
def neurons():
    study = lz.datasets.pyramidal()
    return study.patterns, study.data["group"]


def test_the_statistic_and_the_p_value_are_spatstats(neurons):
    exact = reference("pyramidal")["studpermu"]["exact"]
    test = lz.checks.group_test(*neurons, r=UNTIED, seed=0)
    assert test.statistic == pytest.approx(exact["statistic"], abs=1e-9)
    assert test.p_value == pytest.approx(exact["p"], abs=0.005)
    assert "12 control, 7 schizoaffective, 7 schizophrenic; 5 with too few" in repr(test)
    assert "p = 0.0" in test.plot().get_title()


def test_one_number_gives_welchs_t_squared(neurons):
    patterns, groups = neurons[0][:21], neurons[1][:21].to_numpy()
    test = lz.checks.group_test(patterns, groups, lambda own: [len(own)], seed=0, least_points=1)
    counts = pd.Series(map(len, patterns)).groupby(groups)
    welch = stats.ttest_ind(*(own for _, own in counts), equal_var=False)
    assert test.statistic == pytest.approx(welch.statistic**2)


def test_groups_are_matched_by_name(neurons):
    patterns = {f"s{k}": own for k, own in enumerate(neurons[0])}
    groups = neurons[1].set_axis(list(patterns))
    plain = lz.checks.group_test(*neurons, seed=0, permutations=9).statistic
    for given in (groups[::-1], dict(groups[::-1])):
        assert lz.checks.group_test(patterns, given, seed=0, permutations=9).statistic == plain
    with pytest.raises(lz.InputError, match="'s0'"):
        lz.checks.group_test(patterns, groups[1:], seed=0)


def test_copies_of_a_subject_add_no_evidence(neurons):
    patterns, groups = neurons
    subjects = 3 * list(range(len(patterns)))
    copied = lz.checks.group_test(3 * patterns, 3 * list(groups), subjects=subjects, seed=0)
    assert copied.p_value == lz.checks.group_test(patterns, groups, seed=0).p_value


def test_a_cross_type_function_finds_what_each_type_hides():
    rng, patterns = np.random.default_rng(0), []
    for sign in 6 * [1] + 6 * [-1]:
        patterns.append(types([[1], [sign]], [0.2], 150, rng, 32))
    options = {"groups": 6 * ["together"] + 6 * ["apart"], "mark": "kind", "seed": 0}
    assert lz.checks.group_test(patterns, types=("a", "b"), **options).p_value < 0.01
    assert lz.checks.group_test(patterns, types="a", **options).p_value > 0.05
    with pytest.raises(lz.InputError, match="one or two of 'a', 'b'"):
        lz.checks.group_test(patterns, types=("a", "c"), **options)


def test_windows_of_several_sizes_share_their_distances():
    windows = [UNIT, lz.Window.box(0, 0, 2, 3)] * 3
    patterns = [lz.simulate.poisson(own, 60, seed=k) for k, own in enumerate(windows)]
    test = lz.checks.group_test(patterns, list("aaabbb"), lz.stats.g_function, seed=0)
    assert float(test.curves["r"][-1]) == 0.25
    with pytest.raises(lz.InputError, match="same distances"):
        lz.checks.group_test(patterns, list("aaabbb"), lambda own: lz.stats.k_function(own), seed=0)


@pytest.mark.parametrize(
    ("groups", "message"),
    [(list("aaab"), "b has 1"), (list("aab"), "each of the 4"), (["a", "a", None, "b"], "missing")],
)
def test_groups_that_cannot_be_tested_are_refused(neurons, groups, message):
    with pytest.raises(lz.InputError, match=message):
        lz.checks.group_test(neurons[0][:4], groups, seed=0)
