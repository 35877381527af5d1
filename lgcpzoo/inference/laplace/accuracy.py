"""Where the Laplace approximation is known to be off."""

import numpy as np

from lgcpzoo.inference.laplace.outer import Peak
from lgcpzoo.inference.program import Problem

# Beyond this sd of the log intensity, the posterior is too skewed for any Gaussian.
_LARGEST_SD = 3


def cautions(problem: Problem, peak: Peak, bends_fields: bool) -> list[str]:
    """The known errors that apply to a fit."""
    if bends_fields:
        return [
            "The log intensity is not linear in a field. The Laplace approximation can then miss "
            "the field's sigma by most of a posterior sd: confirm the fit with method='mcmc'."
        ]
    sites = zip(
        problem.observations.items(),
        problem.by_observation(peak.conditional.sensitivity.inflation),
        strict=True,
    )
    for (name, obs), inflation in sites:
        node = np.argmax(inflation * (obs.weights > 0))
        if 2 * inflation[node] > _LARGEST_SD**2:
            return [
                f"The log intensity of {name!r} has an sd of {np.sqrt(2 * inflation[node]):.2g} "
                f"near x={obs.x[node]:.8g}, y={obs.y[node]:.8g}. The Laplace approximation is poor "
                "where the data say so little, as for a level without points under a vague prior. "
                "Use tighter priors, or method='mcmc'."
            ]
    return []
