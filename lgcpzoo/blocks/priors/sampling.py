"""Drawing a variable from its prior in a NumPyro model, with advice for the engines."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.hierarchical import resolved

# The key under which a site carries its `Hint`.
HINT_KEY = "lgcpzoo_hint"
# A deterministic site whose name ends so is kept for every draw, but not reported.
KEPT_SUFFIX = "@kept"


class Hint(NamedTuple):
    """What a model knows about one variable's posterior. It changes no result, only the way there.

    Attributes:
        start: The value at which samplers hold the variable while they look for a first state.
        multimodal: Whether its posterior may have several modes, which the engines then seek.
        step_scale: Below 1, the samplers move it by shorter steps than its spread suggests.
        local: Whether entry k acts on the nodes of the likelihood's group k alone, as the
            intercepts of replicated plots do.
    """

    start: float | None = None
    multimodal: bool = False
    step_scale: float = 1.0
    local: bool = False


def draw(name: str, prior: Prior, hint: Hint | None = None) -> Any:
    """Sample a variable from its prior, or record its fixed value."""
    if isinstance(prior, dist.Distribution):
        return numpyro.sample(name, resolved(prior), infer={HINT_KEY: hint} if hint else {})
    return numpyro.deterministic(name, jnp.asarray(prior))


def draw_each(name: str, prior: Prior, *shape: int) -> Any:
    """Sample an array whose entries all have one prior, or record its fixed value."""
    is_random = isinstance(prior, dist.Distribution)
    return draw(name, prior.expand(shape).to_event() if is_random else jnp.full(shape, prior))
