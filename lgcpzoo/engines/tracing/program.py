"""A model as compiled code sees it: a pure function of one parameter vector and the fields."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lgcpzoo.arrays import Bools, Floats, Indices
from lgcpzoo.blocks.fields.block import LatentBlock
from lgcpzoo.blocks.likelihoods.likelihood import Likelihood, Predictor
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.engines.runtime.compiling import NodeJit, QuickJit
from lgcpzoo.engines.tracing.jaxprs import Frozen
from lgcpzoo.jax_types import Array, PyTree

Discrete = Sequence[jax.Array | None]
# With fewer values in a batch, compiling their exponential apart does not repay its cost.
_MIN_EXPONENTIAL = 100_000


class RowOutcome(NamedTuple):
    """The log-likelihood of each row of one site, and the NumPyro distribution that gave it."""

    log_prob: Any
    law: Any


class Outcome(NamedTuple):
    """One run of a model. A batch of runs adds a first axis to every array.

    Attributes:
        log_prior: The log prior density of the unconstrained parameters, Jacobian included.
            The fields are left out.
        log_other: The log-likelihood of any data that the model gives to NumPyro itself, but rows.
        predictors: What each likelihood is handed.
        hyperparameters: The hyperparameters of each latent block.
        variables: What the summary reports, by name, in the user's units.
        rows: The outcome of each site that has a value for each row of an observation.
        others: The outcome of each other observed site, whose terms `log_other` has added up.
    """

    log_prior: Any
    log_other: Any
    predictors: list[Predictor]
    hyperparameters: list[PyTree]
    variables: dict[str, Any]
    rows: dict[str, RowOutcome]
    others: dict[str, RowOutcome]

    @property
    def log_intensities(self) -> list[Array]:
        """The log intensity of each predictor, at its nodes."""
        return [predictor.log_intensity for predictor in self.predictors]


class Use(NamedTuple):
    """One latent block on one observation, both by number, and how many values it has there.

    `pools` is the number of the sets of nodes that the observation's data couple.
    """

    field: int
    observation: int
    nodes: int
    pools: int


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program:
    """The part of a model that compiled code needs. Its data are leaves.

    Attributes:
        run: Maps the unconstrained parameters, and the values at the nodes for each of `uses`,
            to an `Outcome`.
        fields: The latent blocks.
        projections: The projection from a block to the nodes, for each use.
        likelihoods: The likelihood of each observed site.
        pools: For each use, the pool of each node; None if it has no pools.
        included: For each site with rows, those that count in the likelihood; and the same for any
            of the `others` that is not to count in full.
    """

    run: Frozen
    fields: list[LatentBlock]
    projections: list[Projection]
    likelihoods: list[Likelihood]
    pools: list[Indices | None]
    included: dict[str, Bools]
    uses: tuple[Use, ...] = jax.tree.static()

    @property
    def weights(self) -> list[Array]:
        """The quadrature weights of each likelihood."""
        return [likelihood.weights for likelihood in self.likelihoods]

    @property
    def sums_out(self) -> str:
        """The discrete variables that a likelihood sums out, in words; empty if none does."""
        return max((likelihood.sums_out for likelihood in self.likelihoods), default="")

    def with_data(self, **by_site: Sequence[PyTree]) -> "Program":
        """The same program with some attributes replaced in each likelihood, such as `weights`."""
        likelihoods = [
            replace(likelihood, **{name: values[site] for name, values in by_site.items()})
            for site, likelihood in enumerate(self.likelihoods)
        ]
        return replace(self, likelihoods=likelihoods)

    def project(self, values: list[jax.Array]) -> list[jax.Array]:
        """Project the fields' values to the nodes, giving a vector for each of `uses`."""
        pairs = zip(self.projections, self.uses, strict=True)
        return [projection(values[use.field]) for projection, use in pairs]

    def fields_at(self, parameters: jax.Array) -> list[tuple[LatentBlock, PyTree]]:
        """Each latent block with its hyperparameters, which do not depend on any block's values."""
        outcome = self.run(parameters, [jnp.zeros(use.nodes) for use in self.uses])
        return list(zip(self.fields, outcome.hyperparameters, strict=True))

    def sites(self, outcome: Outcome) -> list[tuple[Likelihood, Predictor]]:
        """Each likelihood with its predictor in one run."""
        return list(zip(self.likelihoods, outcome.predictors, strict=True))

    def log_other(self, outcome: Outcome) -> jax.Array:
        """The log-likelihood of the data that the model gives to NumPyro itself."""
        rows = outcome.rows.items()
        logs = (jnp.where(self.included[name], site.log_prob, 0).sum() for name, site in rows)
        others = ((name, site) for name, site in outcome.others.items() if name in self.included)
        idle = (jnp.where(self.included[name], 0, site.log_prob).sum() for name, site in others)
        return sum(logs, outcome.log_other) - sum(idle)

    def log_likelihood(
        self, outcome: Outcome, discrete: Discrete | None = None, *, steady: bool = False
    ) -> jax.Array:
        """The log-likelihood of all data; with `discrete`, jointly with what each site sums out.

        `discrete` has the values of each site's discrete variables, or None for a site without.

        Where variables are summed out the curvature swings between signs. `steady` then puts in
        its place a term whose Hessian is minus the sum of the squared scores, and whose value and
        gradient are zero.
        """
        total = self.log_other(outcome)
        for site, (likelihood, predictor) in enumerate(self.sites(outcome)):
            logs = likelihood.log_terms(predictor, discrete[site] if discrete else None)
            if steady and likelihood.sums_out:
                logs = -((logs - jax.lax.stop_gradient(logs)) ** 2) / 2
            total += jnp.sum(logs)
        return total


