"""The latent parts of a model: Gaussian fields, smooths and random effects."""
