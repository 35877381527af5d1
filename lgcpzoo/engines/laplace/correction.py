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
from lgcpzoo.engines.laplace.system import Bordered, Expansion, Sensitivity, System

# The step along a draw, as a share of it.
_STEP = 0.003
# The expansion is not followed beyond this change in a coefficient's variance.
_MAX_GAIN = 0.3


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
    sensitivity: Sensitivity,
    count: int,
) -> float:
    """The gain at the mode `here`, from `count` draws."""
    draws, by_latent = factor.draws(count, np.random.default_rng(0)), sensitivity.by_latent
    # For an LGCP, Q[S, ., .] is the Hessian of the nodes weighted by their variances. As a control
    # variate it takes the draws' error out of the quartic term, and has mean zero for any model.
    pairs = zip(system.model.program.weights, sensitivity.inflation, strict=True)
    raised = system.expand(here.latent, hyper, [np.asarray(w) * (1 + 2 * v) for w, v in pairs])
    control = Bordered(*map(np.subtract, raised.hessian, here.hessian))
    quartic = (
        _trace(covariance, control) - np.vdot(algebra.multiplier(control)(draws), draws) / count
    )
    products = [by_latent]
    for x, y in zip(draws, np.roll(draws, 1, axis=0), strict=True):
        there = system.expand(here.latent + _STEP * x, hyper).hessian
        change = Bordered(
            *((new - old) / _STEP for new, old in zip(there, here.hessian, strict=True))
        )
        quartic += 2 * (_trace(covariance, change) - 2 * by_latent @ x) / _STEP / count
        products.append(algebra.multiplier(change)(y))
    squares = np.sum(products * factor.solve(np.array(products)), axis=1)
    return float(squares[0] / 2 - quartic / 8 + squares[1:].mean() / 12)


def coefficient_widening(
    system: System,
    algebra: Algebra,
    hyper: Floats,
    mode: Floats,
    factor: Factorised,
    by_latent: Floats,
    count: int,
) -> Floats:
    """A root of the coefficients' covariance, where `factor.coefficient_root` whitens them.

    To the same order, the covariance along two directions d and e of unit variance gains

        T[S T[S, .], d, e] / 2  -  Q[S, d, e] / 2  +  trace(S T[d] S T[e]) / 2.
    """
    root = factor.coefficient_root
    directions = np.hstack([-root.T @ factor.response, root.T])

    def products(move: Floats) -> Floats:
        hessian = system.expand(mode + _STEP * move, hyper).hessian
        return algebra.multiplier(hessian)(directions) / _STEP

    here = products(np.zeros_like(mode))
    gain = (products(factor.solve(by_latent)) - here) @ directions.T
    for x in factor.draws(count, np.random.default_rng(0)):
        ahead, behind = products(x), products(-x)
        change, bend = (ahead - behind) / 2, (ahead + behind - 2 * here) / _STEP
        gain += (change @ factor.solve(change).T - bend @ directions.T) / (2 * count)
    gains, axes = np.linalg.eigh(np.nan_to_num(gain + gain.T) / 2)
    return axes * np.sqrt(1 + gains.clip(-_MAX_GAIN, _MAX_GAIN)) @ axes.T
