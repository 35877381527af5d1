"""A model as the engines see it: a pure function of one parameter vector and the fields."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from lgcpzoo.fields import Field, Matern
from lgcpzoo.inference.classes import ClassRule, classify
from lgcpzoo.inference.compiling import Frozen, Kernel
from lgcpzoo.sites.clumps import Clumps, Nugget
from lgcpzoo.sites.field import Projection
from lgcpzoo.sites.observation import Observation
from lgcpzoo.sites.observe import node_log_likelihoods


class Outcome(NamedTuple):
    """One run of a model.

    Attributes:
        log_prior: Of the unconstrained parameters, so with their Jacobian. Fields are left out.
        log_other: The likelihood of any data besides the point patterns.
        log_intensities: At the nodes, for each `observe`; of the detections.
        thinnings: For each `observe` with a detection, the log intensity of all points and the
            log detection; for the others, None.
        nuggets: For each `observe` with a nugget, its value; for the others, None.
        mixtures: For each site with classes, its `Mixture`, or from `Problem.run` its
            `Classified` draws; for the others, None.
        materns: The parameters of each field.
        variables: What the summary reports, by name, in the user's units.
    """

    log_prior: Any
    log_other: Any
    log_intensities: list[Any]
    thinnings: list[Any]
    nuggets: list[Any]
    mixtures: list[Any]
    materns: list[Matern]
    variables: dict[str, Any]


class Use(NamedTuple):
    """One field on the nodes of one observation, both by number."""

    field: int
    observation: int
    nodes: int


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program:
    """The part of a model that compiled code needs. Its data are leaves.

    Attributes:
        run: Maps the unconstrained parameters and the values at the nodes of each of `uses`
            to an `Outcome`.
        projections: One for each use.
        counts, weights: One vector for each `observe`.
        cells: For each, the `Cells` that its classes belong to, or None.
        clumps: For each, the events as its nugget sees them, or None.
    """

    run: Frozen
    fields: list[Field]
    projections: list[Projection]
    counts: list[Any]
    weights: list[Any]
    cells: list[Any]
    clumps: list[Clumps | None]
    uses: tuple[Use, ...] = field(metadata={"static": True})

    @property
    def has_classes(self) -> bool:
        """Whether any site is a mixture."""
        return any(cells is not None for cells in self.cells)

    def project(self, values: list[jax.Array]) -> list[jax.Array]:
        """From each field's values to those at the nodes of each use."""
        return [p(values[use.field]) for p, use in zip(self.projections, self.uses, strict=True)]

    def materns(self, parameters: jax.Array) -> list[Matern]:
        """The fields' parameters, which do not depend on the fields' values."""
        return self.run(parameters, [jnp.zeros(use.nodes) for use in self.uses]).materns

    def nugget(self, outcome: Outcome, site: int) -> Nugget | None:
        """The nugget of an `observe` in one run, if it has any."""
        if (clumps := self.clumps[site]) is None:
            return None
        thinning = outcome.thinnings[site]
        return Nugget(clumps, outcome.nuggets[site], thinning and thinning[1])

    def as_poisson(self, outcome: Outcome, site: int) -> tuple[jax.Array, jax.Array]:
        """Counts and expected counts at the nodes that stand in for a site's likelihood.

        Their Poisson likelihood has its slope and its curvature as all log intensities rise.
        """

        def raised(shift: jax.Array) -> jax.Array:
            log_intensity = outcome.log_intensities[site] + shift
            data = self.counts[site], self.weights[site]
            return node_log_likelihoods(*data, log_intensity, self.nugget(outcome, site))

        zero, one = (jnp.zeros(()),), (jnp.ones(()),)
        slope, curvature = jax.jvp(lambda at: jax.jvp(raised, (at,), one)[1], zero, one)
        return slope - curvature, -curvature

    def log_likelihood(
        self,
        outcome: Outcome,
        weights: list[Any] | None = None,
        *,
        labels: list[Any] | None = None,
        steady: bool = False,
    ) -> jax.Array:
        """The log-likelihood of all data, optionally with other weights or with given classes.

        A mixture's curvature swings between signs. `steady` puts in its place a term whose Hessian
        is minus the sum of the cells' squared scores, and whose value and gradient are zero.
        """
        total, weights = outcome.log_other, weights or self.weights
        for site, mixture in enumerate(outcome.mixtures):
            data, nugget = (self.counts[site], weights[site]), self.nugget(outcome, site)
            if mixture is None:
                total += jnp.sum(node_log_likelihoods(*data, outcome.log_intensities[site], nugget))
                continue
            logs = mixture.log_likelihoods(
                self.cells[site], *data, labels[site] if labels else None, nugget
            )
            total += jnp.sum(-((logs - jax.lax.stop_gradient(logs)) ** 2) / 2 if steady else logs)
        return total

    def class_posteriors(self, outcome: Outcome) -> list[Any]:
        """For each site with classes, their probabilities given the points; else None."""
        sites = zip(outcome.mixtures, self.cells, self.counts, self.weights, strict=True)
        return [
            mixture and mixture.posterior(*data, self.nugget(outcome, site))
            for site, (mixture, *data) in enumerate(sites)
        ]


