"""Keeping what matters of each draw, in bounded memory."""

import copy
import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from lgcpzoo.geometry.tiling import Tiling
from lgcpzoo.inference.draws import Draws, require_few_draws
from lgcpzoo.inference.program import Outcome, Problem, colour
from lgcpzoo.sites.clumps import Clumps, Nugget
from lgcpzoo.sites.observation import Observation

# Fields are kept for as many draws as fit in this many values, but within these two counts.
_FIELD_VALUES = 50_000_000
_FEWEST_KEPT, _MOST_KEPT = 50, 1000


@dataclass
class Report:
    """What an engine says about its run.

    Attributes:
        diagnostics: Figures about the run as a whole.
        problems: Why the result should not be trusted, each with its remedy.
        cautions: Known errors of the approximation that apply to this fit.
        notes: Lesser ones, for which `auto` does not turn to another engine.
        sample_stats: Arrays of shape (chains, draws).
        moments: The mean and sd of each variable, where they are known better than from draws.
        table: Further columns for the summary.
        warm: Where the engine ended, for its own use as `Problem.warm`.
    """

    diagnostics: dict[str, Any] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    moments: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    table: pd.DataFrame | None = None
    warm: Any = None
    notes: list[str] = field(default_factory=list)


class Blocks:
    """About 64 rectangles that depend on the window alone, and the likelihood in each.

    Attributes:
        areas: Blocks by nodes; the searched area that each node stands for in each block.
        of_point, counts: The block of each point, and the number of points in each block.
    """

    def __init__(self, obs: Observation) -> None:
        tiling = Tiling.blocks(obs.window)
        blocks, _, shares = obs._nodes.pieces.shares(tiling)
        boxes = tiling.boxes(blocks)
        self.centres = (boxes[:, :2] + boxes[:, 2:]) / 2
        self.areas, self._obs = shares @ obs._nodes.searched, obs
        self.of_point = tiling.locate_among(blocks, obs.pattern.xy)
        self.counts = np.bincount(self.of_point, minlength=len(blocks))
        where = self.of_point, obs._nodes.events
        self._events = sparse.csr_array((np.ones(len(obs.pattern)), where), shape=self.areas.shape)

    @functools.cached_property
    def clumps(self) -> Clumps:
        """The events as a nugget sees them."""
        return Clumps.of(self._obs)

    def summarise(self, outcome: Outcome, number: int) -> tuple[np.ndarray, ...]:
        """For each draw: each block's log-likelihood; the expected detections and points.

        `number` is that of the observation in the outcome.
        """
        log_intensity, thinning = outcome.log_intensities[number], outcome.thinnings[number]
        columns = np.ascontiguousarray(log_intensity.T)
        rates = np.exp(columns)
        expected = self.areas @ rates
        parent = rates.T if thinning is None else np.exp(thinning[0])
        logs = self._events @ columns - expected
        if (area := outcome.nuggets[number]) is not None:
            nugget = Nugget(self.clumps, area[:, None], thinning and thinning[1])
            at_events, at_nodes = nugget.terms(self._obs.weights, log_intensity)
            logs = self.areas @ (at_nodes * self.clumps.inverse_areas).T
            np.add.at(logs, self.of_point, at_events.T[: len(self.of_point)])
        return logs.T, expected.sum(axis=0), parent @ self._obs._areas


