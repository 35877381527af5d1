"""The simulations of one fit. All else follows from them and the seed, so a checkpoint is a log."""

from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.runtime.progress import Progress
from lgcpzoo.engines.runtime.threads import cores, job_map
from lgcpzoo.errors import InputError
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.simulated.abc.simulator import simulator_of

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
