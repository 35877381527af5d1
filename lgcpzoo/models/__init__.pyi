from .base.model import Model
from .cox.lgcp import lgcp, poisson
from .cox.thinned_lgcp import thinned_lgcp
from .joint.aggregated_lgcp import aggregated_lgcp
from .joint.case_control import case_control
from .joint.integrated import integrated
from .joint.marked_lgcp import marked_lgcp
from .level_sets.model import LevelSetClass, level_set
from .level_sets.process import LevelSetProcess
from .matern_iii.model import matern3
from .matern_iii.process import Matern3Process
from .multitype.multitype_lgcp import multitype_lgcp
from .multitype.sigmoidal import sigmoidal
from .multitype.sigmoidal_process import SigmoidalProcess
from .sequential.hardcore import sequential_hardcore
from .sequential.process import SequentialProcess
from .sequential.softcore import softcore
from .simulated.disturbed_ssi import disturbed_ssi
from .simulated.from_simulator import from_simulator
from .sources.model import influence

__all__ = [
    "LevelSetClass",
    "LevelSetProcess",
    "Matern3Process",
    "Model",
    "SequentialProcess",
    "SigmoidalProcess",
    "aggregated_lgcp",
    "case_control",
    "disturbed_ssi",
    "from_simulator",
    "influence",
    "integrated",
    "level_set",
    "lgcp",
    "marked_lgcp",
    "matern3",
    "multitype_lgcp",
    "poisson",
    "sequential_hardcore",
    "sigmoidal",
    "softcore",
    "thinned_lgcp",
]
