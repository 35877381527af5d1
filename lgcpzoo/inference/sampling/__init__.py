"""Exact sampling with BlackJAX, in coordinates that make the posterior nearly isotropic."""

from lgcpzoo.inference.sampling.engine import run_mcmc, run_nuts

__all__ = ["run_mcmc", "run_nuts"]