class Record(Draws):
    """The draws of a fit. Engines add them in any order, numbered chain after chain.

    Parameters, totals and block likelihoods are kept for every draw, fields for those in `kept`.

    Attributes:
        means: For some observations, the posterior mean intensity at those nodes where the kept
            draws give it poorly and a better estimate is known; NaN at the others.
    """

    # What is kept for each observation, by its name, with a row for each draw.
    SUMMARIES = "totals", "detections", "log_likelihood"

    def __init__(self, problem: Problem, chains: int, draws: int) -> None:
        self.problem, count = problem, chains * draws
        numbers = sum(map(math.prod, problem.variables.values())) + 66 * len(problem.observations)
        require_few_draws(count, numbers + problem.size)
        variables = {n: np.zeros((count, *shape)) for n, shape in problem.variables.items()}
        super().__init__((chains, draws), variables, problem.priors, problem.dims)
        sizes = [field.value_size for field in problem.program.fields]
        room = int(np.clip(_FIELD_VALUES // max(sum(sizes), 1), _FEWEST_KEPT, _MOST_KEPT))
        self.kept = np.linspace(0, count, min(room, count), endpoint=False).astype(int)
        self.parameters = np.zeros((count, problem.size))
        self.fields = [np.zeros((len(self.kept), size), dtype=np.float32) for size in sizes]
        self.ranges = np.zeros((len(sizes), count, 2))  # each field's shortest and longest
        self.blocks = {name: Blocks(obs) for name, obs in problem.observations.items()}
        self.means: dict[str, np.ndarray] = {}
        self.totals = {name: np.zeros(count) for name in self.blocks}
        self.detections = {name: np.zeros(count) for name in self.blocks}
        self.log_likelihood = {n: np.zeros((count, len(b.counts))) for n, b in self.blocks.items()}

    def arrays(self) -> list[np.ndarray]:
        """All that an engine fills in."""
        summaries = [own for name in self.SUMMARIES for own in getattr(self, name).values()]
        return [*super().arrays(), self.parameters, *self.fields, self.ranges, *summaries]

    def spaced(self, count: int) -> NDArray[np.intp]:
        """At most so many evenly spaced positions among the kept draws."""
        return np.unique(np.linspace(0, len(self.kept) - 1, count).astype(int))

    def shortened(self, count: int) -> Self:
        """The first draws of each chain."""
        short, rows = super().shortened(count), self._first(count)
        made = np.isin(self.kept, rows)
        short.kept = np.searchsorted(rows, self.kept[made])
        short.fields = [own[made] for own in self.fields]
        short.parameters, short.ranges = self.parameters[rows], self.ranges[:, rows]
        for name in self.SUMMARIES:
            setattr(short, name, {site: own[rows] for site, own in getattr(self, name).items()})
        return short

    def add(self, numbers: NDArray[np.intp], parameters: np.ndarray, values: list[Any]) -> None:
        """Take the draws with these numbers: a row of parameters and of each field for each."""
        self.parameters[numbers] = parameters
        kept = np.isin(numbers, self.kept)
        for fields, value in zip(self.fields, values, strict=True):
            fields[np.searchsorted(self.kept, numbers[kept])] = value[kept]
        batch = self.problem.batch
        for first in range(0, len(numbers), batch):
            part = slice(first, first + batch)
            rows = numbers[part]
            outcome = self.problem.run(parameters[part], [value[part] for value in values])
            for name, store in (self.variables | self.unreported).items():
                store[rows] = outcome.variables[name]
            for store, matern in zip(self.ranges, outcome.materns, strict=True):
                store[rows] = np.sort(matern.range.reshape(len(rows), -1))[:, [0, -1]]
            for number, (name, blocks) in enumerate(self.blocks.items()):
                (
                    self.log_likelihood[name][rows],
                    self.detections[name][rows],
                    self.totals[name][rows],
                ) = blocks.summarise(outcome, number)

    def with_fresh_fields(self, picks: NDArray[np.intp], rng: np.random.Generator) -> "Record":
        """Some of the kept draws, with fields drawn from their prior given the parameters."""
        fresh, program = copy.copy(self), self.problem.program
        fresh.problem = replace(
            self.problem, class_rule=self.problem.class_rule._replace(given_points=False)
        )
        fresh.kept, fresh.means = self.kept[picks], {}
        draws = [
            colour.host(
                program, parameters, [rng.standard_normal(f.white_size) for f in program.fields]
            )
            for parameters in self.parameters[fresh.kept]
        ]
        fresh.fields = [np.array(own, dtype=np.float32) for own in zip(*draws, strict=True)]
        return fresh
