"""The energy of the latent vector, with its derivatives, for Newton's method.

The latent vector is the latent blocks' values on their whole domains, followed by the linear
coefficients. JAX differentiates the model at its nodes, and the fixed sparse maps between the
nodes and that vector are applied here.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import linalg, sparse

from lgcpzoo.arrays import Floats
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.engines.laplace import nodes
from lgcpzoo.engines.laplace.nodes import Curvature, NodeModel, Split
from lgcpzoo.engines.laplace.structure import Cliques, Reads
from lgcpzoo.jax_types import Array
from lgcpzoo.linalg import Sparsity


class Bordered(NamedTuple):
    """A symmetric matrix over the latent vector, or its entries where the Hessian has any.

    Attributes:
        values: The fields' block, on the system's sparsity.
        border: The rows of the system's `Border`, by field rows.
        corner: Coefficients by coefficients.
    """

    values: Floats
    border: Floats
    corner: Floats


class Expansion(NamedTuple):
    """The energy, less its normaliser, with its gradient and its Hessian at a latent vector.

    Attributes:
        assemble: Gives the Hessian, which is put together only if it is asked for.
    """

    latent: Floats
    energy: float
    gradient: Floats
    assemble: Callable[[], Bordered]

    @property
    def hessian(self) -> Bordered:
        """The Hessian."""
        return self.assemble()


class Sensitivity(NamedTuple):
    """Derivatives of T, half the Hessian's log-determinant, and of the energy.

    Attributes:
        by_hyper: The derivative of the energy plus T by the hyperparameters alone.
        by_latent: The derivative of T by the latent vector.
        inflation: For each `observe` and node, half the log intensity's variance, which is
            the log of the factor by which uncertainty raises the expected intensity.
        normaliser: The part of the energy that the latent vector does not change.
    """

    by_hyper: Floats
    by_latent: Floats
    inflation: list[Floats]
    normaliser: float


def _embedded(term: sparse.csr_array, first: int, size: int) -> sparse.csr_array:
    """A block's matrix at its place on the diagonal of a larger one."""
    starts = np.pad(term.indptr, (first, size - first - term.shape[0]), "edge")
    columns = term.indices.astype(np.int32) + first
    return sparse.csr_array((term.data, columns, starts.astype(np.int32)), (size, size))


