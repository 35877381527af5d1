"""The nested Laplace approximation.

The latent vector holds the fields and the linear coefficients. Newton's method finds its
mode for given hyperparameters, and a Gaussian there integrates it out. The hyperparameters
are then optimised and integrated numerically.

As in INLA, the hyperparameters (`hyper` in the code) are all parameters outside the latent vector,
such as a field's range, on their unconstrained scale. The mask `linear` is False at them.
"""
