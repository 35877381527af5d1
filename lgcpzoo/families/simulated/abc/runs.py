"""The simulations of one fit. All else follows from them and the seed, so a checkpoint is a log."""

from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.errors import InputError
from lgcpzoo.families.simulated.abc.simulator import simulator_of
from lgcpzoo.runtime.jobs import job_map
from lgcpzoo.runtime.progress import Progress
from lgcpzoo.runtime.threads import cores
from lgcpzoo.zoo.model import Model

# A task has this many simulations and one Generator; an executor's job has this many tasks.
_TASK, _JOB = 16, 8


def _distances(model: Model, task: tuple[dict[str, Floats], np.random.Generator]) -> Floats:
    return np.asarray(simulator_of(model).distances(*task))


class Runs:
    """Simulates on request, or replays what a checkpoint has."""

    def __init__(
        self, model: Model, executor: Executor | None, progress: Progress, bar: Any
    ) -> None:
        self._model, self._executor, self._watch, self._bar = model, executor, progress, bar
        saved = progress.saved()
        self._replay = np.zeros(0) if saved is None else saved["distances"]
        self._new: list[Floats] = []
        self.made = 0

    def state(self) -> dict[str, Any]:
        """The log."""
        return {"distances": np.concatenate([self._replay, *self._new])}

    def _require_same_simulator(self, first_task: Any) -> None:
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
        count = len(next(iter(values.values())))
        firsts = range(0, count, _TASK)
        tasks = [
            ({name: column[first : first + _TASK] for name, column in values.items()}, own)
            for first, own in zip(firsts, rng.spawn(len(firsts)), strict=True)
        ]
        if len(self._replay) and not self.made:
            self._require_same_simulator(tasks[0])
        parts = [self._replay[self.made : self.made + count]]
        self._bar.update(len(parts[0]))
        for some in self._watch.segments(-(-len(parts[0]) // _TASK), len(tasks), least=_JOB):
            found = job_map(
                partial(_distances, self._model),
                tasks[some.start : some.stop],
                self._executor,
                threads=cores(),
                batch=_JOB,
            )
            parts.append(np.concatenate(found))
            self._new.append(parts[-1])
            self._bar.update(len(parts[-1]))
            self._watch.save(self.state)
        self.made += sum(map(len, parts))
        return np.concatenate(parts)