def _union(matrices: list[sparse.csr_array]) -> sparse.csr_array:
    """A matrix with an entry wherever any of some has one."""
    if (half := len(matrices) // 2) == 0:
        return abs(matrices[0])
    return _union(matrices[:half]) + _union(matrices[half:])


class System:
    """The sparse maps between a model's nodes and the rows of its latent blocks.

    Attributes:
        size: The number of those rows.
        value_rows: The rows that are each block's values.
        sparsity: That of the Hessian among the rows.
        constraints: Orthonormal rows, whose products with the blocks' rows are held at zero.
    """

    def __init__(self, model: NodeModel) -> None:
        self.model, program = model, model.program
        firsts = np.cumsum([0, *(field.white_size for field in program.fields)]).tolist()
        blocks, size = list(zip(firsts, program.fields, strict=False)), firsts[-1]
        self.size, self.value_rows = size, [first + field.value_rows() for first, field in blocks]
        self._terms = [
            _embedded(sparse.csr_array(term), first, size)
            for first, field in blocks
            for term in field.precision_terms()
        ]
        entries = (first + np.array(field.precision_entries()) for first, field in blocks)
        self._rows, self._columns = ends = np.hstack([np.zeros((2, 0), int), *entries])
        self._from_entries = Projection(ends[:1], None).matrix(size).T
        held = (field.constraints() for field in program.fields)
        self.constraints = linalg.block_diag(np.zeros((0, 0)), *held)
        uses = zip(program.uses, jax.device_get(program.projections), strict=True)
        reads = [Reads.of(projection, self.value_rows[use.field]) for use, projection in uses]
        self._projections = [read.matrix(size) for read in reads]

        pairs = itertools.product(enumerate(program.uses), repeat=2)
        sharing = [
            (i, j) for (i, left), (j, right) in pairs if left.observation == right.observation
        ]
        coupled = [reads[i].pattern(reads[j], size) for i, j in sharing]
        self._cliques = [
            Cliques(np.asarray(pools), {j: reads[j] for first, j in sharing if first == i}, size)
            for i, pools in enumerate(program.pools)
            if pools is not None and model.colours[i] == 0
        ]
        coupled += [cliques.pattern for cliques in self._cliques]
        coupled += [sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))]
        self.sparsity = Sparsity.of(_union(self._terms + coupled))
        for cliques in self._cliques:
            cliques.place(self.sparsity)
        self._couplings = [
            (i, model.colours[j], reads[i].coupling(reads[j], self.sparsity)) for i, j in sharing
        ]
        slots = self.sparsity.slots(*ends).astype(np.int32)
        singles = Projection(slots[None], None).matrix(len(self.sparsity.rows))
        self._term_values = sparse.vstack([*map(self._on_slots, self._terms), singles], "csr")
        # Both forms of the terms have the same numbers in the same order, so one copy serves.
        spans = itertools.pairwise(self._term_values.indptr)
        for term, span in zip(self._terms, spans, strict=False):
            term.data = self._term_values.data[slice(*span)]
        # SciPy takes as long to make a transposed view as to multiply by a small one.
        self._from_nodes = [matrix.T for matrix in self._projections]
        self._from_scales = self._term_values.T

    def _on_slots(self, term: sparse.csr_array) -> sparse.csr_array:
        entries = term.tocoo()
        slots = self.sparsity.slots(entries.row, entries.col).astype(np.int32)
        return Projection(slots[:, None], entries.data[:, None]).matrix(self.sparsity.columns.size)

    def locations(self) -> Floats:
        """Where each row lies, from which the elimination is ordered."""
        parts = [field.locations() for field in self.model.program.fields]
        axes = max(part.shape[1] for part in parts)
        return np.concatenate([np.pad(part, [(0, 0), (0, axes - part.shape[1])]) for part in parts])

    def _point(self, latent: Floats) -> Split:
        return [matrix @ latent[: self.size] for matrix in self._projections], latent[self.size :]

    def _to_rows(self, at_nodes: list[Floats], *leading: int) -> Floats:
        """The transpose of the projections, along the last axis."""
        total = np.zeros((*leading, self.size))
        for matrix, values in zip(self._from_nodes, at_nodes, strict=True):
            for row in np.ndindex(*leading):
                total[row] += matrix @ values[row]
        return total

    def _term_products(self, latent: Floats) -> Floats:
        """Each fixed precision matrix times the blocks' values."""
        products = [term @ latent[: self.size] for term in self._terms]
        return np.reshape(products, (len(products), self.size))

    def _pulled(self, scales: Floats, products: Floats, latent: Floats) -> Floats:
        """The precision times the blocks' values, for some weights or for each row of them."""
        by_term, by_entry = np.split(scales, [len(products)], axis=-1)
        return by_term @ products + (self._from_entries @ (by_entry * latent[self._columns]).T).T

    def expand(
        self, latent: Floats, hyper: Floats, weights: list[Array] | None = None
    ) -> Expansion:
        """The energy around a latent vector, optionally with other quadrature weights."""
        model = self.model
        weights = model.program.weights if weights is None else weights
        slope, (curvatures, corner, factors), scales = nodes.expand.host(
            model, self._point(latent), hyper, weights
        )
        energy, (by_nodes, by_coefficients) = slope

        @functools.cache
        def assemble() -> Bordered:
            values = self._from_scales @ scales
            for use, colour, coupling in self._couplings:
                coupling.spread(curvatures[use][colour], values)
            for cliques in self._cliques:
                cliques.add_to(values, factors)
            mixed = [rows[model.colour_count :] for rows in curvatures]
            border = self._to_rows(mixed, len(model.border.table))
            return Bordered(values, border, corner)

        with np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
            pulled = self._pulled(scales, self._term_products(latent), latent)
            gradient = np.concatenate([pulled + self._to_rows(by_nodes), by_coefficients])
            return Expansion(
                latent, float(energy + pulled @ latent[: self.size] / 2), gradient, assemble
            )

    def precision(self, latent: Floats, hyper: Floats) -> sparse.csr_array:
        """The blocks' prior precision. Any `latent` gives the same."""
        weights = self.model.program.weights
        scales = nodes.expand.host(self.model, self._point(latent), hyper, weights)[2]
        return self.sparsity.matrix(self._from_scales @ scales)

    def differentiate(
        self, latent: Floats, hyper: Floats, covariance: Bordered, units: Floats
    ) -> tuple[Sensitivity, Floats]:
        """The derivatives, from d log det H = trace(H^-1 dH), with H^-1 given as `covariance`.

        The second result is that of the energy's gradient, with a row for each of the `units`.
        Those are rows of an identity matrix. Derivatives by other hyperparameters are left at zero.
        """
        colours, entries = self.model.colour_count, covariance.values
        adjoint: list[Any] = [
            np.vstack(
                [np.zeros((colours, matrix.shape[0])), *(matrix @ row for row in covariance.border)]
            )
            for matrix in self._projections
        ]
        for use, colour, coupling in self._couplings:
            adjoint[use][colour] = coupling.collect(entries) / 2
        point, by_factors = self._point(latent), dict[int, Floats]()
        for cliques in self._cliques:
            curvature = nodes.expand.host(self.model, point, hyper, self.model.program.weights)[1]
            by_factors |= cliques.adjoints(entries, curvature.factors)
        factors = [by_factors.get(use) for use in range(len(adjoint))]
        arguments = self.model, point, hyper, Curvature(adjoint, covariance.corner / 2, factors)
        (by_point, by_hyper, inflation), changes, normaliser = nodes.differentiate.host(
            *arguments, units
        )
        (energy, (mixed_nodes, mixed_coefficients)), scales, normalisers = changes

        products = self._term_products(latent)
        squares = products @ latent[: self.size], latent[self._rows] * latent[self._columns]
        by_scales = (self._term_values @ entries + np.concatenate(squares)) / 2
        by_hyper = (units @ by_hyper + energy + normalisers + scales @ by_scales) @ units
        by_latent = np.concatenate([self._to_rows(by_point[0]), by_point[1]])
        mixed = self._to_rows(mixed_nodes, len(units)) + self._pulled(scales, products, latent)
        mixed = np.hstack([mixed, mixed_coefficients])
        return Sensitivity(by_hyper, by_latent, inflation, float(normaliser)), mixed
