"""Sampling a fit's variables from their priors."""

from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Draws
from lgcpzoo.engines.runtime.compiling import SmallJit
from lgcpzoo.engines.runtime.threads import engine_settings
from lgcpzoo.engines.tracing.trace import sample_prior
from lgcpzoo.models.base.model import parts_of

_DRAWS = 2000


def _from_parts(model: object, names: list[str], key: jax.Array) -> dict[str, Any]:
    """For a model that NumPyro cannot run: one draw from each prior that it holds."""
    parts = parts_of(model)
    priors = {name: parts[name] for name in names if isinstance(parts.get(name), dist.Distribution)}
    keys = jax.random.split(key, len(priors))
    return {name: prior.sample(keys[i]) for i, (name, prior) in enumerate(priors.items())}


def sample_priors(
    model: object, args: tuple[object, ...], fitted: Draws, seed: int
) -> Draws | None:
    """One chain of those fitted variables whose priors can be sampled; None if there are none."""
    names = list(fitted.variables)
    if isinstance(fitted, Record):
        sample = partial(sample_prior, model, args)
    else:
        sample = partial(_from_parts, model, names)
    # Compilation drops all that the variables do not depend on, which is nearly the whole model.
    with engine_settings():
        keys = jax.random.split(jax.random.key(seed % 2**32), _DRAWS)
        drawn = SmallJit(jax.vmap(sample)).host(keys)
    known = {
        name: drawn[name] for name in names if name in drawn and not np.isnan(drawn[name]).all()
    }
    return Draws((1, _DRAWS), known, fitted.priors, fitted.dims) if known else None
