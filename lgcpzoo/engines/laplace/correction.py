"""The next term of Laplace's expansion, without which ranges come out long and sigmas low.

With S the Gaussian's covariance, and T and Q the energy's third and fourth derivatives at the mode,
the log marginal likelihood gains (Shun and McCullagh, 1995)

    T[S, .]' S T[S, .] / 8  -  Q[S, S] / 8  +  T T S S S / 12.

The first term is known from the gradient. The others are means over draws x and y of the Gaussian:
the Hessian's change along x gives T[x, y, .], and its bend gives Q[S, x, x]. So any likelihood is
served. The draws come from the same noise at all hyperparameters, and most of their error cancels.
"""

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.laplace.hessian import Algebra, Factorised
from lgcpzoo.engines.laplace.system import Bordered, Expansion, System

# The step along a draw, as a share of it.
_STEP = 0.003


def _trace(left: Bordered, right: Bordered) -> float:
    """The trace of the product of two symmetric matrices."""
    values, border, corner = map(np.vdot, left, right)
    return float(values + 2 * border + corner)


def second_order(
    system: System,
    algebra: Algebra,
    hyper: Floats,
    here: Expansion,
    factor: Factorised,
    covariance: Bordered,
    by_latent: Floats,
    count: int,
) -> float:
    """The gain at the mode `here`, from `count` draws. `by_latent` is as in `Sensitivity`."""
    draws = factor.draws(count, np.random.default_rng(0))
    quartic, products = 0.0, [by_latent]
    for x, y in zip(draws, np.roll(draws, 1, axis=0), strict=True):
        there = system.expand(here.latent + _STEP * x, hyper).hessian
        change = Bordered(
            *((new - old) / _STEP for new, old in zip(there, here.hessian, strict=True))
        )
        quartic += 2 * (_trace(covariance, change) - 2 * by_latent @ x) / _STEP / count
        products.append(algebra.multiplier(change)(y))
    squares = np.sum(products * factor.solve(np.array(products)), axis=1)
    return float(squares[0] / 2 - quartic / 8 + squares[1:].mean() / 12)
