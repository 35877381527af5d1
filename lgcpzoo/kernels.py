"""Markov kernels with BlackJAX's interface, for samplers of your own."""

from lgcpzoo.engines.mcmc.pcnl import pcnl

__all__ = ["pcnl"]
