"""Keeping what matters of each draw, in bounded memory."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Self

import jax
import numpy as np

from lgcpzoo.arrays import Floats, Ints, evenly_spaced
from lgcpzoo.domains.observations.observation import layout_of, rows_of
from lgcpzoo.domains.observations.rows import Rows
from lgcpzoo.engines.draws.spatial_blocks import blocks_of
from lgcpzoo.engines.draws.variables import Draws, require_few_draws, take_rows
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.program import Outcome, colour

# Fields are kept for as many draws as fit in this many values, but within these two counts.
_FIELD_VALUES = 50_000_000
_MIN_KEPT, _MAX_KEPT = 50, 1000
# Beyond this sd of the log intensity, the mean of 1000 draws is off by over 2.5%.
_MAX_LOG_SD = 0.7


class Record(Draws):
    """The draws of a fit. Engines add them in any order, numbered chain after chain.

    Parameters, totals and log-likelihoods are kept for every draw, fields for those in `kept`.

    Attributes:
        ranges: For each field with a spatial range, its shortest and its longest in each draw.
        means: For some observations, the posterior mean intensity at those nodes where the kept
            draws give it poorly and a better estimate is known; NaN at the others.
    """

    # What is kept for each observation, by its name, with a row for each draw.
    SUMMARIES = "totals", "detections", "log_likelihood"

    def __init__(self, problem: Problem, chains: int, draws: int) -> None:
        self.problem, count = problem, chains * draws
        numbers = sum(map(math.prod, problem.variables.values())) + 66 * len(problem.observations)
        numbers += sum(len(rows.xy) for rows in self.rows.values())
        require_few_draws(count, numbers + problem.size)
        variables = {name: np.zeros((count, *shape)) for name, shape in problem.variables.items()}
        super().__init__((chains, draws), variables, problem.priors, problem.dims)
        sizes = [field.value_size for field in problem.program.fields]
        self._room = room = int(np.clip(_FIELD_VALUES // max(sum(sizes), 1), _MIN_KEPT, _MAX_KEPT))
        self.kept = np.linspace(0, count, min(room, count), endpoint=False).astype(int)
        self.parameters = np.zeros((count, problem.size))
        self.fields = [np.zeros((len(self.kept), size), dtype=np.float32) for size in sizes]
        self.ranges = {name: np.zeros((count, 2)) for name in problem.prior_ranges}
        self.blocks = {name: blocks_of(obs) for name, obs in problem.observations.items()}
        self.means: dict[str, np.ndarray] = {}
        self.totals = {name: np.zeros(count) for name in self.blocks}
        self.detections = {name: np.zeros(count) for name in self.blocks}
        widths = {name: len(blocks.counts) for name, blocks in self.blocks.items()}
        self.log_likelihood = {name: np.zeros((count, width)) for name, width in widths.items()}
        for name, rows in problem.rows.items():
            self.log_likelihood[name] = np.zeros((count, len(rows.xy)), dtype=np.float32)

    @property
    def rows(self) -> dict[str, Rows]:
        """The data of each site whose log-likelihood is by row, counts in polygons included."""
        held = {name: rows_of(obs) for name, obs in self.problem.observations.items()}
        return {name: rows for name, rows in held.items() if rows} | self.problem.rows

    def outcomes(
        self, picks: Ints | None = None, problem: Problem | None = None
    ) -> Iterator[Outcome]:
        """Batches of runs of the model, or of another on the same draws, for some of the kept."""
        problem = problem or self.problem
        picks = np.arange(len(self.kept)) if picks is None else picks
        for first in range(0, len(picks), problem.batch):
            rows = picks[first : first + problem.batch]
            fields = [field[rows] for field in self.fields]
            with jax.enable_x64(True):
                outcome = problem.run(self.parameters[self.kept[rows]], fields)
            yield outcome

    def arrays(self) -> list[np.ndarray]:
        """Every array that an engine fills in, in the order that a checkpoint keeps."""
        summaries = [array for name in self.SUMMARIES for array in getattr(self, name).values()]
        fields = [self.kept, *self.fields, *self.ranges.values()]
        return [*super().arrays(), self.parameters, *fields, *summaries]

    def spaced(self, count: int) -> Ints:
        """At most so many evenly spaced positions among the kept draws."""
        return evenly_spaced(len(self.kept), count)

    def shortened(self, count: int) -> Self:
        """The first draws of each chain."""
        short, rows = super().shortened(count), self._first(count)
        within = np.isin(self.kept, rows)
        short.kept = np.searchsorted(rows, self.kept[within])
        short.fields = [values[within] for values in self.fields]
        short.parameters = self.parameters[rows]
        for name in ("ranges", *self.SUMMARIES):
            setattr(short, name, take_rows(getattr(self, name), rows))
        return short

    def lengthen(self, count: int) -> None:
        """Make room for `count` draws in each chain. Some kept fields give way to later ones."""
        chains, length = self.shape
        total = min(self._room, chains * count)
        staying = self.spaced(min(total * length // count, len(self.kept)))
        later = np.flatnonzero(np.arange(chains * count) % count >= length)
        later = later[np.linspace(0, len(later), total - len(staying), endpoint=False).astype(int)]
        chain, draw = np.divmod(self.kept[staying], length)
        kept = np.concatenate([chain * count + draw, later])
        self.kept, order = np.sort(kept), np.argsort(kept)
        sources = np.pad(staying, (0, len(later)))[order]
        self.fields = [values[sources] for values in self.fields]
        self.parameters = self._widened({"": self.parameters}, count)[""]
        for name in ("ranges", *self.SUMMARIES):
            setattr(self, name, self._widened(getattr(self, name), count))
        super().lengthen(count)

    def add(self, numbers: Ints, parameters: np.ndarray, values: list[np.ndarray]) -> None:
        """Take the draws with these numbers: a row of parameters and of each field for each."""
        self.keep_states(numbers, parameters, values)
        batch = self.problem.batch
        for first in range(0, len(numbers), batch):
            part = slice(first, first + batch)
            outcome = self.problem.run(parameters[part], [value[part] for value in values])
            pairs = zip(self.blocks.values(), outcome.predictors, strict=True)
            summaries = [blocks.summarise(predictor) for blocks, predictor in pairs]
            self.keep_results(numbers[part], outcome, summaries)

    def keep_states(self, numbers: Ints, parameters: np.ndarray, values: list[np.ndarray]) -> None:
        """The first half of `add`: keep the parameters and the fields themselves."""
        self.parameters[numbers] = parameters
        kept = np.isin(numbers, self.kept)
        rows = np.searchsorted(self.kept, numbers[kept])
        for fields, value in zip(self.fields, values, strict=True):
            fields[rows] = value if kept.all() else value[kept]

    def keep_results(
        self, numbers: Ints, outcome: Outcome, summaries: Sequence[Sequence[np.ndarray]]
    ) -> None:
        """The second half: keep a batch of runs, and each `SpatialBlocks.summarise` of it."""
        for name, store in (self.variables | self.unreported).items():
            store[numbers] = outcome.variables[name]
        latents = self.problem.fields, self.problem.program.fields, outcome.hyperparameters
        for name, field, hyperparameters in zip(*latents, strict=True):
            if (ranges := field.ranges(hyperparameters)) is not None:
                self.ranges[name][numbers] = np.sort(ranges.reshape(len(numbers), -1))[:, [0, -1]]
        for name, (logs, detections, totals) in zip(self.blocks, summaries, strict=True):
            self.log_likelihood[name][numbers] = logs
            self.detections[name][numbers], self.totals[name][numbers] = detections, totals
        for name, site in outcome.rows.items():
            self.log_likelihood[name][numbers] = site.log_prob

    def keep_means(self, means: list[Floats], inflations: list[Floats]) -> None:
        """Keep closed-form mean intensities where the draws are too uncertain to give them.

        Both arguments have a vector for each observation. `inflations` are half the variance of
        the log intensity.
        """
        sites = zip(self.problem.observations.items(), means, inflations, strict=True)
        for (site, obs), mean, inflation in sites:
            wide = 2 * inflation > _MAX_LOG_SD**2
            if wide.any() and np.isfinite(mean).all():
                if obs.survey is None and not self.problem.thinned:
                    # The draws' levels are exact, and fix the total better than the Gaussian does.
                    mean = mean * self.totals[site].mean() / (layout_of(obs).areas @ mean)
                self.means[site] = np.where(wide, mean, np.nan)

    def with_fresh_fields(self, picks: Ints, rng: np.random.Generator) -> "Record":
        """Some of the kept draws, with fields drawn from their prior given the parameters.

        The blocks of terms are effects of covariates, and stay as they were fitted.
        """
        fresh, program = copy.copy(self), self.problem.program
        likelihoods = (likelihood.for_new_data() for likelihood in program.likelihoods)
        fresh.problem = self.problem.with_likelihoods(likelihoods)
        fresh.kept, fresh.means = self.kept[picks], {}
        draws = []
        for parameters in self.parameters[fresh.kept]:
            whites = [rng.standard_normal(field.white_size) for field in program.fields]
            draws.append(colour.host(program, parameters, whites))
        fresh.fields = [np.array(values, dtype=np.float32) for values in zip(*draws, strict=True)]
        for number, name in enumerate(self.problem.fields):
            if name in self.problem.terms:
                fresh.fields[number] = self.fields[number][picks]
        return fresh
