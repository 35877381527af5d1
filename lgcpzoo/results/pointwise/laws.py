"""Draws from the NumPyro distributions that batches of runs have given."""

from typing import Any

import jax
import numpy as np

from lgcpzoo.errors import InputError


def sample_laws(
    site: str, laws: list[Any], count: int, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """One draw of some shape for each of `count` runs, from batches of a site's distribution."""
    stacked = jax.tree.map(lambda *leaves: np.concatenate(leaves), *laws)

    def sample(law: Any, key: jax.Array) -> jax.Array:
        return law.expand(shape[: len(shape) - law.event_dim]).sample(key)

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(rng.integers(2**62)), count)
        try:
            return np.asarray(jax.jit(jax.vmap(sample))(stacked, keys))
        except (AttributeError, NotImplementedError) as error:
            raise InputError(
                f"The distribution of {site!r} cannot be sampled ({error!r}). Give it a `sample` "
                "method, and list its arguments in `arg_constraints`."
            ) from None
