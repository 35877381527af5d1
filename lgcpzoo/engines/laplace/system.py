"""The energy of the latent vector, with its derivatives, as compiled kernels.

The energy is minus the log joint density. The latent vector is the fields' values on
their whole domains, followed by the linear coefficients. A "use" is one field on one
observation, as in `Program.uses`, and `weights` are the quadrature weights of each site.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Bools, Floats, Indices, Ints
from lgcpzoo.engines.laplace.border import Border
from lgcpzoo.jax_types import Array
from lgcpzoo.linalg import Plan, Sparsity, analyse
from lgcpzoo.linalg.sparsity import add_at, take
from lgcpzoo.observations.projection import Projection
from lgcpzoo.runtime.compiling import Kernel
from lgcpzoo.tracing.program import Program

# JAX's arrays inside a kernel, and NumPy's once it has returned.
ArrayT = TypeVar("ArrayT")
# A derivative by the fields at the nodes of each use, and by the coefficients.
_DataGradient = tuple[list[jax.Array], jax.Array]


def _relative(log_intensity: jax.Array) -> jax.Array:
    """The intensity over its present value: 1, but with the derivatives of an exponential."""
    finite = jnp.where(jnp.isfinite(log_intensity), log_intensity, 0)
    return jnp.exp(finite - jax.lax.stop_gradient(finite))


class Bordered(NamedTuple, Generic[ArrayT]):
    """A symmetric matrix over the latent vector, or its entries where the Hessian has any.

    Attributes:
        values: The fields' block, on the system's sparsity.
        border: The rows of the system's `Border`, by field rows.
        corner: Coefficients by coefficients.
    """

    values: ArrayT
    border: ArrayT
    corner: ArrayT


class Coupling(NamedTuple):
    """Where the curvature between two uses at each node goes among the Hessian's slots."""

    slots: Indices
    weights: Floats | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    """A program, laid out for Newton's method.

    Attributes:
        terms: The fields' fixed precision matrices, on `sparsity`. Fields share the array,
            since each has its own rows.
        owner: The field of each row.
        projections: From the rows to the nodes of each use.
        order: Puts the linear coefficients and the hyperparameters in the model's order.
        pairs: For each coupling, the use that is differentiated and the other use's colour.
        colours: For each use, its number among the uses on the same observation. This is a graph
            colouring, as for any sparse Hessian: uses of one colour share no node, so one
            Hessian-vector product serves them all.
    """

    program: Program
    sparsity: Sparsity
    terms: Array
    owner: Indices
    projections: list[Projection]
    couplings: list[Coupling]
    order: Indices
    border: Border
    pairs: tuple[tuple[int, int], ...] = jax.tree.static()
    colours: tuple[int, ...] = jax.tree.static()

    def parameters(self, coefficients: jax.Array, hyper: jax.Array) -> jax.Array:
        """The model's parameter vector."""
        joined = jnp.concatenate([coefficients, hyper])
        return take(joined, self.order) if len(joined) else joined

    def data_slope(
        self,
        at_nodes: list[jax.Array],
        coefficients: jax.Array,
        hyper: jax.Array,
        weights: list[Array],
        probes: Sequence[Array] = (),
    ) -> tuple[_DataGradient, jax.Array]:
        """The gradient, by nodes and coefficients, of all but the fields' priors; and its value.

        `probes` weigh each site's relative intensity. They are zero, and the derivative by them
        gives `differentiate` the log intensity's variance, whatever the likelihood.
        """
        reweighted = self.program.with_data(weights=weights)

        def energy(at_nodes: list[jax.Array], coefficients: jax.Array) -> jax.Array:
            outcome = self.program.run(self.parameters(coefficients, hyper), at_nodes)
            probed = sum(map(jnp.vdot, probes, map(_relative, outcome.log_intensities)))
            return probed - outcome.log_prior - reweighted.log_likelihood(outcome)

        return jax.value_and_grad(energy, argnums=(0, 1))(at_nodes, coefficients)[::-1]

    def precision(self, coefficients: jax.Array, hyper: jax.Array) -> jax.Array:
        """The values of the fields' joint precision."""
        fields = self.program.fields_at(self.parameters(coefficients, hyper))
        weights = [block.precision_weights(values) for block, values in fields]
        if not weights:
            return self.terms[0]
        table = jnp.stack([jnp.pad(row, (0, len(self.terms) - len(row))) for row in weights])
        by_row = table if len(weights) == 1 else take(table, self.owner)
        return jnp.asarray(sum(term * by_row[:, j] for j, term in enumerate(self.terms)))

    def normaliser(self, coefficients: jax.Array, hyper: jax.Array) -> jax.Array:
        """The part of the energy that the latent vector does not change."""
        fields = self.program.fields_at(self.parameters(coefficients, hyper))
        return jnp.asarray(-0.5 * sum(block.log_det(values) for block, values in fields))

    def project(self, rows: jax.Array) -> list[jax.Array]:
        """The fields at the nodes of each use."""
        return [projection(rows) for projection in self.projections]

    def collect(self, at_nodes: list[jax.Array]) -> jax.Array:
        """The transpose of `project`."""
        return jax.linear_transpose(self.project, jnp.zeros(self.sparsity.size))(at_nodes)[0]

    def slope(
        self, latent: jax.Array, hyper: jax.Array, weights: list[Array]
    ) -> tuple[jax.Array, jax.Array]:
        """The energy without its normaliser, and its gradient."""
        rows, coefficients = latent[: self.sparsity.size], latent[self.sparsity.size :]
        at_nodes = self.project(rows)
        (by_nodes, by_linear), energy = self.data_slope(at_nodes, coefficients, hyper, weights)
        pulled = self.sparsity.multiply(self.precision(coefficients, hyper), rows)
        energy += 0.5 * jnp.vdot(rows, pulled)
        return energy, jnp.concatenate([pulled + self.collect(by_nodes), by_linear])

    def curvature(
        self,
        latent: jax.Array,
        hyper: jax.Array,
        weights: list[Array],
        probes: Sequence[Array] = (),
    ) -> Bordered[jax.Array]:
        """The energy's Hessian.

        The data's curvature couples fields only at one and the same node, so one product of
        their Hessian with a vector of ones for each colour gives all of it.
        """
        rows, coefficients = latent[: self.sparsity.size], latent[self.sparsity.size :]
        at_nodes = self.project(rows)
        colours = max(self.colours, default=-1) + 1

        def gradient(at_nodes: list[jax.Array], coefficients: jax.Array) -> _DataGradient:
            return self.data_slope(at_nodes, coefficients, hyper, weights, probes)[0]

        def along(unit: Array) -> _DataGradient:
            uses = zip(at_nodes, self.colours, strict=True)
            ones = [jnp.full_like(nodes, unit[colour]) for nodes, colour in uses]
            return jax.jvp(gradient, (at_nodes, coefficients), (ones, unit[colours:]))[1]

        units: Array = np.eye(colours + len(coefficients))
        if self.border.grouped:
            directions = self.border.directions(len(coefficients))
            units = jax.scipy.linalg.block_diag(np.eye(colours), directions)
        node_products, coefficient_products = jax.vmap(along)(units)
        precision = self.precision(coefficients, hyper)
        values = precision.ravel()
        for (use, colour), coupling in zip(self.pairs, self.couplings, strict=True):
            curvature = node_products[use][colour]
            scaled = curvature[None] if coupling.weights is None else curvature * coupling.weights
            values = add_at(values, coupling.slots, scaled)
        border = jnp.zeros((len(coefficients), len(rows)))
        if at_nodes:
            border = jax.vmap(self.collect)([products[colours:] for products in node_products])
        values = values.reshape(precision.shape)
        return Bordered(values, border, self.border.corner(coefficient_products[colours:]))


