"""Taking draws into a record, each with its levels drawn afresh."""

from functools import partial

import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.engines.draws.log_linear import BEST_DRAWS, LogLinear
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.laplace.level import GroupLevels, Levels


class PlainRecorder:
    """Runs the model twice for each draw: for its levels, and for what the record keeps.

    Attributes:
        batch: The rows of `add` come in multiples of this.
        best: The number of draws at a time that costs least for each.
    """

    def __init__(self, record: Record, levels: Levels | GroupLevels) -> None:
        self.record, self.batch, self.best = record, record.problem.batch, 32
        self._redraw = levels.redraw

    def add(
        self, numbers: Ints, parameters: Floats, values: list[Floats], rng: np.random.Generator
    ) -> None:
        """As `Record.add`. Rows beyond those of `numbers` only fill the last batch."""
        for first in range(0, len(numbers), self.batch):
            part, drawn = slice(first, first + self.batch), numbers[first : first + self.batch]
            fields, kept = [field[part].copy() for field in values], slice(len(drawn))
            levelled = self._redraw(parameters[part], fields, rng)
            self.record.add(drawn, levelled[kept], [field[kept] for field in fields])


class LogLinearRecorder:
    """Integrates each draw once. A change of level multiplies all of a site's integrals alike."""

    def __init__(self, record: Record, levels: Levels, model: LogLinear) -> None:
        self.record, self.batch, self.best = record, 8, BEST_DRAWS
        self._levels, self._model = levels, model
        sites = zip(record.blocks.values(), record.problem.program.weights, strict=True)
        self._weights = [
            sparse.vstack([blocks.areas, np.array([blocks.whole, weights])]).T.tocsr()
            for blocks, weights in sites
        ]
        pairs = zip(record.blocks.values(), model.matrices, strict=True)
        self._at_events = [blocks.events @ matrix for blocks, matrix in pairs]

    def add(
        self, numbers: Ints, parameters: Floats, values: list[Floats], rng: np.random.Generator
    ) -> None:
        model, kept = self._model, slice(len(numbers))
        inputs = model.inputs(parameters, values)
        integrate = partial(model.integrals, inputs=inputs)
        sums = [integrate(site, weights)[kept] for site, weights in enumerate(self._weights)]
        totals = np.transpose([rows[:, -1] for rows in sums])
        levelled, shifts = self._levels.redraw_given(totals, parameters[kept], model.outcome, rng)
        summaries = []
        sites = self.record.blocks.values(), sums, self._at_events, shifts.T[..., None]
        for blocks, integrals, matrix, shift in zip(*sites, strict=True):
            at_events = (matrix @ inputs).T[kept] + shift * blocks.counts
            raised = integrals * np.exp(shift)
            expected = raised[:, :-2]
            logs = blocks.log_likelihood(at_events, expected)
            summaries.append((logs, expected.sum(axis=1), raised[:, -2]))
        self.record.keep_states(numbers, levelled, [field[kept] for field in values])
        self.record.keep_results(numbers, model.outcome(levelled), summaries)


Recorder = PlainRecorder | LogLinearRecorder


def recorder_of(record: Record, levels: Levels | GroupLevels) -> Recorder:
    """The quickest recorder that serves a record's model."""
    if isinstance(levels, Levels) and (model := LogLinear.of(record.problem)):
        return LogLinearRecorder(record, levels, model)
    return PlainRecorder(record, levels)


def prepare_recording(record: Record, levels: Levels | GroupLevels) -> None:
    """Begin to compile what `recorder_of` will probably need."""
    if isinstance(levels, Levels) and LogLinear.suits(record.problem):
        LogLinear.prepare(record.problem)
    else:
        levels.prepare()
