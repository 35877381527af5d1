"""The Laplace approximation without a matrix, for fields whose factor would not fit in memory.

The fields are partly centred in their spectrum, as for the samplers. Their Hessian M is then near
the identity, and a product with it takes two transforms. Conjugate gradients solve with it, random
probes estimate the derivative of log det M, and a polynomial in M makes the draws.
"""
