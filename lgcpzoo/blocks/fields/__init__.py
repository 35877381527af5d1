"""Latent Gaussian blocks in pure JAX: differentiable, and free of `numpyro.sample`."""
