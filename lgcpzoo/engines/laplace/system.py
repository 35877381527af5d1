"""The energy of the latent vector, with its derivatives, as compiled kernels.

The energy is minus the log joint density. The latent vector is the fields' values on
their whole domains, followed by the linear coefficients.
"""

from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Bools, Floats, Indices, Ints
from lgcpzoo.engines.laplace.border import Border
from lgcpzoo.linalg import Plan, Sparsity, analyse
from lgcpzoo.linalg.sparsity import add_at, take
from lgcpzoo.observations.projection import Projection
from lgcpzoo.runtime.compiling import Kernel
from lgcpzoo.tracing.program import Program


def _relative(log_intensity: jax.Array) -> jax.Array:
    """The intensity over its present value: 1, but with the derivatives of an exponential."""
    finite = jnp.where(jnp.isfinite(log_intensity), log_intensity, 0)
    return jnp.exp(finite - jax.lax.stop_gradient(finite))


class Bordered(NamedTuple):
    """A symmetric matrix over the latent vector, or its entries where the Hessian has any.

    Attributes:
        values: The fields' block, on the system's sparsity.
        border: The rows of the system's `Border`, by field rows.
        corner: Coefficients by coefficients.
    """

    values: Any
    border: Any
    corner: Any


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
        order: Puts the linear coefficients and the outer parameters in the model's order.
        pairs: For each coupling, the use that is differentiated and the other use's colour.
        colours: For each use, its number among the uses on the same observation.
    """

    program: Program
    sparsity: Sparsity
    terms: Any
    owner: Any
    projections: list[Projection]
    couplings: list[Coupling]
    order: Any
    border: Border
    pairs: tuple[tuple[int, int], ...] = field(metadata={"static": True})
    colours: tuple[int, ...] = field(metadata={"static": True})

    def parameters(self, coefficients: jax.Array, outer: jax.Array) -> jax.Array:
        """The model's parameter vector."""
        joined = jnp.concatenate([coefficients, outer])
        return take(joined, self.order) if len(joined) else joined

    def data_slope(
        self,
        at_nodes: list[jax.Array],
        coefficients: jax.Array,
        outer: jax.Array,
        weights: Any,
        probes: Any = (),
    ) -> tuple[Any, jax.Array]:
        """The gradient, by nodes and coefficients, of all but the fields' priors; and its value.

        `probes` weigh each site's relative intensity. They are zero, and the derivative by them
        gives `differentiate` the log intensity's variance, whatever the likelihood.
        """

        reweighted = self.program.with_data(weights=weights)

        def energy(at_nodes: list[jax.Array], coefficients: jax.Array) -> jax.Array:
            outcome = self.program.run(self.parameters(coefficients, outer), at_nodes)
            probed = sum(map(jnp.vdot, probes, map(_relative, outcome.log_intensities)))
            return probed - outcome.log_prior - reweighted.log_likelihood(outcome)

        return jax.value_and_grad(energy, argnums=(0, 1))(at_nodes, coefficients)[::-1]

    def precision(self, coefficients: jax.Array, outer: jax.Array) -> jax.Array:
        """The values of the fields' joint precision."""
        fields = self.program.fields_at(self.parameters(coefficients, outer))
        weights = [block.precision_weights(values) for block, values in fields]
        if not weights:
            return self.terms[0]
        table = jnp.stack([jnp.pad(w, (0, len(self.terms) - len(w))) for w in weights])
        by_row = table if len(weights) == 1 else take(table, self.owner)
        return jnp.asarray(sum(term * by_row[:, j] for j, term in enumerate(self.terms)))

    def normaliser(self, coefficients: jax.Array, outer: jax.Array) -> jax.Array:
        """The part of the energy that the latent vector does not change."""
        fields = self.program.fields_at(self.parameters(coefficients, outer))
        return jnp.asarray(-0.5 * sum(block.log_det(values) for block, values in fields))

    def project(self, rows: jax.Array) -> list[jax.Array]:
        """The fields at the nodes of each use."""
        return [projection(rows) for projection in self.projections]

    def collect(self, at_nodes: list[jax.Array]) -> jax.Array:
        """The transpose of `project`."""
        return jax.linear_transpose(self.project, jnp.zeros(self.sparsity.size))(at_nodes)[0]

    def slope(
        self, latent: jax.Array, outer: jax.Array, weights: Any
    ) -> tuple[jax.Array, jax.Array]:
        """The energy without its normaliser, and its gradient."""
        rows, coefficients = latent[: self.sparsity.size], latent[self.sparsity.size :]
        (by_nodes, by_coefficients), energy = self.data_slope(
            self.project(rows), coefficients, outer, weights
        )
        precision = self.precision(coefficients, outer)
        pulled = self.sparsity.multiply(precision, rows)
        return (
            energy + 0.5 * jnp.vdot(rows, pulled),
            jnp.concatenate([pulled + self.collect(by_nodes), by_coefficients]),
        )

    def curvature(
        self, latent: jax.Array, outer: jax.Array, weights: Any, probes: Any = ()
    ) -> Bordered:
        """The energy's Hessian.

        The data's curvature couples fields only at one and the same node, so one product of
        their Hessian with a vector of ones for each colour gives all of it.
        """
        rows, coefficients = latent[: self.sparsity.size], latent[self.sparsity.size :]
        at_nodes = self.project(rows)
        colours = max(self.colours, default=-1) + 1

        def gradient(at_nodes: list[jax.Array], coefficients: jax.Array) -> Any:
            return self.data_slope(at_nodes, coefficients, outer, weights, probes)[0]

        def along(unit: Any) -> Any:
            ones = [jnp.full_like(u, unit[c]) for u, c in zip(at_nodes, self.colours, strict=True)]
            return jax.jvp(gradient, (at_nodes, coefficients), (ones, unit[colours:]))[1]

        units: Any = np.eye(colours + len(coefficients))
        if self.border.grouped:
            units = jax.scipy.linalg.block_diag(
                np.eye(colours), self.border.directions(len(coefficients))
            )
        bent_nodes, bent_coefficients = jax.vmap(along)(units)
        precision = self.precision(coefficients, outer)
        values = precision.ravel()
        for (use, colour), coupling in zip(self.pairs, self.couplings, strict=True):
            curvature = bent_nodes[use][colour]
            scaled = curvature[None] if coupling.weights is None else curvature * coupling.weights
            values = add_at(values, coupling.slots, scaled)
        border = jnp.zeros((len(coefficients), len(rows)))
        if at_nodes:
            border = jax.vmap(self.collect)([bent[colours:] for bent in bent_nodes])
        return Bordered(
            values.reshape(precision.shape), border, self.border.corner(bent_coefficients[colours:])
        )


