"""Hyperparameters that are many and weakly identified, drawn through a block's spectrum.

Loadings can turn, factors can change places, and one that is not needed shrinks to nothing, so no
Gaussian describes their posterior. But the data see them only through the covariance in each band
of frequencies, and there the marginal likelihood is nearly Whittle's. A few evaluations of the
Laplace approximation give that likelihood's data and noise, and chains draw from it at little cost.
"""
