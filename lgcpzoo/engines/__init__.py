"""The engines that serve any model. They know latent blocks and likelihoods, and no model."""

from lgcpzoo.engines.base import Engine
from lgcpzoo.engines.laplace.engine import Laplace
from lgcpzoo.engines.mcmc.engine import HMC, NUTS
from lgcpzoo.engines.mcmc.gibbs import PCNLGibbs
from lgcpzoo.engines.mle import MaximumLikelihood
from lgcpzoo.engines.ram import RobustAdaptiveMetropolis
from lgcpzoo.engines.svi import VariationalInference

ENGINES: dict[str, type[Engine]] = {
    "laplace": Laplace,
    "mcmc": HMC,
    "nuts": NUTS,
    "pcnl": PCNLGibbs,
    "ram": RobustAdaptiveMetropolis,
    "svi": VariationalInference,
    "mle": MaximumLikelihood,
}
