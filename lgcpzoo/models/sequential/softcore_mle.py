"""Maximum likelihood for the soft core. The noise is profiled out, so it can be exactly 0."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy import optimize, special

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.likelihoods.arrivals import NOISE
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.engines.base import Context, Engine
from lgcpzoo.engines.draws.report import Report
from lgcpzoo.engines.draws.variables import Draws, require_few_draws
from lgcpzoo.errors import InputError, whole
from lgcpzoo.models.base.model import Model, parts_of
from lgcpzoo.models.sequential.process import Arrivals
from lgcpzoo.models.sequential.softcore_integrals import arrivals

NAMES = ("radius", "softness", "noise")
MIN_SOFTNESS = 0.02


class Profile(NamedTuple):
    """The likelihood at the logs of the radius and the softness.

    Attributes:
        shares: Each point's probability of being noise.
        scores: Each point's derivatives by the two logs and by the noise, (points, 3).
    """

    logs: Floats
    noise: float
    value: float
    shares: Floats
    scores: Floats


def _best_noise(ratios: Floats) -> float:
    """The share of uniform points, from each one's log density over the uniform's."""
    excess = np.expm1(np.clip(-ratios, -30, 30))
    if excess.sum() <= 0:
        return 0.0
    highest = 1 - 1e-6

    def slope(noise: float) -> float:
        return float(np.sum(excess / (1 + noise * excess)))

    return highest if slope(highest) >= 0 else optimize.brentq(slope, 0, highest, xtol=1e-14)


def profile(layout: Arrivals, logs: Floats, noise: float | None) -> Profile:
    """The log-likelihood and its scores at the given noise; with None, at the best noise."""
    densities, jacobian = arrivals.host(layout, logs)
    ratios = densities + layout.log_total
    noise = _best_noise(ratios) if noise is None else noise
    with np.errstate(divide="ignore", over="ignore"):
        mixed = np.logaddexp(np.log1p(-noise) + ratios, np.log(noise))
        shares = np.exp(np.log(noise) - mixed)
        noise_scores = np.exp(-mixed) - np.exp(ratios - mixed)
        scores = np.column_stack([(1 - shares)[:, None] * jacobian, noise_scores])
    return Profile(logs, noise, float(np.sum(mixed - layout.log_total)), shares, scores)


def fixed_values(parts: dict[str, Prior]) -> list[float | None]:
    """The fixed value of each of `NAMES`, or None where it is estimated."""
    priors = [parts.get(name, 0.0) for name in NAMES]
    return [None if isinstance(prior, dist.Distribution) else float(prior) for prior in priors]


def maximise(layout: Arrivals, fixed: list[float | None]) -> tuple[Profile, np.ndarray]:
    """The maximum, and which of the two logs ended at a bound of the search."""
    spacing = float(np.sqrt(np.exp(layout.log_total) / len(layout.xy)))
    bounds = np.log([(spacing / 1000, 3 * spacing), (MIN_SOFTNESS, 1)])
    start = np.log([0.4 * spacing, 0.6])
    for axis, value in enumerate(fixed[:2]):
        if value is not None:
            start[axis] = bounds[axis] = np.log(value)
    best = profile(layout, start, fixed[2])

    def objective(logs: Floats) -> tuple[float, Floats]:
        nonlocal best
        here = profile(layout, logs.copy(), fixed[2])
        best = max(best, here, key=lambda candidate: np.nan_to_num(candidate.value, nan=-np.inf))
        # Close pairs make the likelihood fall as a double exponential, which this tames.
        excess = -float(here.value / len(layout.xy) + layout.log_total)
        return np.arcsinh(excess), -here.scores[:, :2].mean(axis=0) / np.hypot(1, excess)

    if None in fixed[:2]:
        stop = {"ftol": 1e-13, "gtol": 1e-7}
        optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=stop
        )
    return best, np.isclose(best.logs[:, None], bounds).any(axis=1) & (bounds[:, 0] < bounds[:, 1])


@dataclass(frozen=True, kw_only=True)
class SoftcoreMaximum(Engine[Model]):
    """Maximise the exact likelihood. Standard errors come from the observed information.

    Attributes:
        draws: The number of draws from the estimate's asymptotic normal, for simulation.
    """

    traces: ClassVar[bool] = False

    draws: int = 1000

    def run(self, model: Model, context: Context) -> tuple[Draws, Report]:
        draws = whole("draws", self.draws, least=10)
        layout = parts_of(model)["layout"]
        fixed = fixed_values(parts_of(model))
        require_few_draws(draws)
        if len(layout.xy) < 3:
            raise InputError(
                "method='mle' needs at least 3 points. Use the default, method='mcmc'."
            )
        best, at_bound = maximise(layout, fixed)
        estimate = np.append(np.exp(best.logs), best.noise)
        estimated = np.array([value is None for value in fixed])
        free = estimated & np.append(~at_bound, 0 < best.noise < 0.999)
        # In the logs of the radius and the softness, and the logit of the noise.
        slopes = np.array([1, 1, best.noise * (1 - best.noise)])

        def moved(step: Floats) -> Floats:
            """The three parameters after a step from the maximum, in the logs and the logit."""
            if free[2]:
                noise = special.expit(special.logit(best.noise) + step[..., 2])
            else:
                noise = best.noise + 0 * step[..., 2]
            scales = np.exp(best.logs + step[..., :2])
            return np.concatenate([scales, np.asarray(noise)[..., None]], axis=-1)

        def gradient(step: Floats) -> Floats:
            *scales, noise = moved(step)
            return profile(layout, np.log(scales), noise).scores.sum(axis=0)[free] * slopes[free]

        rows = [(gradient(-step) - gradient(step)) / 2e-4 for step in 1e-4 * np.eye(3)[free]]
        information = np.reshape(rows, (free.sum(),) * 2)
        values, vectors = np.linalg.eigh((information + information.T) / 2)
        root = np.zeros((3, 3))
        root[np.ix_(free, free)] = vectors / np.sqrt(np.maximum(values, 1e-6))
        errors = np.linalg.norm(root, axis=1) * slopes * np.append(estimate[:2], 1)
        # An estimate on a bound has no standard error.
        errors[estimated & ~free] = np.nan

        report = Report({"log_likelihood": best.value})
        reported = {name: i for i, name in enumerate(NAMES) if name in model.priors}
        report.moments = {name: (estimate[i], errors[i]) for name, i in reported.items()}
        newton = root[free].T @ gradient(np.zeros(3))
        on_edge = at_bound.any() or best.noise >= 0.999
        if on_edge or values.min(initial=1) < 1e-2 or np.linalg.norm(newton) > 0.01:
            report.problems.append(
                "The likelihood has no clear maximum: the search ended at a radius of "
                f"{estimate[0]:.4g} and a softness of {estimate[1]:.3g}, whose limits are "
                f"{MIN_SOFTNESS} and 1. The points may not repel, or may have a hard core, or "
                "close pairs may need noise=True. method='mcmc' gives the whole posterior."
            )
        sample = moved(np.clip(context.rng.standard_normal((draws, 3)) @ root.T, -5, 5))
        variables = {name: sample[:, i] for name, i in reported.items()}
        variables |= {NOISE: best.shares[None]} if "noise" in variables else {}
        return Draws((1, draws), variables, {}, {}), report