class Sensitivity(NamedTuple):
    """Derivatives of T, half the Hessian's log-determinant, and of the energy.

    Attributes:
        outer: Of the energy plus T, by the outer parameters, with the latent vector held.
        latent: Of T, by the latent vector.
        inflation: For each `observe` and node, half the log intensity's variance, which is
            the log of the factor by which uncertainty raises the expected intensity.
        mixed: Of the energy's gradient, with a row for each outer parameter.
        normaliser: Its value.
    """

    outer: Any
    latent: Any
    inflation: list[Any]
    mixed: Any
    normaliser: Any


@Kernel
def expand(system: System, *point: Any) -> tuple[jax.Array, jax.Array, Bordered]:
    """The energy, its gradient and its Hessian, at (latent vector, outer parameters, weights)."""
    return *system.slope(*point), system.curvature(*point)


@Kernel
def normaliser(system: System, coefficients: jax.Array, outer: jax.Array) -> jax.Array:
    """The part of the energy that `expand` leaves out."""
    return system.normaliser(coefficients, outer)


@Kernel
def differentiate(
    system: System, latent: jax.Array, outer: jax.Array, covariance: Bordered
) -> Sensitivity:
    """The derivatives, from d log det H = trace(H^-1 dH), with H^-1 given as `covariance`."""
    weights, size = system.program.weights, system.sparsity.size

    def half_trace(latent: jax.Array, outer: jax.Array, probes: Any) -> jax.Array:
        if not len(latent):
            return jnp.zeros(())
        products = jax.tree.map(
            jnp.vdot, system.curvature(latent, outer, weights, probes), covariance
        )
        return 0.5 * (products.values + products.corner) + products.border

    probes = [jnp.zeros_like(site) for site in weights]
    by_latent, by_outer, inflation = jax.grad(half_trace, (0, 1, 2))(latent, outer, probes)
    energy, gradient = jax.jacfwd(lambda outer: system.slope(latent, outer, weights))(outer)
    normaliser, by_prior = jax.value_and_grad(system.normaliser, 1)(latent[size:], outer)
    return Sensitivity(energy + by_outer + by_prior, by_latent, inflation, gradient.T, normaliser)


