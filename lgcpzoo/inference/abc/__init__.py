"""Approximate Bayesian computation, for any simulator and summary."""

from lgcpzoo.inference.abc.engine import run_abc
from lgcpzoo.inference.abc.simulator import Simulator

__all__ = ["Simulator", "run_abc"]
