"""The generative model of sweat glands (Kuronen, Myllymäki, Loavenbruck and Särkkä, 2021).

Simple sequential inhibition is run to saturation. Each point is then moved by a Gaussian, and kept
with a probability. There is no likelihood, so it is fitted by ABC on three summaries.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import numpyro.distributions as dist

from lgcpzoo import simulate
from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.priors.arguments import (
    check_priors,
    require_positive,
    require_probability,
    wants_papers,
)
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.errors import InputError, instance
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.common.field import without_field
from lgcpzoo.models.common.parts import REGULAR
from lgcpzoo.models.simulated.from_simulator import from_simulator
from lgcpzoo.stats._arguments import Replicate
from lgcpzoo.stats._distances import median_empty_space
from lgcpzoo.stats._second_order import smoothed_pairs

_PAPERS_SIZE = math.sqrt(2591 * 1943)
_MIN_POINTS = 10
# The default prior mean of sigma, in spacings. A prior far below the data starves ABC of matches.
_DISPLACEMENT = 0.15


def _first_reaching(level: float, r: Floats, values: Floats) -> float:
    """The first distance where a function reaches a level, interpolated; or else the last one."""
    if not (values >= level).any():
        return float(r[-1])
    k = int(np.argmax(values >= level))
    return float(np.interp(level, values[k - 1 : k + 1], r[k - 1 : k + 1]) if k else r[0])


def summaries(pattern: PointPattern, r: Floats, step: float) -> list[float]:
    """The first of the distances `r` where g reaches 0.75, and 1; and where F reaches 0.5."""
    if len(pattern) < 2:
        return [math.nan] * 3
    half_width = 0.15 * math.sqrt(pattern.window.area / len(pattern))
    g = smoothed_pairs([Replicate(pattern, None, None, None)], r, "translate", half_width)
    crossings = [_first_reaching(level, r, g) for level in (0.75, 1)]
    return [*crossings, median_empty_space(pattern, step)]


@without_field(REGULAR)
def disturbed_ssi(
    pattern: PointPattern, *, priors: Mapping[str, Prior] | str | None = None
) -> Model:
    """A packed pattern that is seen displaced and thinned. Its one engine is "abc".

    Its variables are the inhibition `radius`, the displacement's `sigma`, and `activation`, the
    probability that a point is seen.

    Args:
        pattern: At least 10 points.
        priors: Maps a variable's name to a distribution or a fixed value. The defaults have the
            paper's forms, scaled to the points' spacing; "kuronen" is the paper's, in pixels.
    """
    instance("pattern", pattern, PointPattern)
    if len(pattern) < _MIN_POINTS:
        raise InputError(
            f"The summaries need at least {_MIN_POINTS} points, and there are {len(pattern)}."
        )
    window = pattern.window
    paper = wants_papers(priors, "kuronen")
    spacing = math.sqrt(window.area / len(pattern))
    pixel = 1.0 if paper else min(window.size / _PAPERS_SIZE, spacing / 80)
    # The paper's radius has no upper limit, but above 0.84 spacings too few points would fit.
    # The least activation, 0.1, goes with a radius of 0.26 spacings.
    min_radius = 40 if paper else min(40 * pixel, spacing / 4)
    defaults = {
        "radius": dist.Uniform(min_radius, max(1.25 * spacing, 50 * pixel)),
        "sigma": dist.Gamma(10 / 3, 1 / 3 if paper else 10 / 3 / (_DISPLACEMENT * spacing)),
        "activation": dist.Uniform(0.1, 1),
    }
    chosen = defaults | check_priors(None if paper else priors, defaults)
    require_positive("radius", chosen["radius"])
    require_positive("sigma", chosen["sigma"], zero=True)
    require_probability("activation", chosen["activation"])

    def simulator(values: dict[str, Any], rng: np.random.Generator) -> PointPattern:
        return simulate.disturbed_ssi(window, **values, seed=rng)

    r = np.linspace(10 * pixel, max(1.6 * spacing, 20 * pixel), 100)
    summary = partial(summaries, r=r, step=spacing / 2)
    title = f"Disturbed simple sequential inhibition, {len(pattern)} points"
    return from_simulator(pattern, simulator, summary, chosen, title=title)
