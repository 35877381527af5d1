"""Parameters that a sharp likelihood cannot tell from a shift of a whole field.

A threshold that the field crosses is one. If the field rises with it, no crossing moves, and only
the priors resist. The Hessians of a sharp likelihood are too noisy to find that response by
averaging, and a rough one lets the threshold move half as far.
"""

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.common.target import Target, hessian_rows
from lgcpzoo.engines.common.whitening import spectrum
from lgcpzoo.engines.tracing.problem import Problem

_ROUNDING = 1e-6


def with_exact_shifts(problem: Problem, target: Target, state: Floats, response: Floats) -> Floats:
    """The noise's response, in which a sharp field follows any such parameter exactly.

    Its row of the Hessian at `state` is a multiple of the likelihood's part of the row of the
    field's zero frequency.
    """
    size, response = problem.size, response.copy()
    variances = spectrum.host(target, state[:size])[1]
    mixed = hessian_rows(target, state, np.arange(size))[:, size:]
    for name in problem.tuning.sharp:
        zero = np.argmax(variances * problem.white_mask([name]))
        unit = (np.arange(target.white_size) == zero).astype(float)
        row = hessian_rows(target, state, np.array([size + zero]))[0, size:] - unit
        amounts = -mixed @ row / (row @ row + 1e-300)
        left = np.linalg.norm(mixed + np.outer(amounts, row), axis=1)
        follows = left < _ROUNDING * np.linalg.norm(mixed, axis=1)
        response[follows] = np.outer(amounts[follows], unit)
    return response
