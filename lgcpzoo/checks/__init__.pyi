from ._calibration import Calibration, calibrate
from ._classical import Estimate, minimum_contrast, pseudolikelihood
from ._covariate_test import CovariateTest, covariate_test
from ._distances import DetectionTest, compare_detections, detection_test
from ._envelope import Envelope, global_envelope
from ._group_test import GroupTest, group_test
from ._refining import refine
from ._residuals import plot_diagnostics, residuals, row_residuals, smoothed_residuals
from ._screening import tail_probabilities, variance_inflation
from ._simulated import cross_l_envelopes, envelope, posterior_predictive

__all__ = [
    "Calibration",
    "CovariateTest",
    "DetectionTest",
    "Envelope",
    "Estimate",
    "GroupTest",
    "calibrate",
    "compare_detections",
    "covariate_test",
    "cross_l_envelopes",
    "detection_test",
    "envelope",
    "global_envelope",
    "group_test",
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
