"""Bayesian spatial point-process models on JAX."""

from importlib.metadata import version as _version

from lgcpzoo import checks, datasets, detection, fieldwork, kernels, models, priors, simulate, stats
from lgcpzoo.blocks.influence import influence_field
from lgcpzoo.blocks.latent import matern_field
from lgcpzoo.blocks.poisson import observe
from lgcpzoo.comparing import compare, cross_validate
from lgcpzoo.errors import (
    ApproximationWarning,
    ConfoundingWarning,
    ConvergenceWarning,
    DataWarning,
    DuplicatePointsWarning,
    FitError,
    InputError,
    LgcpzooWarning,
    ResolutionWarning,
)
from lgcpzoo.fitting import fit, fit_each
from lgcpzoo.geometry.grid import Grid
from lgcpzoo.geometry.mesh import Mesh
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.geometry.raster import Raster
from lgcpzoo.geometry.survey import Survey
from lgcpzoo.geometry.window import Window
from lgcpzoo.io import (
    project,
    read_points,
    read_raster,
    read_transects,
    read_window,
    write_map,
    write_table,
)
from lgcpzoo.limits import set_limits
from lgcpzoo.observations.observation import Observation
from lgcpzoo.result import Fit, load
from lgcpzoo.runtime.compiling import enable_cache

__version__ = _version("lgcpzoo")

__all__ = [
    "ApproximationWarning",
    "ConfoundingWarning",
    "ConvergenceWarning",
    "DataWarning",
    "DuplicatePointsWarning",
    "Fit",
    "FitError",
    "Grid",
    "InputError",
    "LgcpzooWarning",
    "Mesh",
    "Observation",
    "PointPattern",
    "Raster",
    "ResolutionWarning",
    "Survey",
    "Window",
    "checks",
    "compare",
    "cross_validate",
    "datasets",
    "detection",
    "enable_cache",
    "fieldwork",
    "fit",
    "fit_each",
    "influence_field",
    "kernels",
    "load",
    "matern_field",
    "models",
    "observe",
    "priors",
    "project",
    "read_points",
    "read_raster",
    "read_transects",
    "read_window",
    "set_limits",
    "simulate",
    "stats",
    "write_map",
    "write_table",
]
