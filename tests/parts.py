"""The parts of `make validate`, each of which takes under 20 minutes on two cores.

A part is a regular expression for the start of its tests' ids, after "tests/".
"""

import re

EXACT = r"validation/test_calibration.py::test_exact\w+\["
APPROXIMATE = r"validation/test_calibration.py::test_approximate\w+\["

PARTS = {
    "engines": "engines/",
    "models": "models/",
    "package": "(?!engines/|models/|validation/)",
    "manual": "validation/test_manual.py",
    "released": "validation/test_released.py",
    "notebooks-1": r"validation/test_notebooks.py::\w+\[0[1-5]",
    "notebooks-2": r"validation/test_notebooks.py::\w+\[(?!0[1-5])",
    "calibration-lgcp": EXACT + r"(poisson|lgcp|bilinear_lgcp|lgcp_with_nugget|evolving_lgcp)\]",
    "calibration-types": EXACT + r"(sigmoidal|multitype_lgcp)\]",
    "calibration-level-set": EXACT + r"(level_set|matern3)\]",
    "calibration-soft-core": EXACT + r"softcore\]",
    "calibration-hard-core": "validation/test_calibration.py::test_the_hard_core",
    "calibration-laplace": APPROXIMATE + r"(?!disturbed_ssi\])",
    "calibration-abc": APPROXIMATE + r"disturbed_ssi\]",
    "bei": "validation/test_bei.py",
    "comparison": "validation/test_(comparison|scenarios).py::(?!test_(importance|groups_score))",
    "comparison-refits": "validation/test_comparison.py::test_groups_score",
    "comparison-weights": "validation/test_comparison.py::test_importance",
    "covariate-power": "validation/test_covariate_tests.py::test_size_and_power",
    "covariate-trends": "validation/test_covariate_tests.py::test_the_other_trends",
    "defaults": r"validation/test_defaults.py::(?!test_intervals)",
    "defaults-grid": r"validation/test_defaults.py::test_intervals\w+\[grid",
    "defaults-mesh": r"validation/test_defaults.py::test_intervals\w+\[mesh",
    "defaults-thomas": r"validation/test_defaults.py::test_intervals\w+\[thomas",
    "defaults-two-scales": r"validation/test_defaults.py::test_intervals\w+\[two",
    "field-options": "validation/test_field_options.py",
    "influence": "validation/test_influence.py",
    "lansing": "validation/test_sigmoidal.py::test_(maples|all_six)",
    "level-set": "validation/test_level_set.py",
    "placebo": "validation/test_placebo.py::(?!test_other)",
    "placebo-other": "validation/test_placebo.py::test_other",
    "references": "validation/test_references.py",
    "regular": "validation/test_regular.py",
    "resolution": "validation/test_resolution.py",
    "rows": "validation/test_rows.py",
    "sigmoidal": "validation/test_sigmoidal.py::(?!test_(maples|all_six))",
    "space-time": "validation/test_space_time.py::(?!test_intervals)",
    "space-time-coverage": "validation/test_space_time.py::test_intervals",
    "risk": "validation/test_risk.py",
    "forecast-counts": "validation/test_forecast_counts.py",
    "smooths": "validation/test_smooths.py",
    "replicates": "validation/test_studies.py::test_groups",
    "associations": "validation/test_studies.py::test_intervals",
    "associations-exact": "validation/test_studies.py::test_three",
    "surveys": "validation/test_surveys.py",
}


def parts_with(test_id):
    return [name for name, start in PARTS.items() if re.match(f"tests/{start}", test_id)]
