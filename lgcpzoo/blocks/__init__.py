"""The NumPyro building blocks that models are made of: latent fields and likelihoods."""
