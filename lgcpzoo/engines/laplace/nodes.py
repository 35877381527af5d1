"""The derivatives of a model at its nodes, as compiled functions.

The energy is minus the log joint density. These functions take the latent blocks' values at the
nodes, so they hold no sparse algebra and compile quickly; `system` carries their results to the
blocks' own rows. A "use" is one block on one observation, as in `Program.uses`, and `weights` are
the quadrature weights of each site.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lgcpzoo.arrays import Bools
from lgcpzoo.engines.laplace.structure import Border
from lgcpzoo.engines.runtime.compiling import NodeJit, QuickJit, RareJit
from lgcpzoo.engines.tracing.jaxprs import pruned
from lgcpzoo.engines.tracing.program import Program
from lgcpzoo.jax_types import Array, PyTree
from lgcpzoo.linalg.sparsity import add_at, take

# Something for each use at its nodes, and for the linear coefficients.
Split = tuple[list[Array], Array]


class Curvature(NamedTuple):
    """The Hessian, or the derivative of something by it.

    Attributes:
        by_nodes: For each use, a row for each colour and then a row for each of the `Border`.
        corner: The square matrix among the coefficients.
        factors: For each use whose nodes are pooled, the vector whose outer product within each
            pool is left out of the colours' rows; None for the others.
    """

    by_nodes: list[Any]
    corner: Array
    factors: list[Any]


class Slope(NamedTuple):
    """The energy without the latent blocks' priors, its gradient, and their hyperparameters."""

    energy: jax.Array
    gradient: Split
    hyperparameters: list[PyTree]


def _relative(log_intensity: jax.Array) -> jax.Array:
    """The intensity over its present value: 1, but with the derivatives of an exponential."""
    finite = jnp.where(jnp.isfinite(log_intensity), log_intensity, 0)
    return jnp.exp(finite - jax.lax.stop_gradient(finite))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NodeModel:
    """A program whose parameters are split into linear coefficients and hyperparameters.

    Attributes:
        order: Puts the coefficients and the hyperparameters in the model's order.
        colours: For each use, its number among the uses on the same observation. This is a graph
            colouring, as for any sparse Hessian: uses of one colour share no node, so one
            Hessian-vector product serves them all.
    """

    program: Program
    border: Border
    order: tuple[int, ...] = jax.tree.static()
    colours: tuple[int, ...] = jax.tree.static()

    @classmethod
    def of(cls, program: Program, linear: Bools, local: Bools) -> "NodeModel":
        """From masks of the linear parameters, and of those that belong to one group of nodes."""
        observed = [use.observation for use in program.uses]
        colours = tuple(observed[:i].count(observation) for i, observation in enumerate(observed))
        order = np.argsort(np.argsort(~linear, kind="stable")).tolist()
        return cls(program, Border.of(local[linear]), tuple(order), colours)

    @property
    def colour_count(self) -> int:
        """The number of colours."""
        return max(self.colours, default=-1) + 1

    def parameters(self, coefficients: Array, hyper: Array) -> jax.Array:
        """The model's parameter vector."""
        # Slices let `pruned` see which parameter is which, and drop derivatives that are zero.
        joined, order = jnp.concatenate([coefficients, hyper]), np.array(self.order, dtype=int)
        breaks = (np.diff(order) != 1) | (order[1:] == len(coefficients))
        runs = np.split(order, np.flatnonzero(breaks) + 1) if len(order) else []
        return jnp.concatenate([joined[:0], *(joined[run[0] : run[-1] + 1] for run in runs)])

    def slope(
        self, point: Split, hyper: Array, weights: list[Array], probes: Sequence[Array] = ()
    ) -> Slope:
        """The energy and its gradient at a point.

        `probes` weigh each site's relative intensity. They are zero, and the derivative by them
        gives `differentiate` the log intensity's variance, whatever the likelihood.
        """
        reweighted = self.program.with_data(weights=weights)

        def energy(point: Split) -> tuple[jax.Array, list[PyTree]]:
            outcome = self.program.run(self.parameters(point[1], hyper), point[0])
            probed = sum(map(jnp.vdot, probes, map(_relative, outcome.log_intensities)))
            value = probed - outcome.log_prior - reweighted.log_likelihood(outcome)
            return value, outcome.hyperparameters

        (value, hyperparameters), gradient = jax.value_and_grad(
            pruned(energy, point), has_aux=True
        )(point)
        return Slope(value, gradient, hyperparameters)

    def curvature(
        self, point: Split, hyper: Array, weights: list[Array], probes: Sequence[Array] = ()
    ) -> tuple[Slope, Curvature]:
        """The `slope`, and the Hessian.

        Pools aside, the data couple the latent blocks only at one and the same node. So one
        product with a vector of ones gives a colour's row of the Hessian at the nodes.
        """
        (at_nodes, coefficients), colours = point, self.colour_count

        def along(unit: Array) -> tuple[Slope, Split]:
            uses = zip(at_nodes, self.colours, strict=True)
            ones = [jnp.full_like(nodes, unit[colour]) for nodes, colour in uses]
            tangent = ones, unit[colours:]
            slope, change = jax.jvp(
                lambda at: self.slope(at, hyper, weights, probes), (point,), (tangent,)
            )
            return slope, change.gradient

        units: Array = np.eye(colours + len(coefficients))
        if self.border.grouped:
            directions = self.border.directions(len(coefficients))
            units = jax.scipy.linalg.block_diag(np.eye(colours), directions)
        slope, (by_nodes, by_coefficients) = jax.vmap(along, out_axes=(None, 0))(units)
        corner = self.border.corner(jnp.asarray(by_coefficients[colours:]))
        factors = self._factors(point, hyper, weights)
        return slope, Curvature(self._unpooled(by_nodes, factors), corner, factors)

    def _factors(self, point: Split, hyper: Array, weights: list[Array]) -> list[Any]:
        """The `factors` of a `Curvature`."""
        program = self.program.with_data(weights=weights)
        if not any(use.pools for use in program.uses):
            return [None] * len(program.uses)

        def pooled(at_nodes: list[Array]) -> jax.Array:
            sites = program.sites(program.run(self.parameters(point[1], hyper), at_nodes))
            return sum((site.pooled(predictor).sum() for site, predictor in sites), jnp.zeros(()))

        slopes = zip(jax.grad(pooled)(point[0]), program.uses, strict=True)
        return [slope if use.pools else None for slope, use in slopes]

    def _unpooled(self, by_nodes: list[Any], factors: list[Any]) -> list[Any]:
        """The Hessian's products with ones, less what the pools' outer products put in them."""
        by_nodes, uses = list(by_nodes), self.program.uses
        for (i, left), (j, right) in itertools.product(enumerate(uses), repeat=2):
            if left.pools and left.observation == right.observation:
                pools = self.program.pools[i]
                sums = add_at(jnp.zeros(left.pools), pools, factors[j])
                by_nodes[i] = by_nodes[i].at[self.colours[j]].add(-factors[i] * take(sums, pools))
        return by_nodes

    def precision_weights(self, hyperparameters: list[PyTree]) -> jax.Array:
        """The weights of all the blocks' fixed precision matrices, and then of their entries."""
        blocks = list(zip(self.program.fields, hyperparameters, strict=True))
        weights = [block.precision_weights(at) for block, at in blocks]
        weights += [block.entry_values(at) for block, at in blocks]
        return jnp.hstack([jnp.zeros(0), *filter(jnp.size, weights)])

    def normaliser(self, hyperparameters: list[PyTree]) -> jax.Array:
        """The part of the energy that the latent vector does not change."""
        blocks = zip(self.program.fields, hyperparameters, strict=True)
        return jnp.asarray(-0.5 * sum(block.log_det(at) for block, at in blocks))


