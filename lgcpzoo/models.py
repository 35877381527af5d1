"""The zoo. Each function returns a `Model`, which `lz.fit` and NumPyro's own engines take."""

from lgcpzoo.blocks.sequence import SequentialProcess
from lgcpzoo.families.cox.lgcp import lgcp
from lgcpzoo.families.cox.poisson import poisson
from lgcpzoo.families.cox.thinned_lgcp import thinned_lgcp
from lgcpzoo.families.influence.model import influence
from lgcpzoo.families.joint.aggregated_lgcp import aggregated_lgcp
from lgcpzoo.families.joint.case_control import case_control
from lgcpzoo.families.joint.integrated import integrated
from lgcpzoo.families.joint.marked_lgcp import marked_lgcp
from lgcpzoo.families.level_set.model import LevelSetClass, level_set
from lgcpzoo.families.level_set.process import LevelSetProcess
from lgcpzoo.families.matern3.model import matern3
from lgcpzoo.families.matern3.process import Matern3Process
from lgcpzoo.families.multitype.multitype_lgcp import multitype_lgcp
from lgcpzoo.families.multitype.sigmoidal import sigmoidal
from lgcpzoo.families.multitype.sigmoidal_process import SigmoidalProcess
from lgcpzoo.families.sequential.hardcore import sequential_hardcore
from lgcpzoo.families.sequential.softcore import softcore
from lgcpzoo.families.simulated.disturbed_ssi import disturbed_ssi
from lgcpzoo.families.simulated.from_simulator import from_simulator
from lgcpzoo.zoo.model import Model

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
