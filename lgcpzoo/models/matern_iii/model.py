"""The Matérn type III process as a model; `Matern3Process` defines it."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import numpyro.distributions as dist

from lgcpzoo.blocks.priors.arguments import check_priors, require_positive, require_probability
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.engines.base import Engine
from lgcpzoo.errors import InputError, instance
from lgcpzoo.models.base.family import Generative
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.common.field import without_field
from lgcpzoo.models.common.parts import REGULAR, no_likelihood, require_distinct
from lgcpzoo.models.matern_iii.process import Matern3Process
from lgcpzoo.models.matern_iii.sampler import Matern3Gibbs


class _Family(Generative):
    """The Matérn III model's one engine, a Gibbs sampler, and its simulator."""

    methods, exact_method = ("augmented",), "augmented"
    engines: ClassVar[Mapping[str, type[Engine]]] = {"augmented": Matern3Gibbs}
    pattern: PointPattern

    def simulate(
        self, values: dict[str, Any], rng: np.random.Generator, noise: bool
    ) -> PointPattern:
        return Matern3Process(**values).simulate(self.pattern.window, seed=rng)


@without_field(REGULAR)
def matern3(
    pattern: PointPattern, *, probabilistic: bool = False, priors: Mapping[str, Prior] | None = None
) -> Model:
    """A Poisson process in which earlier points delete later ones nearby.

    Its variables are the `intensity` before thinning, the `radius` and, if `probabilistic`, the
    `probability`. The birth times are not observed. Its one engine is "augmented", or "mcmc".

    Args:
        probabilistic: False is a hard core. With True, a point deletes each later one within the
            radius with a probability that is estimated.
        priors: Maps a variable's name to a NumPyro distribution or a fixed value.
    """
    instance("pattern", pattern, PointPattern)
    instance("probabilistic", probabilistic, bool, np.bool_)
    given = check_priors(
        priors, ["intensity", "radius", *(["probability"] if probabilistic else [])]
    )
    density = max(len(pattern), 1) / pattern.window.area
    # No hard core of this density can have a radius much above 1 / sqrt(density).
    defaults = {
        "intensity": dist.LogNormal(math.log(2 * density), 1),
        "radius": dist.Uniform(0, 1.5 / math.sqrt(density)),
    }
    parts = {name: require_positive(name, given.get(name, defaults[name])) for name in defaults}
    if probabilistic:
        probability = given.get("probability", dist.Uniform(0, 1))
        parts["probability"] = require_probability("probability", probability)
        if not isinstance(parts["probability"], dist.Distribution) and parts["probability"] == 0:
            raise InputError("A probability of 0 is the Poisson process; use lz.models.poisson.")
    else:
        require_distinct(pattern, "A hard core", "pass probabilistic=True")

    title = f"Matérn type III process with {'probabilistic' if probabilistic else 'hard'} thinning"
    words, parts = in_words(parts), {"probability": np.float64(1), **parts}
    return Model(parts, no_likelihood, None, title, words, {}, _Family(pattern=pattern))
