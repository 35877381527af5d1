"""The plain form of observations and priors."""

import math
from typing import Any

import numpyro.distributions as dist

from lgcpzoo.sites.distributions import Sorted
from lgcpzoo.sites.observation import Observation
from lgcpzoo.sites.pc_priors import PCRange, PCSigma
from lgcpzoo.storage import register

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


def _register_distribution(name: str, arguments: list[str]) -> None:
    cls = getattr(dist, name)
    register(f"numpyro.{name}", cls, lambda own: {one: getattr(own, one) for one in arguments}, cls)


def _register_by_rate(cls: type[PCRange | PCSigma]) -> None:
    def build(rate: Any) -> Any:
        prior = cls(1, 1 / math.e)
        prior.rate = rate
        return prior

    register(cls.__name__, cls, lambda own: {"rate": own.rate}, build)


def register_sites() -> None:
    """Let `storage` take them."""
    for arguments, names in _DISTRIBUTIONS.items():
        for name in names.split():
            _register_distribution(name, arguments.split())
    _register_by_rate(PCRange)
    _register_by_rate(PCSigma)
    register("Sorted", Sorted, lambda own: {"each": own.each, "size": own.event_shape[0]}, Sorted)
    register("Observation", Observation, Observation._arguments, Observation)
