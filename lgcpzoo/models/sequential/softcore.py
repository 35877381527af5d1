"""The sequential soft-core model (Kuronen, Myllymäki, Loavenbruck and Särkkä, 2021).

density of the next point at y = (1 - noise) * H(y) / integral of H + noise / area,
H(y) = exp(-sum over earlier points of (radius / distance to y)^(2 / softness)).
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to

from lgcpzoo.blocks.likelihoods.arrivals import observe_arrivals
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
from lgcpzoo.engines.base import Engine
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.trace import trace_model
from lgcpzoo.errors import InputError
from lgcpzoo.models.base.model import Model, parts_of
from lgcpzoo.models.base.recipes import zoo_model
from lgcpzoo.models.common.parts import require_distinct
from lgcpzoo.models.sequential.family import SequentialFamily, arrival_order, radius_prior
from lgcpzoo.models.sequential.process import Arrivals, Rule, SequentialProcess, default_across
from lgcpzoo.models.sequential.softcore_integrals import Series, fit_series, log_densities
from lgcpzoo.models.sequential.softcore_mle import NAMES, SoftcoreMaximum, fixed_values, maximise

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


@zoo_model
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
    title = f"Sequential soft core{' with noise' * bool(noise)}, {len(pattern)} points"
    return Model({"layout": layout, **parts}, _softcore, None, title, in_words(parts), {}, family)
