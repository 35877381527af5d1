"""Checking a model: global envelopes, residuals, tests of covariates, and calibration."""

from lgcpzoo.assessing.envelope import Envelope, global_envelope
from lgcpzoo.assessing.residuals import plot_diagnostics, residuals, smoothed_residuals
from lgcpzoo.assessing.rows import row_residuals
from lgcpzoo.assessing.simulated import cross_l_envelopes, envelope, posterior_predictive
from lgcpzoo.checks._calibration import Calibration, calibrate
from lgcpzoo.checks._classical import Estimate, minimum_contrast, pseudolikelihood
from lgcpzoo.checks._covariate_test import CovariateTest, covariate_test
from lgcpzoo.checks._refining import refine
from lgcpzoo.checks._screening import tail_probabilities, variance_inflation

__all__ = [
    "Calibration",
    "CovariateTest",
    "Envelope",
    "Estimate",
    "calibrate",
    "covariate_test",
    "cross_l_envelopes",
    "envelope",
    "global_envelope",
    "minimum_contrast",
    "plot_diagnostics",
    "posterior_predictive",
    "pseudolikelihood",
    "refine",
    "residuals",
    "row_residuals",
    "smoothed_residuals",
    "tail_probabilities",
    "variance_inflation",
]
