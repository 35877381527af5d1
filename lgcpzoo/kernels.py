"""Markov kernels with BlackJAX's interface, for samplers of your own."""

from lgcpzoo.inference.sampling.pcnl import pcnl

__all__ = ["pcnl"]
