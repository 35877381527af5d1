"""The check that an offset is the logarithm of an exposure, and not the exposure itself."""

import numpy as np
from scipy import linalg, optimize, special

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.periods import PERIOD
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.errors import InputError

# No exposure varies by more than e to this power.
_WIDEST = 50
# The fall in the deviance, over the dispersion, that settles the matter: five standard errors.
_DECISIVE = 25


def _fitted(columns: Floats, offset: Floats, weights: Floats, counts: Floats) -> Floats:
    """The log intensity at the nodes of the best Poisson regression with an offset."""
    shares = counts / counts.sum()

    def normalised(slopes: Floats) -> Floats:
        logs = columns @ slopes + offset
        return logs - special.logsumexp(logs, b=weights)

    def loss(slopes: Floats) -> tuple[float, Floats]:
        logs = normalised(slopes)
        return -shares[counts > 0] @ logs[counts > 0], (weights * np.exp(logs) - shares) @ columns

    best = optimize.minimize(loss, np.zeros(columns.shape[1]), jac=True, method="L-BFGS-B")
    return normalised(best.x) + np.log(counts.sum())


def _groups(obs: Observation) -> Ints:
    """For each node, the polygon or the block of the window among which dispersion is measured."""
    if (pools := layout_of(obs).pools) is not None:
        return pools.of_node.astype(int)
    across, up = (np.digitize(at, np.histogram_bin_edges(at, 8)[1:-1]) for at in (obs.x, obs.y))
    periods = obs.covariates[PERIOD] if layout_of(obs).periods else 0
    return (across + 8 * up + 64 * periods).astype(int)


def require_logged(
    text: str, values: Floats, others: Floats, matrix: Floats, obs: Observation, weights: Floats
) -> None:
    """Refuse an offset that could be an exposure, if the points plainly follow it as one.

    Args:
        text, values: What the offset holds, as it is written and at the nodes.
        others, matrix: The sum of the other offsets, and the formula's columns.
        weights: The exposure of each node besides the offsets.
    """
    used = (weights > 0) | (obs.counts > 0)
    values, others, weights, counts = (row[used] for row in (values, others, weights, obs.counts))
    if values.min() < 0 or not np.ptp(values) or not counts.any():
        return
    if np.ptp(values) > _WIDEST:
        evidence = f"Its values run from {values.min():.4g} to {values.max():.4g}"
    else:
        if (values[counts > 0] == 0).any():
            return
        columns = linalg.orth(np.column_stack([np.ones(len(values)), matrix[used]]))
        columns *= np.sqrt(len(values))
        with np.errstate(divide="ignore"):
            given, logged = (
                _fitted(columns, others + offset, weights, counts)
                for offset in (values, np.log(values))
            )
        gain = 2 * counts[counts > 0] @ (logged[counts > 0] - given[counts > 0])
        groups = _groups(obs)[used]
        seen, due = np.bincount(groups, counts), np.bincount(groups, weights * np.exp(logged))
        dispersion = np.mean((seen - due)[due > 0] ** 2 / due[due > 0])
        if gain < _DECISIVE * max(float(dispersion), 1):
            return
        evidence = f"The points follow {text} itself far better (by {gain:.0f} in deviance)"
    raise InputError(
        f"offset({text}) makes the intensity proportional to exp({text}). {evidence}, so it seems "
        f"to be an exposure. Write offset(log({text})); or, if it is a logarithm already, "
        f"offset(I({text}))."
    )
