"""Gaussian random fields in pure JAX: differentiable, and free of `numpyro.sample`."""

from lgcpzoo.fields.base import Field, MarkovField, Matern
from lgcpzoo.fields.lattice import LatticeField
from lgcpzoo.fields.periodic import PeriodicField
from lgcpzoo.fields.spde import MeshField

__all__ = ["Field", "LatticeField", "MarkovField", "Matern", "MeshField", "PeriodicField"]
