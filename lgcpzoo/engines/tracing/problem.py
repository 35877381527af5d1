"""A traced model, with what Python needs to know about it. This is what an engine is given."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from lgcpzoo.arrays import Bools, Dims, Floats
from lgcpzoo.blocks.likelihoods.likelihood import Likelihood, Tuning
from lgcpzoo.blocks.priors.sampling import Hint
from lgcpzoo.blocks.term import Term
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.observations.replicates import plots_of
from lgcpzoo.domains.observations.rows import Rows
from lgcpzoo.engines.tracing.jaxprs import Frozen
from lgcpzoo.engines.tracing.program import Outcome, Program, prepare_run, run_on_host
from lgcpzoo.jax_types import Array


@dataclass(frozen=True, eq=False)
class Problem:
    """A `Program`, and the names, scales and observations that go with its arrays.

    Attributes:
        sites: The slice of the parameter vector that each sampled site takes.
        start, spread: The prior's centre and scale for each unconstrained parameter.
        skew: How far the midpoint of its 10% and 90% points lies above its centre, in that scale.
        hints: What some sampled sites have said about themselves.
        tuning: How the samplers should go about the posterior.
        variables: The shape of each reported variable, in the model's order.
        priors: Each variable's prior, in words.
        dims: The labelled axes of those variables that have any.
        observed: The observation of each likelihood, by its site's name.
        rows: The places and the values of each NumPyro site that has one for each row.
        others: The values of each other observed site. Those of a factor are empty.
        terms: The smooths, random effects and varying coefficients, by name.
        thinned: The names of those `observations` whose points may have been missed.
        used_on: The observation of each of the program's `uses`.
        fields: The first observation of each latent block, by its name.
        prior_ranges: For each block that has a spatial range, its prior's 10% and 50% points.
        is_bundled: Whether the model gives its own `hints`, as those of the zoo do.
        in_float32: Traces the program's `run` again, in float32.
        diagnostics: Figures that the model adds to those of the fit.
    """

    program: Program
    sites: dict[str, slice]
    start: Floats
    spread: Floats
    skew: Floats
    hints: dict[str, Hint]
    tuning: Tuning
    variables: dict[str, tuple[int, ...]]
    priors: dict[str, str]
    dims: Dims
    observed: dict[str, Observation]
    rows: dict[str, Rows]
    others: dict[str, np.ndarray]
    terms: dict[str, Term]
    thinned: list[str]
    used_on: list[Observation]
    fields: dict[str, Observation]
    prior_ranges: dict[str, tuple[float, float]]
    is_bundled: bool
    in_float32: Callable[[], Frozen]
    diagnostics: dict[str, Any]

    @property
    def size(self) -> int:
        """The length of the parameter vector."""
        return len(self.start)

    def hinted(self, read: Callable[[Hint], object]) -> np.ndarray:
        """A function of each parameter's hint. A site that gave none has the default one."""
        values = np.full(self.size, read(Hint()))
        for name, hint in self.hints.items():
            values[self.sites[name]] = read(hint)
        return values

    def white_mask(self, names: Collection[str]) -> Bools:
        """Which entries of all the fields' white noise belong to the named fields."""
        sizes = np.array([field.white_size for field in self.program.fields], dtype=int)
        return np.repeat(np.array([name in names for name in self.fields], dtype=bool), sizes)

    @cached_property
    def _parts(self) -> list[dict[str, Observation]]:
        def label(site: str, plot: str) -> str:
            return plot if len(self.observed) == 1 else f"{site}[{plot}]"

        return [
            {label(name, plot): own for plot, own in plots_of(obs).items()} or {name: obs}
            for name, obs in self.observed.items()
        ]

    @cached_property
    def observations(self) -> dict[str, Observation]:
        """What results are reported for: each site's observation, or each of its plots."""
        return {name: obs for parts in self._parts for name, obs in parts.items()}

    @property
    def has_plots(self) -> bool:
        """Whether the observations are the plots of replicates."""
        return any(map(plots_of, self.observed.values()))

    def by_observation(self, by_site: Sequence[Array]) -> list[np.ndarray]:
        """Split each site's array along its last axis, the nodes, into one per observation."""
        ends = (np.cumsum([len(obs) for obs in parts.values()])[:-1] for parts in self._parts)
        pairs = zip(by_site, ends, strict=True)
        return [part for array, end in pairs for part in np.split(np.asarray(array), end, axis=-1)]

    def by_site(self, by_observation: Iterable[np.ndarray]) -> list[np.ndarray]:
        """Join a vector for each of `observations` into a vector for each site."""
        vectors = iter(by_observation)
        return [np.concatenate([next(vectors) for _ in parts]) for parts in self._parts]

    @cached_property
    def site_numbers(self) -> list[int]:
        """For each of `observations`, the number of its site."""
        return [site for site, parts in enumerate(self._parts) for _ in parts]

    @cached_property
    def _spans(self) -> list[slice]:
        """For each of `observations`, its nodes among those of its site."""
        ends = (np.cumsum([0, *map(len, parts.values())]).tolist() for parts in self._parts)
        return [slice(*pair) for site_ends in ends for pair in pairwise(site_ends)]

    def with_likelihoods(self, likelihoods: Iterable[Likelihood]) -> "Problem":
        """The same problem with other likelihoods, on the same nodes."""
        return replace(self, program=replace(self.program, likelihoods=list(likelihoods)))

    @property
    def _nodes_and_cells(self) -> tuple[int, int]:
        nodes = sum(len(site.xy) for site in self.rows.values())
        nodes += sum(map(len, self.observations.values()))
        return nodes, sum(field.white_size for field in self.program.fields)

    @property
    def extent(self) -> int:
        """The number of nodes and cells, with which the cost of a gradient grows."""
        return sum(self._nodes_and_cells)

    @property
    def batch(self) -> int:
        """How many runs go into one call of `run_batch`: fewer as the model grows."""
        # Each call is followed by Python for each plot, which must be shared among some draws.
        least = 8 if len(self.observations) > len(self.observed) else 1
        return int(np.clip(2**19 // max(*self._nodes_and_cells, 1), least, 32))

    def threads(self, wanted: int) -> int:
        """How many threads may run the model at once.

        Batched LAPACK calls on the CPU can deadlock each other, so a model with any gets one.
        """
        return 1 if self.program.run.code.calls_lapack else wanted

    def blank_batch(self) -> tuple[Floats, list[Floats]]:
        """Arrays like a batch's parameters and fields' values, for which to compile."""
        values = [np.empty((self.batch, field.value_size)) for field in self.program.fields]
        return np.empty((self.batch, self.size)), values

    def prepare(self) -> None:
        """Begin to compile `run`, ahead of its first use."""
        prepare_run(self.program, *self.blank_batch())

    def run(self, parameters: Floats, values: list[np.ndarray]) -> Outcome:
        """Run the model for each row, in NumPy, with a predictor for each of `observations`."""
        batch, count, batches = self.batch, len(parameters), []
        for first in range(0, count, batch):
            # The last batch is filled out with repeats, so that only one size is compiled.
            picks = np.minimum(np.arange(first, first + batch), count - 1)
            fields = [np.asarray(rows if count == batch else rows[picks], float) for rows in values]
            batches.append(run_on_host(self.program, parameters[picks], fields))
        outcome = jax.tree.map(
            lambda *leaves: (leaves[0] if len(leaves) == 1 else np.concatenate(leaves))[:count],
            *batches,
        )
        sites, draws = self.program.sites(outcome), [parameters, *values]
        completed = [likelihood.complete(predictor, draws) for likelihood, predictor in sites]
        predictors = [
            self.program.likelihoods[site].among(completed[site], nodes)
            for site, nodes in zip(self.site_numbers, self._spans, strict=True)
        ]
        return outcome._replace(predictors=predictors)
