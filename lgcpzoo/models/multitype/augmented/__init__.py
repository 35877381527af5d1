"""Exact inference for the sigmoidal model, with the thinned points among the unknowns."""
