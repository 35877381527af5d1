"""The sequential soft-core model (Kuronen, Myllymäki, Loavenbruck and Särkkä, 2021).

density of the next point at y = (1 - noise) * H(y) / integral of H + noise / area,
H(y) = exp(-sum over earlier points of (radius / distance to y)^(2 / softness)).

Maximum likelihood profiles the noise out, so that it can be exactly 0.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to
from scipy import optimize, special

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.likelihoods.likelihood import NOISE, observe_arrivals
from lgcpzoo.blocks.priors.arguments import (
    check_priors,
    require_positive,
    require_probability,
    wants_papers,
)
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.sampling import draw
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.engines.base import Context, Engine
from lgcpzoo.engines.draws.variables import Draws, Report, require_few_draws
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.trace import trace_model
from lgcpzoo.errors import InputError, whole
from lgcpzoo.models.base.model import Model, parts_of
from lgcpzoo.models.common.field import without_field
from lgcpzoo.models.common.parts import REGULAR, require_distinct
from lgcpzoo.models.sequential.family import SequentialFamily, arrival_order, radius_prior
from lgcpzoo.models.sequential.process import Arrivals, Rule, SequentialProcess, default_across
from lgcpzoo.models.sequential.softcore_integrals import Series, arrivals, fit_series, log_densities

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


# The series covers this many standard errors to each side; or, if that fails its check, fewer.
_REACHES = 6, 4


def _softcore(
    _: None,
    layout: Arrivals,
    radius: Prior,
    softness: Prior,
    noise: Prior = None,
    series: Series | None = None,
) -> None:
    radius, softness = draw("radius", radius), draw("softness", softness)
    noise = 0.0 if noise is None else draw("noise", noise)
    if series is None:
        logs = Rule.softcore(radius, softness).log_densities(layout)
    else:
        logs = log_densities(layout, series, jnp.stack([jnp.log(radius), softness]))
    observe_arrivals("points", logs, noise, layout.log_total)


def _trace(model: Model, *, interpolate: bool) -> Problem:
    """The problem that the samplers get: started at the maximum, with a series around it."""
    layout, parts = parts_of(model)["layout"], parts_of(model)
    if len(layout.xy) < 20:
        return trace_model(model, ())
    best, at_bound = maximise(layout, fixed_values(parts))
    centre = np.array([best.logs[0], np.exp(best.logs[1])])
    scores = (best.scores / [1, centre[1], 1])[:, : 2 + (best.noise > 0)]
    errors = np.sqrt(np.diag(np.linalg.inv(scores.T @ scores + np.eye(scores.shape[1]))))[:2]
    errors = np.clip(errors, np.array([0.25, 0.5]) / np.sqrt(len(layout.xy)), 0.3)

    def attempt(reach: float) -> tuple[Series, float] | None:
        corners = [centre - reach * errors, centre + reach * errors]
        low, high = np.clip(corners, [-np.inf, 1e-4], [np.inf, 1])
        return fit_series(layout, (low + high) / 2, (high - low) / 2)

    # Whatever lies outside the box is still right, only slower.
    fitted = next(filter(None, map(attempt, _REACHES)), None) if interpolate else None
    series, error = fitted or (None, None)
    problem = trace_model(dataclasses.replace(model, _parts=parts | {"series": series}), ())

    start = problem.start.copy()
    values = [*np.exp(best.logs), max(best.noise, 1 / len(layout.xy))]
    for name, value in zip(NAMES, values, strict=True):
        if name in problem.sites and not at_bound.any():
            free = float(biject_to(parts[name].support).inv(value))
            start[problem.sites[name]] = free if np.isfinite(free) else start[problem.sites[name]]
    return dataclasses.replace(problem, start=start, diagnostics={"interpolation_error": error})


@dataclass(frozen=True, eq=False, kw_only=True)
class _Family(SequentialFamily):
    """The soft core's methods, its start at the maximum of the likelihood, and its simulator.

    Attributes:
        interpolate: Whether the samplers may use a Chebyshev series for the costly integrals.
    """

    methods = "mcmc", "nuts", "ram", "mle"
    engines: ClassVar[Mapping[str, type[Engine]]] = {"mle": SoftcoreMaximum}

    interpolate: bool

    def trace(self, model: Model, args: tuple[object, ...]) -> Problem:
        return _trace(model, interpolate=self.interpolate)

    def simulate(
        self, values: dict[str, Any], rng: np.random.Generator, noise: bool
    ) -> PointPattern:
        process = SequentialProcess.softcore(**{name: float(values[name]) for name in values})
        return process.simulate(self.pattern.window, len(self.pattern), seed=rng, noise=noise)


@without_field(REGULAR)
def softcore(
    pattern: PointPattern,
    *,
    noise: bool = False,
    order: str | None = None,
    descending: bool = False,
    priors: Mapping[str, Prior] | str | None = None,
    across: int | None = None,
    interpolate: bool = True,
) -> Model:
    """Points that arrive one by one, each avoiding the earlier ones.

    Its variables are `radius`, `softness` (near 0 for a hard core, at most 1) and `noise`.

    Args:
        noise: Whether a share of the points is uniform, such as false detections.
        order: The mark that gives the order of arrival. The default is that of the rows.
        descending: Whether the greatest value, or the last row, came first.
        priors: Maps a variable's name to a distribution or a fixed value. "kuronen" is the
            paper's, in pixels.
        across: The number of the quadrature's cells along the window's longer side. The default
            is 120, or 4 to the mean spacing of the points if that is more.
        interpolate: False makes the samplers compute every normalising integral in full.
    """
    rows = arrival_order(pattern, order, descending)
    if not isinstance(noise, bool | np.bool_):
        raise InputError(
            f"noise must be True or False. To fix it, add priors={{'noise': {noise!r}}}."
        )
    paper = wants_papers(priors, "kuronen")
    given = check_priors(None if paper else priors, NAMES[: 2 + bool(noise)])
    radius = given.get("radius", radius_prior(pattern, paper))
    parts = {"radius": require_positive("radius", radius)}
    # The data cannot tell a very small softness from none, where the likelihood has jumps.
    uniform = dist.Uniform(0, 1)
    defaults = {"softness": uniform if paper else dist.Beta(2, 2), "noise": uniform}
    for name in NAMES[1 : 2 + bool(noise)]:
        parts[name] = require_probability(name, given.get(name, defaults[name]))
    require_positive("softness", parts["softness"])
    if fixed_values(parts)[2] == 0:
        require_distinct(pattern, "A soft core", "pass noise=True")
    across = default_across(pattern) if across is None else across
    layout = Arrivals.of(pattern[rows], across)

    family = _Family(
        pattern=pattern,
        rows=rows,
        layout=layout,
        interpolate=bool(interpolate),
        resolved={"across": across},
    )
    title = f"Sequential soft core{' with noise' if noise else ''}, {len(pattern)} points"
    return Model({"layout": layout, **parts}, _softcore, None, title, in_words(parts), {}, family)
