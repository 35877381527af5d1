"""A simulator with its priors, as a function from unconstrained parameters to distances."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from numpyro.distributions.transforms import biject_to

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.errors import InputError
from lgcpzoo.models.base.family import Generative
from lgcpzoo.models.base.model import Model, family_of, parts_of

# Parameters are transformed this many at a time.
_BLOCK = 256


@jax.jit
def _constrain(priors: list[dist.Distribution], free: jax.Array) -> tuple[jax.Array, jax.Array]:
    columns, density = [], jnp.zeros(len(free))
    for prior, column in zip(priors, free.T, strict=True):
        transform = biject_to(prior.support)
        columns.append(transform(column))
        density += prior.log_prob(columns[-1]) + transform.log_abs_det_jacobian(column, columns[-1])
    return jnp.stack(columns, axis=1), density


@jax.jit
def _draw(priors: list[dist.Distribution], key: jax.Array) -> jax.Array:
    pairs = zip(priors, jax.random.split(key, len(priors)), strict=True)
    free = [biject_to(prior.support).inv(prior.sample(key, (_BLOCK,))) for prior, key in pairs]
    return jnp.stack(free, axis=1)


@dataclass(frozen=True, eq=False)
class Simulator:
    """What `abc` needs of a model.

    Attributes:
        priors: The prior of each scalar variable, or the number at which it is fixed.
        family: The model's functions and its data.
    """

    priors: dict[str, Prior]
    family: "SimulatedFamily"

    @functools.cached_property
    def free(self) -> dict[str, dist.Distribution]:
        """The priors of the variables that are inferred."""
        priors = self.priors.items()
        return {name: prior for name, prior in priors if isinstance(prior, dist.Distribution)}

    def from_prior(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws from the prior on the unconstrained scale, (count, inferred variables)."""
        keys = rng.integers(2**32, size=(-(-count // _BLOCK), 2), dtype=np.uint32)
        return np.concatenate([_draw(list(self.free.values()), key) for key in keys])[:count]

    def constrain(self, free: Floats) -> tuple[dict[str, Floats], Floats]:
        """The variables for each row, and its log prior density on the unconstrained scale."""
        blocks = np.resize(free, (-(-len(free) // _BLOCK), _BLOCK, free.shape[1]))
        results = [jax.device_get(_constrain(list(self.free.values()), block)) for block in blocks]
        columns, density = (
            np.concatenate(part)[: len(free)] for part in zip(*results, strict=True)
        )
        values = dict(zip(self.free, columns.T, strict=True))
        return {
            name: values[name] if name in values else np.full(len(free), fixed)
            for name, fixed in self.priors.items()
        }, density

    def distances(self, values: dict[str, Floats], rng: np.random.Generator) -> Floats:
        """Simulate once for each row. A summary that is not finite is infinitely far."""
        family, count = self.family, len(next(iter(values.values())))
        summaries = [np.ravel(family.summary(data)) for data in family.many(values, rng)]
        rows = np.array(summaries, float)
        if rows.size != count * len(family.observed):
            raise InputError(
                f"The data have {len(family.observed)} summaries, but {count} simulations gave "
                f"the shape {rows.shape}."
            )
        gaps = np.linalg.norm((rows.reshape(count, -1) - family.observed) / family.scale, axis=1)
        return np.where(np.isfinite(gaps), gaps, np.inf)


@dataclass(frozen=True, eq=False, kw_only=True)
class SimulatedFamily(Generative):
    """A model that is known only by how to simulate it. Its parts are its priors.

    Attributes:
        many: Maps a vector of values for each variable, and a Generator, to a sequence of data.
        summary: Maps one data set to a few numbers.
        observed, scale: The data's summaries, and the unit in which each counts.
    """

    many: Callable[[dict[str, Floats], np.random.Generator], Sequence[object]]
    summary: Callable[[Any], ArrayLike]
    observed: Floats
    scale: Floats

    def simulate(self, values: dict[str, Any], rng: np.random.Generator, noise: bool) -> object:
        return self.many({name: np.atleast_1d(value) for name, value in values.items()}, rng)[0]

    def data(self) -> list[ArrayLike]:
        return [*super().data(), self.observed, self.scale]


def simulator_of(model: Model) -> Simulator:
    """The simulator of a model from `from_simulator`, with its present priors."""
    family = family_of(model)
    assert isinstance(family, SimulatedFamily)
    return Simulator(parts_of(model), family)
