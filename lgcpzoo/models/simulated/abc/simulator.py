"""A simulator as a function from parameters to distances, and the log of its runs."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from numpyro.distributions.transforms import biject_to

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.engines.runtime.progress import Progress
from lgcpzoo.engines.runtime.threads import cores, job_map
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


# A task has this many simulations and one Generator; an executor's job has this many tasks.
_TASK, _JOB = 16, 8
_Task = tuple[dict[str, Floats], np.random.Generator]


def _distances(model: Model, task: _Task) -> Floats:
    return np.asarray(simulator_of(model).distances(*task))


class Runs:
    """Simulates on request, or replays what a checkpoint has.

    Attributes:
        count: The number of simulations so far, the replayed ones included.
    """

    def __init__(
        self, model: Model, executor: Executor | None, progress: Progress, bar: Any
    ) -> None:
        self._model, self._executor, self._progress, self._bar = model, executor, progress, bar
        saved = progress.saved()
        self._replay = np.zeros(0) if saved is None else saved["distances"]
        self._new: list[Floats] = []
        self.count = 0

    def state(self) -> dict[str, Floats]:
        """The state for a checkpoint: the distance of every simulation so far, in order."""
        return {"distances": np.concatenate([self._replay, *self._new])}

    def _require_same_simulator(self, first_task: _Task) -> None:
        """A function has no fingerprint, so the log's first simulations are made again."""
        [again] = job_map(partial(_distances, self._model), [first_task], self._executor)
        if not np.allclose(again, self._replay[: len(again)], rtol=1e-9, atol=0):
            raise InputError(
                "The checkpoint is that of another run: its first simulations now give other "
                "summaries. Either `simulate` or `summary` has changed, or one of them draws from "
                "something other than the Generator that it is given. Restore them, choose "
                "another file, or delete it."
            )

    def __call__(self, values: dict[str, Floats], rng: np.random.Generator) -> Floats:
        """The distance of one simulation for each row; after Ctrl-C, for only the first rows."""
        size = len(next(iter(values.values())))
        firsts = range(0, size, _TASK)
        tasks = [
            ({name: column[first : first + _TASK] for name, column in values.items()}, task_rng)
            for first, task_rng in zip(firsts, rng.spawn(len(firsts)), strict=True)
        ]
        if len(self._replay) and not self.count:
            self._require_same_simulator(tasks[0])
        parts = [self._replay[self.count : self.count + size]]
        self._bar.update(len(parts[0]))
        simulate = partial(_distances, self._model)
        for segment in self._progress.segments(-(-len(parts[0]) // _TASK), len(tasks), least=_JOB):
            pending = tasks[segment.start : segment.stop]
            distances = job_map(simulate, pending, self._executor, threads=cores(), batch=_JOB)
            parts.append(np.concatenate(distances))
            self._new.append(parts[-1])
            self._bar.update(len(parts[-1]))
            self._progress.save(self.state)
        self.count += sum(map(len, parts))
        return np.concatenate(parts)
