"""Exact inference for the sigmoidal model, with the thinned points among the unknowns."""

from lgcpzoo.models._augmented.engine import run_augmented

__all__ = ["run_augmented"]
