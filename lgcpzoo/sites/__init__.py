"""The NumPyro building blocks that models are made of."""
