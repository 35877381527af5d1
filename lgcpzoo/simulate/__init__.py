"""Simulating point patterns. A `seed` is a whole number or a NumPy Generator."""

from lgcpzoo.simulate._cox import cox, gaussian_field, influence, lgcp
from lgcpzoo.simulate._poisson import poisson
from lgcpzoo.simulate._regular import disturbed_ssi, hardcore, ssi, strauss

__all__ = [
    "cox",
    "disturbed_ssi",
    "gaussian_field",
    "hardcore",
    "influence",
    "lgcp",
    "poisson",
    "ssi",
    "strauss",
]
