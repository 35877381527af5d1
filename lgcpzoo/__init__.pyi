from . import checks, datasets, detection, fieldwork, kernels, models, priors, simulate, stats
from .blocks.influence import influence_field
from .blocks.latent import matern_field
from .blocks.likelihoods.likelihood import observe_rows
from .blocks.likelihoods.poisson import observe
from .blocks.terms.by_hand import random_effect, smooth, varying_coefficient
from .blocks.terms.graphs import icar_precision, neighbours
from .blocks.terms.own_block import gaussian_block
from .checks._comparison.compare import compare, cross_validate
from .data.io import (
    project,
    read_points,
    read_raster,
    read_table,
    read_transects,
    read_window,
    write_map,
    write_table,
)
from .data.pattern import PointPattern
from .data.raster import Raster
from .data.surveys.survey import Survey
from .data.window import Window
from .display.any_map import plot_map
from .display.checks import plot_comparison
from .domains.grids.grid import Grid
from .domains.meshes.mesh import Mesh
from .domains.observations.areas import Areas
from .domains.observations.locations import Locations
from .domains.observations.observation import Observation
from .domains.observations.plates import stack
from .domains.observations.scattering import to_patterns
from .domains.spacetime import SpaceTime
from .engines.runtime.compiling import enable_cache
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
from .fitting import fit, fit_each
from .importing import from_numpyro
from .limits import set_limits
from .result import Fit, load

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
    "from_numpyro",
    "gaussian_block",
    "icar_precision",
    "influence_field",
    "kernels",
    "load",
    "matern_field",
    "models",
    "neighbours",
    "observe",
    "observe_rows",
    "plot_comparison",
    "plot_map",
    "priors",
    "project",
    "random_effect",
    "read_points",
    "read_raster",
    "read_table",
    "read_transects",
    "read_window",
    "set_limits",
    "simulate",
    "smooth",
    "stack",
    "stats",
    "to_patterns",
    "varying_coefficient",
    "write_map",
    "write_table",
]
