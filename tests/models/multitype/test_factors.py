"""Several types with shared factors, alone and in replicated images."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import lgcpzoo as lz
from lgcpzoo.display.associations import like_together
from lgcpzoo.models.multitype.factors import are_all_in_use
from tests.studies import UNIT, cross_correlations, types
from tests.zoo import coarsely

# The types a and c go together, and b avoids both.
MIXING, RANGES = [[0.9, 0.3, 0, 0], [-0.8, 0, 0.3, 0], [0.8, 0, 0, 0.3]], [0.3] * 4
GRID = lz.Grid(UNIT, 1 / 12, 0.4)


@pytest.fixture(scope="module")
def fit():
    pattern = types(MIXING, RANGES, 500, np.random.default_rng(0))
    model = lz.models.multitype_lgcp(pattern, types="kind", levels=list("abcd"), domain=GRID)
    return coarsely(model, draws=400)


def test_associations_are_found_by_laplace(fit):
    assert (fit.method, fit.converged) == ("laplace", True)
    table = fit.associations(0.05, interval=0.99)
    assert list(map("".join, table.index)) == ["ab", "ac", "ad", "bc", "bd", "cd"]
    seen, truth = table.iloc[[0, 1, 3]], cross_correlations(MIXING, RANGES, 0.05)
    assert ((seen["lower"] < truth) & (truth < seen["upper"])).all()
    assert seen["attraction"].round(2).tolist() == [0, 1, 0]


def test_a_type_without_points_is_rare_and_tied_to_none(fit):
    assert fit.count(site="d").mean() < 3
    assert (abs(fit.associations(0.05).xs("d", level="type_b")["attraction"] - 0.5) < 0.2).all()


def test_the_summary_has_each_pair_once_and_no_loading(fit):
    names = fit.summary().index
    assert sum(name.startswith("correlation") for name in names) == 6
    kinds = {name.split("[")[0] for name in names}
    assert kinds == {"beta", "range", "sigma", "correlation", "intensity", "nugget"}


def test_the_figures_and_the_report(fit, tmp_path):
    labels = [own.get_text() for own in fit.plot_associations(0.05).axes[0].get_yticklabels()]
    assert abs(labels.index("a") - labels.index("c")) == 1
    assert len(fit.plot_pair_correlation([0.02, 0.1]).figure.axes) == 10
    fit.report(tmp_path / "page.html", checks=False)
    plt.close("all")
    assert "A matrix of the pairs of types" in (tmp_path / "page.html").read_text("utf-8")


def test_like_types_lie_together():
    sides = np.array([1, -1, 1, -1, 1])
    assert np.count_nonzero(np.diff(sides[like_together(np.outer(sides, sides))])) == 1


def test_more_factors_are_wanted_only_if_the_weakest_is_in_use():
    def latent(loadings):
        rows = np.column_stack([np.eye(4), loadings])
        return np.tile(np.vstack([np.ones(6), rows]), (50, 1, 1))

    assert are_all_in_use(latent([[1, 1], [1, 1], [1, -1], [1, -1]]))
    assert not are_all_in_use(latent([[1, 1], [1, 1], [-1, -1], [-1, -1]]))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"factors": 4}, "no more than the 3"), ({"factors": 1, "nu": 0.5}, "factors='all'")],
)
def test_factors_that_cannot_be_had_are_refused(options, message):
    pattern = types(MIXING, RANGES, 20, np.random.default_rng(0))
    with pytest.raises(lz.InputError, match=message):
        lz.models.multitype_lgcp(pattern, types="kind", **options)


def test_groups_of_images_have_their_own_associations(tmp_path):
    rng, data = np.random.default_rng(1), pd.DataFrame({"arm": ["apart", "together"] * 3})
    images = [types([[0.9, 0.2], [0.9 * sign, 0.2]], [0.3, 0.3], 300, rng) for sign in [-1, 1] * 3]
    options = {"data": data, "by": "arm", "domain": lz.Grid(UNIT, 1 / 8, 0.3), "nugget": False}
    fit = coarsely(lz.models.multitype_lgcp(images, types="kind", **options), draws=200)
    table = fit.associations(0.05)
    assert table.loc["apart", "upper"].item() < 1 < table.loc["together", "lower"].item()
    assert fit.by_pattern()["observed"].tolist() == list(map(len, images))
    assert fit.intensity(cell=0.5)["mean"].dims[:2] == ("pattern", "type")
    assert [ax.get_title() for ax in fit.plot().axes[:2]] == ["a[0] (apart)", "b[0] (apart)"]
    assert [ax.get_title() for ax in fit.plot(site=1).axes[:2]] == ["a", "b"]
    fit.report(tmp_path / "page.html")
    plt.close("all")
    assert "By pattern" in (tmp_path / "page.html").read_text("utf-8")
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(lz.load(tmp_path / "fit.nc").associations(0.05), table)
