"""What HMC learns from a warm-up window: its coordinates, and the length of its trajectories."""

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.common.coordinates import fit_coordinates
from lgcpzoo.engines.mcmc.chains import Chains
from lgcpzoo.engines.mcmc.stages import Stage

# The fields limit the step size, so the parameters can afford to move this much faster.
_PARAMETER_SPEED = 1.5
# A direction is slowed down once its variance is this many times that given all else.
_MILD_FUNNEL = 3.0
# The fields' coordinates are fitted after so many of the first windows.
_REFITS = 3
# Trajectories are lengthened until successive draws correlate this little, within limits.
_CORRELATION = 0.3
# A quarter turn frees the mean of a Gaussian. A field's parameters follow its squares, and lag.
_MIN_DURATION, _MIN_DURATION_WITH_FIELDS = 1.6, 2.0


def _covariance(rows: np.ndarray, prior: float) -> np.ndarray:
    """The second moments of some rows, drawn towards `prior` times the identity."""
    size = rows.shape[1]
    return (rows.T @ rows + 3 * size * prior * np.eye(size)) / (len(rows) + 3 * size)


def _root(root: Floats, draws: Floats, speed: float, forces: Floats | None) -> Floats:
    """A square root of the centred draws' covariance, times `speed`, in place of an earlier one.

    Across a bent ridge or a funnel, the parameters spread far more widely than they can move in
    one step. The `forces` in the earlier coordinates show that. There the result is nearer the
    geometric mean of both covariances.
    """
    spread = np.linalg.cholesky(_covariance(np.linalg.solve(root, draws.T).T, speed**-2))
    if forces is None:
        return speed * root @ spread
    ratios, axes = np.linalg.eigh(_covariance(forces @ spread, 1.0))
    return speed * root @ spread @ axes / np.maximum(ratios / _MILD_FUNNEL, 1) ** 0.25


def _duration_factor(draws: Floats) -> float:
    """How much longer the trajectories should be, for centred draws by chain and transition."""
    jumps, spreads = np.sum(np.diff(draws, axis=1) ** 2, axis=(0, 1)), np.sum(draws**2, axis=(0, 1))
    slowest = np.max(1 - jumps / (2 * spreads + 1e-300), initial=0)
    # In a Gaussian, the correlation is the cosine of an angle that grows with the length.
    return float(np.clip(np.arccos(_CORRELATION) / np.arccos(min(slowest, 0.99)), 0.7, 1.5))


def retune(chains: Chains, stage: Stage, window: int) -> None:
    """Fit the coordinates (the mass matrix) and the trajectory length to a warm-up window."""
    problem, settled = chains.problem, slice(stage.parameters.shape[1] // 3, None)
    draws = stage.parameters[:, settled] - stage.parameters[:, settled].mean(axis=1, keepdims=True)
    speed = _PARAMETER_SPEED if problem.fields else 1.0
    coordinates, forces = chains.coordinates, np.concatenate(stage.forces[:, settled])
    if refits := window < _REFITS:
        # All but the last serve only the next window.
        states, rough = np.concatenate(stage.snapshots), window < _REFITS - 1
        coordinates = fit_coordinates(problem, chains.target, states, rough=rough)
        coordinates = coordinates._replace(root=speed * coordinates.root)
    root = _root(coordinates.root, np.concatenate(draws), speed, None if refits else forces)
    step_scales = problem.hinted(lambda hint: hint.step_scale)
    chains.coordinates = coordinates._replace(root=root * step_scales[:, None] if refits else root)

    # In the first window the chains are still on their way, which would pass for slow mixing.
    factor = _duration_factor(draws[..., step_scales == 1]) if window else 1.0
    least = _MIN_DURATION_WITH_FIELDS if problem.fields and window else _MIN_DURATION
    chains.duration = float(np.clip(chains.duration * factor, least, problem.tuning.max_duration))