@QuickJit
def normaliser(model: NodeModel, coefficients: Array, hyper: Array) -> jax.Array:
    """`NodeModel.normaliser` at some parameters."""
    fields = model.program.fields_at(model.parameters(coefficients, hyper))
    return model.normaliser([hyperparameters for _, hyperparameters in fields])


@NodeJit
def expand(model: NodeModel, point: Split, hyper: Array, weights: list[Array]) -> PyTree:
    """The energy with its gradient, its Hessian, and the weights of the precision."""
    slope, hessian = model.curvature(point, hyper, weights)
    return slope[:2], hessian, model.precision_weights(slope.hyperparameters)


@RareJit
def differentiate(
    model: NodeModel, point: Split, hyper: Array, adjoint: Curvature, units: Array
) -> PyTree:
    """The derivatives that the gradient of the log marginal posterior needs.

    `adjoint` is the derivative of T, half the Hessian's log-determinant, by that Hessian.

    Returns:
        The derivatives of T by the point, the hyperparameters and the probes; those of the
        `slope`, the precision's weights and the normaliser along some `units` of the
        hyperparameters, which are the first axis; and the normaliser.
    """
    weights = model.program.weights

    def half_trace(point: Split, hyper: Array, probes: Sequence[Array]) -> jax.Array:
        hessian = model.curvature(point, hyper, weights, probes)[1]
        return jnp.asarray(sum(jax.tree.leaves(jax.tree.map(jnp.vdot, hessian, adjoint))))

    def along(unit: Array) -> PyTree:
        def of_hyper(hyper: Array) -> PyTree:
            *slope, given = model.slope(point, hyper, weights)
            return slope, model.precision_weights(given), model.normaliser(given)

        values, changes = jax.jvp(of_hyper, (hyper,), (unit,))
        return changes, values[-1]

    at = point, hyper, [jnp.zeros_like(site) for site in weights]
    by_trace = jax.grad(pruned(half_trace, *at), (0, 1, 2))(*at)
    return by_trace, *jax.vmap(along, out_axes=(0, None))(units)


def prepare_derivatives(model: NodeModel, coefficients: Array, hyper: Array, units: Array) -> None:
    """Begin to compile `expand` and `differentiate`, ahead of their first use."""
    at_nodes = [np.empty(use.nodes) for use in model.program.uses]
    rows = model.colour_count + len(model.border.table)
    factors = [np.empty(use.nodes) if use.pools else None for use in model.program.uses]
    by_nodes = [np.empty((rows, len(nodes))) for nodes in at_nodes]
    adjoint = Curvature(by_nodes, np.eye(len(coefficients)), factors)
    expand.prepare(model, (at_nodes, coefficients), hyper, model.program.weights)
    differentiate.prepare(model, (at_nodes, coefficients), hyper, adjoint, units)
