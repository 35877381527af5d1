"""The zoo. Each function returns a `Model`, which `lz.fit` and NumPyro's own engines take."""

from lgcpzoo.models._level_set import LevelSetClass, level_set
from lgcpzoo.models._level_set_process import LevelSetProcess
from lgcpzoo.models._lgcp import lgcp
from lgcpzoo.models._poisson import poisson
from lgcpzoo.models._thinned_lgcp import thinned_lgcp
from lgcpzoo.sites.model import Model

__all__ = [
    "LevelSetClass",
    "LevelSetProcess",
    "Model",
    "level_set",
    "lgcp",
    "poisson",
    "thinned_lgcp",
]