def build_system(
    program: Program, linear: Bools, local: Bools
) -> tuple[System, Plan | None, list[Ints]]:
    """The system, the plan of its factorisation, and the rows that are each field's values.

    `local` masks the parameters that belong to one group of nodes each.
    """
    fields = program.fields
    terms = [f.precision_terms() for f in fields]
    sizes = [own[0].shape[0] for own in terms]
    size, offsets = sum(sizes), np.cumsum([0, *sizes])
    value_rows = [first + f.value_rows() for first, f in zip(offsets, fields, strict=False)]
    projections = []
    for use, own in zip(program.uses, jax.device_get(program.projections), strict=True):
        rows = value_rows[use.field]
        indices = rows[None] if own.indices is None else rows[own.indices]
        projections.append(Projection(indices.astype(np.int32), own.weights))

    uses = program.uses
    colours = tuple(
        [u.observation for u in uses[:i]].count(u.observation) for i, u in enumerate(uses)
    )
    sharing = [
        (i, j)
        for i, j in product(range(len(uses)), repeat=2)
        if uses[i].observation == uses[j].observation
    ]
    entries = [_pair_entries(projections[i], projections[j]) for i, j in sharing]
    blocks = [_stack_terms(terms, j) for j in range(max(map(len, terms), default=0))]
    occupied = sum((abs(block) for block in blocks), sparse.csr_array((size, size)))
    for rows, columns, _ in entries:
        where = rows.ravel(), columns.ravel()
        occupied += sparse.csr_array((np.ones(rows.size), where), shape=(size, size))
    sparsity = Sparsity.of(occupied)

    system = System(
        program=program,
        sparsity=sparsity,
        terms=np.stack([sparsity.values_of(b) for b in blocks] or [np.zeros((1, 0))]),
        owner=np.repeat(np.arange(len(sizes), dtype=np.int32), sizes),
        projections=projections,
        couplings=[Coupling(sparsity.slots(r, c).astype(np.int32), w) for r, c, w in entries],
        order=np.argsort(np.argsort(~linear, kind="stable")).astype(np.int32),
        border=Border.of(local[linear]),
        pairs=tuple((i, colours[j]) for i, j in sharing),
        colours=colours,
    )
    plan = analyse(sparsity, np.concatenate([f.locations() for f in fields])) if fields else None
    return system, plan, value_rows


def _stack_terms(terms: list[list[sparse.csr_array]], number: int) -> sparse.csr_array:
    own = [t[number] if number < len(t) else sparse.csr_array(t[0].shape) for t in terms]
    return own[0] if len(own) == 1 else sparse.block_diag(own, format="csr")


def _pair_entries(first: Any, second: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The rows, columns and weights of the Hessian's entries that each node adds to."""
    count, other = len(first.indices), len(second.indices)
    rows, columns = np.repeat(first.indices, other, axis=0), np.tile(second.indices, (count, 1))
    if first.weights is None and second.weights is None:
        return rows, columns, None
    left, right = (
        np.ones(use.indices.shape) if use.weights is None else use.weights
        for use in (first, second)
    )
    return rows, columns, np.repeat(left, other, 0) * np.tile(right, (count, 1))