class Sensitivity(NamedTuple, Generic[ArrayT]):
    """Derivatives of T, half the Hessian's log-determinant, and of the energy.

    Attributes:
        by_hyper: The derivative of the energy plus T by the hyperparameters alone.
        by_latent: The derivative of T by the latent vector.
        inflation: For each `observe` and node, half the log intensity's variance, which is
            the log of the factor by which uncertainty raises the expected intensity.
        mixed: The derivative of the energy's gradient, with a row for each hyperparameter.
        normaliser: The value of `System.normaliser`.
    """

    by_hyper: ArrayT
    by_latent: ArrayT
    inflation: list[ArrayT]
    mixed: ArrayT
    normaliser: ArrayT


@Kernel
def expand(system: System, *point: Any) -> tuple[jax.Array, jax.Array, Bordered[jax.Array]]:
    """The energy, its gradient and its Hessian, at (latent vector, hyperparameters, weights)."""
    return *system.slope(*point), system.curvature(*point)


@Kernel
def normaliser(system: System, coefficients: jax.Array, hyper: jax.Array) -> jax.Array:
    """The part of the energy that `expand` leaves out."""
    return system.normaliser(coefficients, hyper)


@Kernel
def differentiate(
    system: System, latent: jax.Array, hyper: jax.Array, covariance: Bordered[jax.Array]
) -> Sensitivity[jax.Array]:
    """The derivatives, from d log det H = trace(H^-1 dH), with H^-1 given as `covariance`."""
    weights, size = system.program.weights, system.sparsity.size

    def half_trace(latent: jax.Array, hyper: jax.Array, probes: Sequence[Array]) -> jax.Array:
        if not len(latent):
            return jnp.zeros(())
        hessian = system.curvature(latent, hyper, weights, probes)
        products = jax.tree.map(jnp.vdot, hessian, covariance)
        return 0.5 * (products.values + products.corner) + products.border

    probes = [jnp.zeros_like(site) for site in weights]
    by_latent, by_hyper, inflation = jax.grad(half_trace, (0, 1, 2))(latent, hyper, probes)
    energy, gradient = jax.jacfwd(lambda hyper: system.slope(latent, hyper, weights))(hyper)
    normaliser, by_prior = jax.value_and_grad(system.normaliser, 1)(latent[size:], hyper)
    return Sensitivity(energy + by_hyper + by_prior, by_latent, inflation, gradient.T, normaliser)


