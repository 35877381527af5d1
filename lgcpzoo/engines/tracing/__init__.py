"""Turns a NumPyro function into a pure JAX program, which is all that an engine sees."""
