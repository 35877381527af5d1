"""The plain form of priors, and of the other objects that a builder takes beside its data."""

from functools import partial
from typing import Any

import numpyro.distributions as dist
from scipy import sparse

from lgcpzoo.blocks.detection import HalfNormal, HazardRate, Known, Spline
from lgcpzoo.blocks.priors.distributions import (
    OrderStatistics,
    PCRange,
    PCSigma,
    from_rate,
    statement_of,
)
from lgcpzoo.kinds import attributes, register
from lgcpzoo.limits import require_within
from lgcpzoo.models.level_sets.model import LevelSetClass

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


def _penalised_parts(prior: PCRange | PCSigma) -> dict[str, object]:
    return {"rate": prior.rate, "stated": list(statement_of(prior))}


for _arguments, _names in _DISTRIBUTIONS.items():
    for _name in _names.split():
        _cls = getattr(dist, _name)
        register(f"numpyro.{_name}", _cls, attributes(*_arguments.split()), _cls)
for _cls in (PCRange, PCSigma):
    register(_cls.__name__, _cls, _penalised_parts, partial(from_rate, _cls))
register(
    "Sorted",
    OrderStatistics,
    lambda prior: {"each": prior.each, "size": prior.event_shape[0]},
    OrderStatistics,
)


def _sparse_parts(matrix: Any) -> dict[str, object]:
    entries = matrix.tocoo()
    form = {"shape": list(matrix.shape), "format": matrix.format}
    places = {"indices": list(entries.coords), "values": entries.data}
    return places | form | {"is_matrix": sparse.isspmatrix(matrix)}


def _sparse(indices: Any, values: Any, shape: Any, format: str, is_matrix: bool) -> Any:
    require_within("nodes", max(shape), "A sparse matrix spans", "Use a smaller one")
    kind = sparse.coo_matrix if is_matrix else sparse.coo_array
    return kind((values, tuple(indices)), tuple(shape)).asformat(format)


for _format in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil"):
    for _ending in ("array", "matrix"):
        register("sparse", getattr(sparse, f"{_format}_{_ending}"), _sparse_parts, _sparse)

register("Known", Known, attributes("probability"), Known)
register("HalfNormal", HalfNormal, attributes("formula"), HalfNormal)
register("HazardRate", HazardRate, attributes("formula"), HazardRate)
register("Spline", Spline, attributes("formula", "df"), Spline)
_class_parts = attributes("formula", "field", "intensity", "name")
register("LevelSetClass", LevelSetClass, _class_parts, LevelSetClass)
