"""The Matérn type III process as a model; `Matern3Process` defines it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist

from lgcpzoo.errors import InputError, instance
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.models._matern3_process import Matern3Process
from lgcpzoo.models._matern3_sampler import run_matern3
from lgcpzoo.models._shared import no_likelihood, require_distinct, require_probability
from lgcpzoo.sites.model import Extras, Model
from lgcpzoo.sites.priors import Prior, check_priors, in_words, require_positive
from lgcpzoo.sites.recipes import zoo_model


@zoo_model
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
    given = check_priors(priors, ["intensity", "radius", *["probability"] * bool(probabilistic)])
    density = max(len(pattern), 1) / pattern.window.area
    # No hard core of this density can have a radius much above 1 / sqrt(density).
    defaults = {
        "intensity": dist.LogNormal(math.log(2 * density), 1),
        "radius": dist.Uniform(0, 1.5 / math.sqrt(density)),
    }
    parts = {name: require_positive(name, given.get(name, own)) for name, own in defaults.items()}
    if probabilistic:
        parts["probability"] = require_probability(
            "probability", given.get("probability", dist.Uniform(0, 1))
        )
        if not isinstance(parts["probability"], dist.Distribution) and parts["probability"] == 0:
            raise InputError("A probability of 0 is the Poisson process; use lz.models.poisson.")
    else:
        require_distinct(pattern, "A hard core", "pass probabilistic=True")

    def simulate(values: dict[str, Any], rng: np.random.Generator) -> PointPattern:
        return Matern3Process(**values).simulate(pattern.window, seed=rng)

    extras = Extras(
        engines={"augmented": run_matern3},
        methods=("augmented",),
        exact="augmented",
        pattern=pattern,
        simulate=simulate,
    )
    title = f"Matérn type III process with {'probabilistic' if probabilistic else 'hard'} thinning"
    return Model(
        {"probability": np.float64(1), **parts},
        no_likelihood,
        None,
        title,
        in_words(parts),
        {},
        extras,
    )
