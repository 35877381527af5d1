"""Simulating point patterns. A `seed` is a whole number or a NumPy Generator."""

from lgcpzoo.simulate._cox import cox, gaussian_field, influence, lgcp
from lgcpzoo.simulate._gibbs import hardcore, strauss
from lgcpzoo.simulate._inhibition import disturbed_ssi, ssi
from lgcpzoo.simulate._poisson import poisson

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
