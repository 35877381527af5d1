"""The regular lattice."""
