"""Approximate Bayesian computation, for any simulator and summary."""
