"""Exact sampling with BlackJAX, in coordinates that make the posterior nearly isotropic."""

from lgcpzoo.inference.sampling.engine import run_mcmc, run_nuts
from lgcpzoo.inference.sampling.gibbs import run_pcnl

__all__ = ["run_mcmc", "run_nuts", "run_pcnl"]
