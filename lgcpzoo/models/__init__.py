"""The zoo. Each function returns a `Model`, which `lz.fit` and NumPyro's own engines take."""

from lgcpzoo.models._disturbed_ssi import disturbed_ssi
from lgcpzoo.models._from_simulator import from_simulator
from lgcpzoo.models._influence import influence
from lgcpzoo.models._level_set import LevelSetClass, level_set
from lgcpzoo.models._level_set_process import LevelSetProcess
from lgcpzoo.models._lgcp import lgcp
from lgcpzoo.models._matern3 import matern3
from lgcpzoo.models._matern3_process import Matern3Process
from lgcpzoo.models._multitype_lgcp import multitype_lgcp
from lgcpzoo.models._poisson import poisson
from lgcpzoo.models._sequential_hardcore import sequential_hardcore
from lgcpzoo.models._sigmoidal import sigmoidal
from lgcpzoo.models._sigmoidal_process import SigmoidalProcess
from lgcpzoo.models._softcore import softcore
from lgcpzoo.models._thinned_lgcp import thinned_lgcp
from lgcpzoo.sites.model import Model
from lgcpzoo.sites.sequence import SequentialProcess

__all__ = [
    "LevelSetClass",
    "LevelSetProcess",
    "Matern3Process",
    "Model",
    "SequentialProcess",
    "SigmoidalProcess",
    "disturbed_ssi",
    "from_simulator",
    "influence",
    "level_set",
    "lgcp",
    "matern3",
    "multitype_lgcp",
    "poisson",
    "sequential_hardcore",
    "sigmoidal",
    "softcore",
    "thinned_lgcp",
]
