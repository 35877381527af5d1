"""The nested Laplace approximation.

The latent vector holds the fields and the linear coefficients. Newton's method finds its
mode for given outer parameters, such as a field's range, and a Gaussian there integrates
it out. The outer parameters are then optimised and integrated numerically.
"""