@Kernel
def run_batch(
    program: Program, parameters: jax.Array, values: list[jax.Array]
) -> tuple[Outcome, list[Any]]:
    """Run the model for each row of parameters and of each field's values."""

    def one(parameters: jax.Array, values: list[jax.Array]) -> tuple[Outcome, list[Any]]:
        outcome = program.run(parameters, program.project(values))
        return outcome, program.class_posteriors(outcome)

    return jax.vmap(one)(parameters, values)


@Kernel
def colour(program: Program, parameters: jax.Array, whites: list[jax.Array]) -> list[jax.Array]:
    """Each field's values for standard normal noise."""
    fields = zip(program.fields, program.materns(parameters), whites, strict=True)
    return [field.colour(matern, white)[0] for field, matern, white in fields]


@dataclass(frozen=True, eq=False)
class Problem:
    """A program, and what Python needs to know about it.

    Attributes:
        sites: The slice of the parameter vector that each sampled site takes.
        start, spread: The prior's centre and scale for each unconstrained parameter.
        variables: The shape of each reported variable, in the model's order.
        observations: The observation of each `observe`, or of each of its plots, by name.
        sites_observed: That of each `observe`, as the program has them.
        thinned: The names of those that have a detection.
        fields: The first observation of each field, by name.
        prior_ranges: The 10% and 50% points of each field's prior range.
        priors: Each sampled site's prior, in words.
        dims: The labelled axes of those variables that have any.
        classes: The names of the classes, for each site that has any.
        cells: The program's, in NumPy.
        dividers: The fields that decide the classes.
        held: The sites that stay at their start while a first state is sought.
        hints: What sites have said about themselves.
        in_float32: Traces the program's `run` again, in float32.
        class_rule: How `run` draws the classes.
        rough: Whether the likelihood has jumps, so that a walk begins with `start` and `spread`.
        figures: What the model adds to the fit's diagnostics.
        warm: Where the same engine ended on like data, to start from.
    """

    program: Program
    sites: dict[str, slice]
    start: NDArray[np.float64]
    spread: NDArray[np.float64]
    variables: dict[str, tuple[int, ...]]
    observations: dict[str, Observation]
    sites_observed: list[Observation]
    thinned: list[str]
    fields: dict[str, Observation]
    prior_ranges: list[tuple[float, float]]
    priors: dict[str, str]
    dims: dict[str, dict[str, list[Any]]]
    classes: dict[str, tuple[str, ...]]
    cells: list[Any]
    dividers: list[str]
    held: list[str]
    hints: dict[str, str]
    in_float32: Callable[[], Frozen]
    class_rule: ClassRule = field(default_factory=ClassRule)
    rough: bool = False
    figures: dict[str, Any] = field(default_factory=dict)
    warm: Any = None

    @property
    def size(self) -> int:
        """The length of the parameter vector."""
        return len(self.start)

    def hinted(self, hint: str) -> NDArray[np.bool_]:
        """Which parameters belong to sites with a hint."""
        mask = np.zeros(self.size, dtype=bool)
        for name, own in self.hints.items():
            mask[self.sites[name]] = own == hint
        return mask

    def by_observation(self, by_site: list[Any]) -> list[Any]:
        """From a value for each `observe`, with the nodes last, to one for each observation."""
        parts: list[Any] = []
        for obs, value in zip(self.sites_observed, by_site, strict=True):
            ends = np.cumsum([len(plot) for plot in obs._plots.values()], dtype=int)[:-1]
            parts += (
                [value] * (len(ends) + 1)
                if value is None or not len(ends)
                else np.split(value, ends, axis=-1)
            )
        return parts

    @property
    def weights(self) -> list[np.ndarray]:
        """Each observation's weights, as they were fitted."""
        return self.by_observation([np.asarray(site) for site in self.program.weights])

    @property
    def clumps(self) -> list[Any]:
        """Each observation's fitted events as its nugget sees them, or None without a nugget."""
        parts: list[Any] = []
        for obs, clumps in zip(self.sites_observed, self.program.clumps, strict=True):
            sizes = [len(plot) for plot in obs._plots.values()] or [len(obs)]
            parts += [None] * len(sizes) if clumps is None else clumps.split(sizes)
        return parts

    def by_site(self, by_observation: Any) -> list[np.ndarray]:
        """The inverse of `by_observation`, for vectors."""
        parts = iter(by_observation)
        return [
            np.concatenate([next(parts) for _ in obs._plots or [obs]])
            for obs in self.sites_observed
        ]

    @property
    def dividing(self) -> NDArray[np.bool_]:
        """Which entries of all fields' white noise belong to `dividers`."""
        divides = np.array([name in self.dividers for name in self.fields], dtype=bool)
        return np.repeat(divides, np.array([f.white_size for f in self.program.fields], dtype=int))

    @property
    def batch(self) -> int:
        """How many runs go into one call of `run_batch`: fewer as the model grows."""
        nodes = sum(map(len, self.observations.values()))
        cells = sum(field.white_size for field in self.program.fields)
        # Each call is followed by Python for each plot, which must be shared among some draws.
        least = 8 if len(self.observations) > len(self.sites_observed) else 1
        return int(np.clip(2**19 // max(nodes, cells, 1), least, 32))

    def threads(self, wanted: int) -> int:
        """How many threads may run the model at once.

        Batched LAPACK calls on the CPU can deadlock each other, so a model with any gets one.
        """
        return 1 if self.program.run.code.calls_lapack else wanted

    def run(self, parameters: NDArray[np.float64], values: list[np.ndarray]) -> Outcome:
        """Run the model for each row. Rows are padded to whole batches, to compile only once."""
        batch, count, parts = self.batch, len(parameters), []
        for first in range(0, count, batch):
            rows = np.minimum(np.arange(first, first + batch), count - 1)
            fields = [np.asarray(v if count == batch else v[rows], dtype=float) for v in values]
            parts.append(run_batch.host(self.program, parameters[rows], fields))
        outcome, posteriors = jax.tree.map(
            lambda *leaves: (leaves[0] if len(leaves) == 1 else np.concatenate(leaves))[:count],
            *parts,
        )
        for site, mixture in enumerate(outcome.mixtures):
            if mixture is not None:
                drawn = outcome.mixtures[site] = classify(
                    mixture, posteriors[site], [parameters, *values], self.class_rule
                )
                outcome.log_intensities[site] = drawn.at_nodes(self.cells[site])
        return outcome._replace(
            log_intensities=self.by_observation(outcome.log_intensities),
            thinnings=self.by_observation(outcome.thinnings),
            nuggets=[
                area
                for obs, area in zip(self.sites_observed, outcome.nuggets, strict=True)
                for _ in obs._plots or [obs]
            ],
        )
