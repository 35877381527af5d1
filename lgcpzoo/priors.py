"""Priors for a field's range and standard deviation."""

from lgcpzoo.blocks.priors.distributions import PCRange, PCSigma

__all__ = ["PCRange", "PCSigma"]
