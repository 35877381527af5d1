"""Priors for a field's range and standard deviation."""

from lgcpzoo.priors.penalised import PCRange, PCSigma

__all__ = ["PCRange", "PCSigma"]