@NodeJit
def run_batch(program: Program, parameters: jax.Array, values: list[jax.Array]) -> Outcome:
    """Run the model for each row of parameters and of each field's values."""

    def run(parameters: jax.Array, values: list[jax.Array]) -> Outcome:
        outcome = program.run(parameters, program.project(values))
        prepared = [site.prepare(predictor) for site, predictor in program.sites(outcome)]
        return outcome._replace(predictors=prepared)

    return jax.vmap(run)(parameters, values)


_exponential = QuickJit(jax.lax.exp)


def _repays_exponential(likelihood: Likelihood, batch: int) -> bool:
    return batch * likelihood.weights.size >= _MIN_EXPONENTIAL and not likelihood.sums_out


def prepare_run(program: Program, parameters: Floats, values: list[Floats]) -> None:
    """Begin to compile `run_on_host` for arguments like these."""
    run_batch.prepare(program, parameters, values)
    for likelihood in program.likelihoods:
        if _repays_exponential(likelihood, len(parameters)):
            _exponential.prepare(np.empty((len(parameters), likelihood.weights.size)))


def run_on_host(program: Program, parameters: Floats, values: list[Floats]) -> Outcome:
    """`run_batch` in NumPy, with the exponential of each large log intensity.

    XLA takes that twice as fast as NumPy, but only if it is compiled apart. In `run_batch` it
    would look up the fields' values twice.
    """
    outcome = run_batch(program, parameters, values)
    predictors = [
        predictor._replace(exponential=_exponential(predictor.log_intensity))
        if _repays_exponential(likelihood, len(parameters))
        else predictor
        for likelihood, predictor in program.sites(outcome)
    ]
    return jax.tree.map(np.asarray, outcome._replace(predictors=predictors))


@QuickJit
def colour(program: Program, parameters: jax.Array, whites: list[jax.Array]) -> list[jax.Array]:
    """Each field's values for standard normal noise."""
    fields = zip(program.fields_at(parameters), whites, strict=True)
    return [field.colour(hyperparameters, white)[0] for (field, hyperparameters), white in fields]
