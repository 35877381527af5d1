"""A fit has only the methods that its model can answer."""

import pickle
import pydoc
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest

import lgcpzoo as lz
from lgcpzoo.result import family_results
from lgcpzoo.results.results import posterior_of

SAVED = Path(__file__).parents[1] / "saved" / "format_2"
MAPS = "intensity intensity_draws count counts difference predict plot simulate"
POINTS = f"{MAPS} abundance"
EFFECTS = "effect plot_effects rate_ratios"
PAIRS = "pair_correlation pair_correlation_summary plot_pair_correlation"
TIME = "forecast forecast_count series plot_series animate"
OFFERED = {
    "poisson": f"{POINTS} {EFFECTS}",
    "lgcp": f"{POINTS} {EFFECTS} {PAIRS} field",
    "thinned_lgcp": f"{POINTS} {PAIRS} field detection detection_curve",
    "evolving": f"{POINTS} {EFFECTS} {PAIRS} {TIME} field",
    "aggregated_lgcp": f"{MAPS} {EFFECTS} field relative_risk simulate_rows",
    "cases_in_time": "field plot relative_risk simulate_rows forecast animate",
    "level_set": f"{POINTS} field class_probability class_intensity class_summary",
    "influence": f"{POINTS} field influence_curve influence_map simulate_with_sources",
    "softcore": "simulate noise_probability",
    "matern3": "simulate",
}
OPTIONAL = set(" ".join(OFFERED.values()).split())


@cache
def saved(name):
    return lz.load(SAVED / f"{name}.nc")


@pytest.mark.parametrize("name", OFFERED)
def test_a_fit_shows_what_its_model_can_answer(name):
    fit, offered = saved(name), set(OFFERED[name].split())
    assert isinstance(fit, lz.Fit)
    assert OPTIONAL & set(dir(fit)) == offered
    assert {method for method in OPTIONAL if hasattr(fit, method)} == offered


@pytest.mark.parametrize(
    ("name", "method", "words"),
    [
        ("poisson", "influence_map", "lz.models.influence"),
        ("poisson", "class_summary", "lz.models.level_set"),
        ("poisson", "relative_risk", "case_control"),
        ("poisson", "noise_probability", "softcore"),
        ("poisson", "series", "SpaceTime"),
        ("poisson", "detection", "thinned_lgcp"),
        ("cases_in_time", "intensity", "relative_risk"),
        ("matern3", "plot", "no intensity surface"),
    ],
)
def test_another_method_is_refused_with_the_reason(name, method, words):
    with pytest.raises(lz.InputError, match=words) as caught:
        getattr(saved(name), method)
    assert isinstance(caught.value, AttributeError)


def test_a_misspelt_name_is_a_plain_attribute_error():
    for owner in (saved("poisson"), lz.Fit):
        with pytest.raises(AttributeError, match="no attribute 'intensty'"):
            owner.intensty  # noqa: B018


def test_a_fit_without_its_model_says_so():
    bare = lz.Fit(replace(posterior_of(saved("poisson")), model=None))
    assert OPTIONAL & set(dir(bare)) == {"rate_ratios"}
    for method in ("intensity", "relative_risk", "series", "save"):
        with pytest.raises(lz.InputError, match="only its summary"):
            getattr(bare, method)


def test_a_familys_methods_survive_pickling_and_have_help():
    fit = saved("softcore")
    assert dir(pickle.loads(pickle.dumps(fit))) == dir(fit)
    assert "noise_probability(" in pydoc.plain(pydoc.render_doc(fit))
    assert "intensity(" in pydoc.plain(pydoc.render_doc(lz.Fit))
    assert all(getattr(lz.Fit, method).__doc__ for method in OPTIONAL)


def test_the_families_results_can_all_be_bases_of_fit_as_the_api_page_has_them():
    whole = type("Whole", (lz.Fit, *family_results()), {})
    assert set(dir(whole)) >= OPTIONAL