def build_system(
    program: Program, linear: Bools, local: Bools
) -> tuple[System, Plan | None, list[Ints]]:
    """The system, the plan of its factorisation, and the rows that are each field's values.

    `local` masks the parameters that belong to one group of nodes each.
    """
    fields = program.fields
    terms = [field.precision_terms() for field in fields]
    sizes = [matrices[0].shape[0] for matrices in terms]
    size, offsets = sum(sizes), np.cumsum([0, *sizes])
    value_rows = [first + field.value_rows() for first, field in zip(offsets, fields, strict=False)]
    projections = []
    for use, projection in zip(program.uses, jax.device_get(program.projections), strict=True):
        rows = value_rows[use.field]
        indices = rows[None] if projection.indices is None else rows[projection.indices]
        projections.append(Projection(indices.astype(np.int32), projection.weights))

    observed = [use.observation for use in program.uses]
    colours = tuple(observed[:i].count(observation) for i, observation in enumerate(observed))
    pairs = product(range(len(observed)), repeat=2)
    sharing = [(i, j) for i, j in pairs if observed[i] == observed[j]]
    entries = [_pair_entries(projections[i], projections[j]) for i, j in sharing]
    blocks = [_stack_terms(terms, j) for j in range(max(map(len, terms), default=0))]
    occupied = sum((abs(block) for block in blocks), sparse.csr_array((size, size)))
    for rows, columns, _ in entries:
        where = rows.ravel(), columns.ravel()
        occupied += sparse.csr_array((np.ones(rows.size), where), shape=(size, size))
    sparsity = Sparsity.of(occupied)
    couplings = [Coupling(sparsity.slots(i, j).astype(np.int32), scale) for i, j, scale in entries]

    system = System(
        program=program,
        sparsity=sparsity,
        terms=np.stack([sparsity.values_of(block) for block in blocks] or [np.zeros((1, 0))]),
        owner=np.repeat(np.arange(len(sizes), dtype=np.int32), sizes),
        projections=projections,
        couplings=couplings,
        order=np.argsort(np.argsort(~linear, kind="stable")).astype(np.int32),
        border=Border.of(local[linear]),
        pairs=tuple((i, colours[j]) for i, j in sharing),
        colours=colours,
    )
    locations = [field.locations() for field in fields]
    plan = analyse(sparsity, np.concatenate(locations)) if fields else None
    return system, plan, value_rows


def _stack_terms(terms: list[list[sparse.csr_array]], number: int) -> sparse.csr_array:
    """The block-diagonal matrix of each field's term `number`, with zeros if it has none."""
    blocks = [
        matrices[number] if number < len(matrices) else sparse.csr_array(matrices[0].shape)
        for matrices in terms
    ]
    return blocks[0] if len(blocks) == 1 else sparse.block_diag(blocks, format="csr")


def _pair_entries(first: Any, second: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The rows, columns and weights of the Hessian's entries that each node adds to."""
    count, other = len(first.indices), len(second.indices)
    rows, columns = np.repeat(first.indices, other, axis=0), np.tile(second.indices, (count, 1))
    if first.weights is None and second.weights is None:
        return rows, columns, None
    left = np.ones(first.indices.shape) if first.weights is None else first.weights
    right = np.ones(second.indices.shape) if second.weights is None else second.weights
    return rows, columns, np.repeat(left, other, 0) * np.tile(right, (count, 1))
