from . import checks, datasets, detection, fieldwork, kernels, models, priors, simulate, stats
from .blocks.influence import influence_field
from .blocks.poisson import observe
from .comparing import compare, cross_validate
from .errors import (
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
from .figures.comparison import plot_comparison
from .fitting import fit, fit_each
from .geometry.grid import Grid
from .geometry.mesh import Mesh
from .geometry.pattern import PointPattern
from .geometry.raster import Raster
from .geometry.spacetime import SpaceTime
from .geometry.survey import Survey
from .geometry.window import Window
from .io import (
    project,
    read_points,
    read_raster,
    read_transects,
    read_window,
    write_map,
    write_table,
)
from .latent.by_hand import random_effect, smooth, varying_coefficient
from .latent.site import matern_field
from .limits import set_limits
from .observations.areas import Areas
from .observations.locations import Locations
from .observations.observation import Observation
from .posterior.any_map import plot_map
from .result import Fit, load
from .runtime.compiling import enable_cache

__version__: str

__all__ = [
    "ApproximationWarning",
    "Areas",
    "ConfoundingWarning",
    "ConvergenceWarning",
    "DataWarning",
    "DuplicatePointsWarning",
    "Fit",
    "FitError",
    "Grid",
    "InputError",
    "LgcpzooWarning",
    "Locations",
    "Mesh",
    "Observation",
    "PointPattern",
    "Raster",
    "ResolutionWarning",
    "SpaceTime",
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
    "plot_comparison",
    "plot_map",
    "priors",
    "project",
    "random_effect",
    "read_points",
    "read_raster",
    "read_transects",
    "read_window",
    "set_limits",
    "simulate",
    "smooth",
    "stats",
    "varying_coefficient",
    "write_map",
    "write_table",
]
