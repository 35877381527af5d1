"""Priors for a field's range and standard deviation."""

from lgcpzoo.sites.pc_priors import PCRange, PCSigma

__all__ = ["PCRange", "PCSigma"]
