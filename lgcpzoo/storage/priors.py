"""The plain form of priors."""

import math

import numpyro.distributions as dist

from lgcpzoo.priors.distributions import OrderStatistics
from lgcpzoo.priors.penalised import PCRange, PCSigma
from lgcpzoo.storage.codec import attributes, register

# The arguments of each distribution, which it also has as attributes.
_DISTRIBUTIONS = {
    "loc scale": "Cauchy Gumbel Laplace LogNormal Logistic Normal SoftLaplace",
    "scale": "HalfCauchy HalfNormal",
    "rate": "Exponential",
    "concentration rate": "Gamma InverseGamma",
    "concentration1 concentration0": "Beta Kumaraswamy",
    "concentration": "Dirichlet",
    "mean concentration": "BetaProportion",
    "df": "Chi2",
    "df loc scale": "StudentT",
    "low high": "LogUniform Uniform",
    "scale alpha": "Pareto",
    "scale concentration": "Weibull",
    "loc scale_tril": "MultivariateNormal",
    "base_dist": "FoldedDistribution",
    "base_dist low": "LeftTruncatedDistribution",
    "base_dist high": "RightTruncatedDistribution",
    "base_dist low high": "TwoSidedTruncatedDistribution",
    "base_dist batch_shape": "ExpandedDistribution",
    "base_dist reinterpreted_batch_ndims": "Independent",
}


def _register_by_rate(cls: type[PCRange | PCSigma]) -> None:
    def build(rate: float) -> PCRange | PCSigma:
        prior = cls(1, 1 / math.e)
        prior.rate = rate
        return prior

    register(cls.__name__, cls, attributes("rate"), build)


for _arguments, _names in _DISTRIBUTIONS.items():
    for _name in _names.split():
        _cls = getattr(dist, _name)
        register(f"numpyro.{_name}", _cls, attributes(*_arguments.split()), _cls)
_register_by_rate(PCRange)
_register_by_rate(PCSigma)
register(
    "Sorted",
    OrderStatistics,
    lambda prior: {"each": prior.each, "size": prior.event_shape[0]},
    OrderStatistics,
)
