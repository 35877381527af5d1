"""A model as the engines see it: a pure function of one parameter vector and the fields."""

from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from lgcpzoo.fields import Field, Matern
from lgcpzoo.inference.compiling import Frozen, Kernel
from lgcpzoo.sites.field import Projection
from lgcpzoo.sites.observation import Observation
from lgcpzoo.sites.observe import poisson_log_likelihood


class Outcome(NamedTuple):
    """One run of a model.

    Attributes:
        log_prior: Of the unconstrained parameters, so with their Jacobian. Fields are left out.
        log_other: The likelihood of any data besides the point patterns.
        log_intensities: At the nodes, for each `observe`; of the detections.
        thinnings: For each `observe` with a detection, the log intensity of all points and the
            log detection; for the others, None.
        materns: The parameters of each field.
        variables: What the summary reports, by name, in the user's units.
    """

    log_prior: Any
    log_other: Any
    log_intensities: list[Any]
    thinnings: list[Any]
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
    """

    run: Frozen
    fields: list[Field]
    projections: list[Projection]
    counts: list[Any]
    weights: list[Any]
    uses: tuple[Use, ...] = field(metadata={"static": True})

    def project(self, values: list[jax.Array]) -> list[jax.Array]:
        """From each field's values to those at the nodes of each use."""
        return [p(values[use.field]) for p, use in zip(self.projections, self.uses, strict=True)]

    def materns(self, parameters: jax.Array) -> list[Matern]:
        """The fields' parameters, which do not depend on the fields' values."""
        return self.run(parameters, [jnp.zeros(use.nodes) for use in self.uses]).materns

    def log_likelihood(self, outcome: Outcome, weights: list[Any] | None = None) -> jax.Array:
        """The log-likelihood of all data, optionally with other quadrature weights."""
        sites = zip(self.counts, weights or self.weights, outcome.log_intensities, strict=True)
        return outcome.log_other + sum(poisson_log_likelihood(*site) for site in sites)


@Kernel
def run_batch(program: Program, parameters: jax.Array, values: list[jax.Array]) -> Outcome:
    """Run the model for each row of parameters and of each field's values."""
    return jax.vmap(lambda p, v: program.run(p, program.project(v)))(parameters, values)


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
        observations: The observation of each `observe`, by name.
        thinned: The names of those that have a detection.
        fields: The first observation of each field, by name.
        prior_ranges: The 10% and 50% points of each field's prior range.
        priors: Each sampled site's prior, in words.
        dims: The labelled axes of those variables that have any.
        warm: Where the same engine ended on like data, to start from.
    """

    program: Program
    sites: dict[str, slice]
    start: NDArray[np.float64]
    spread: NDArray[np.float64]
    variables: dict[str, tuple[int, ...]]
    observations: dict[str, Observation]
    thinned: list[str]
    fields: dict[str, Observation]
    prior_ranges: list[tuple[float, float]]
    priors: dict[str, str]
    dims: dict[str, dict[str, list[Any]]]
    warm: Any = None

    @property
    def size(self) -> int:
        """The length of the parameter vector."""
        return len(self.start)

    @property
    def batch(self) -> int:
        """How many runs go into one call of `run_batch`: fewer as the model grows."""
        nodes = sum(map(len, self.observations.values()))
        cells = sum(field.white_size for field in self.program.fields)
        return int(np.clip(2**19 // max(nodes, cells, 1), 1, 32))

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
        if len(parts) == 1:
            return jax.tree.map(lambda leaf: leaf[:count], parts[0])
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)

    def axes(self, name: str) -> dict[str, list[Any]]:
        """The name and labels of each of a variable's axes."""
        plain = {f"{name}_dim_{i}": list(range(n)) for i, n in enumerate(self.variables[name])}
        return self.dims.get(name, plain)

    def labels(self, name: str) -> list[str]:
        """The summary's row names for a variable, as ArviZ writes them."""
        axes = self.axes(name).values()
        return [f"{name}[{', '.join(map(str, at))}]" for at in product(*axes)] if axes else [name]
