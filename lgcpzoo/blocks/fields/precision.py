"""A Gaussian block with any sparse precision Q, and any linear constraints.

A sampler's noise is coloured as for the precision Q + c D, where c is the centring and the diagonal
D stands for the data. That takes a factorisation at each step, unless Q is diagonal or a multiple
of one fixed matrix, whose eigenvectors are then found once.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from lgcpzoo.arrays import Floats, Indices, Ints
from lgcpzoo.blocks.fields.block import LatentBlock
from lgcpzoo.blocks.fields.matern import Coloured, scale_spectrum
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.errors import InputError
from lgcpzoo.jax_types import Scalar
from lgcpzoo.limits import require_within
from lgcpzoo.linalg import Plan, Sparsity, analyse
from lgcpzoo.linalg.constraints import constrained
from lgcpzoo.linalg.sparsity import add_at, take

Weights = list[Any]

# Eigenvectors are found at once for so many values, and for a sampler for so many.
_FEW_MODES, _MAX_MODES = 500, 4000
# A value meets all its points, so it bears more centring than a field's cell does.
_CENTRING = 10
# With a unit diagonal, a smaller eigenvalue than this is zero but for rounding.
_SINGULAR = 1e-14


def graph_locations(sparsity: Sparsity) -> Floats:
    """Places along a line at which the rows lie near those that they share an entry with."""
    order = csgraph.reverse_cuthill_mckee(sparsity.matrix(np.ones(len(sparsity.rows))), True)
    return np.outer(np.argsort(order), (1.0, 0.0))


def host_factor(sparsity: Sparsity, values: Floats, constraints: Floats) -> Any:
    """The constrained factor in NumPy; None unless the matrix is clearly positive definite."""
    from lgcpzoo.linalg.lapack import LapackPlan  # which loads Numba

    plan = constrained(LapackPlan(sparsity, graph_locations(sparsity)), sparsity, constraints)
    with np.errstate(all="ignore"):
        try:
            factor = plan.factor(values)
        except linalg.LinAlgError:
            return None
        # Rounding may leave a singular matrix a tiny positive pivot, which inverse iteration finds.
        scales = np.sqrt(values[sparsity.rows == sparsity.columns])
        vector = np.random.default_rng(0).normal(size=sparsity.size)
        for _ in range(2):
            vector = scales * factor.solve(scales * vector / np.linalg.norm(vector))
        is_regular = np.isfinite(factor.log_det()) and np.linalg.norm(vector) < 1 / _SINGULAR
    return factor if is_regular else None


@jax.custom_jvp
def _log_det(plan: Plan, values: jax.Array) -> jax.Array:
    return plan.factor(values).log_det()


@_log_det.defjvp
def _log_det_jvp(primals: tuple[Plan, jax.Array], tangents: Any) -> tuple[jax.Array, jax.Array]:
    # One selected inverse serves all hyperparameters.
    factor = primals[0].factor(primals[1])
    return factor.log_det(), jnp.vdot(factor.selected_inverse(), tangents[1])


@partial(jax.tree_util.register_dataclass, drop_fields=["readers"], meta_fields=["names"],
         data_fields=["sparsity", "plan", "slots", "sources", "amounts", "held", "places",
                      "information", "unit_log_det", "modes"])  # fmt: skip
@dataclass(frozen=True)
class PrecisionBlock(LatentBlock[Weights]):
    """A block whose hyperparameters are some weights, in which its precision is linear.

    Attributes:
        plan: The constrained factorisation; None for a diagonal without constraints.
        slots, sources, amounts: Each slot gains an amount times one of the joined weights.
        held: The `constraints`.
        places: The `locations`.
        information: The diagonal of D.
        unit_log_det: If there is only one weight, the log-determinant where that is 1.
        modes: If they have been found, the eigenvectors as columns with v' D v = 1, and the
            variance along each where the weight is 1. Those that the constraints forbid are zero.
        names: The `labels`.
        readers: The projection to each observation. Compiled code does not get these.
    """

    sparsity: Sparsity
    plan: Plan | None
    slots: Indices
    sources: Indices
    amounts: Floats
    held: Floats
    places: Floats
    information: Floats
    unit_log_det: float | None
    modes: tuple[Floats, Floats] | None
    names: tuple[Hashable, ...] | None
    readers: Mapping[Observation, Projection] | None = None

    @classmethod
    def build(
        cls,
        name: str,
        size: int,
        entries: tuple[Ints, Ints, Ints, Floats],
        constraints: Floats,
        readers: Mapping[Observation, Projection],
        labels: tuple[Hashable, ...] | None,
    ) -> Self:
        """The block whose precision has these rows, columns, `sources` and `amounts`."""
        rows, columns, sources, amounts = entries
        graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
        sparsity = Sparsity.of(graph + graph.T + sparse.eye_array(size))
        cause = f"The {len(constraints)} constraints of {name!r} and its precision's entries make"
        remedy = "Use a proper precision, which needs no constraints"
        require_within("pairs", len(constraints) * len(sparsity.rows), cause, remedy)
        plan = None
        if len(constraints) or len(sparsity.rows) > size:
            plan = constrained(analyse(sparsity, graph_locations(sparsity)), sparsity, constraints)
        linear = sparsity.slots(rows, columns).astype(np.int32), sources.astype(np.int32), amounts
        data = _places(sparsity, readers), _information(size, readers)
        block = cls(sparsity, plan, *linear, constraints, *data, None, None, labels, readers)
        if plan is None or sources.any():
            return block
        block = replace(block, unit_log_det=block._checked_factor(name, [1.0]).log_det())
        # These modes ignore the data, so that NumPyro's draws of the noise serve for other data.
        # They also spare its float32 the factorisation, in which a random walk can fail.
        return replace(block, modes=block._modes(np.ones(size))) if size <= _FEW_MODES else block

    @property
    def value_size(self) -> int:
        return self.sparsity.size

    @property
    def labels(self) -> tuple[Hashable, ...] | None:
        return self.names

    def projection(self, obs: Observation) -> Projection:
        assert self.readers is not None
        return self.readers[obs]

    def locations(self) -> Floats:
        return np.asarray(self.places)

    def constraints(self) -> Floats:
        return np.asarray(self.held, float)

    def precision_terms(self) -> list[sparse.csr_array]:
        return []

    def precision_weights(self, weights: Weights, /) -> jax.Array:
        return jnp.zeros(0)

    def precision_entries(self) -> tuple[Ints, Ints]:
        return jax.device_get(self.sparsity).entries()[:2]

    def entry_values(self, weights: Weights, /) -> jax.Array:
        parts = take(jnp.hstack(weights), self.sources) * self.amounts
        return add_at(jnp.zeros(len(self.sparsity.rows), parts.dtype), self.slots, parts)

    def log_det(self, weights: Weights, /) -> jax.Array:
        if self.unit_log_det is not None:
            rank = self.value_size - len(self.held)
            return self.unit_log_det + rank * jnp.log(jnp.hstack(weights)[0])
        values = self.entry_values(weights)
        return jnp.log(values).sum() if self.plan is None else _log_det(self.plan, values)

    def colour(self, weights: Weights, white: jax.Array, centring: Scalar = 0.0, /) -> Coloured:
        if self.plan is None:
            variances = 1 / self.entry_values(weights)
            return scale_spectrum(variances, white, centring * self.information)
        if self.modes is not None:
            vectors, variances = map(jnp.asarray, self.modes)
            coefficients, density = scale_spectrum(variances / weights[0], white, centring)
            return jnp.matmul(vectors, coefficients, precision="highest"), density
        values, density = self.entry_values(weights), -jnp.vdot(white, white) / 2
        if isinstance(centring, float) and centring == 0:
            return self.plan.factor(values).sample(white), density
        added, (rows, columns, _) = centring * self.information, self.sparsity
        factor = self.plan.factor(values + jnp.where(rows == columns, take(added, rows), 0))
        coloured = factor.sample(white)
        ratio = jnp.vdot(added, coloured**2) + self.log_det(weights) - factor.log_det()
        return coloured, density + ratio / 2

    def for_sampling(self) -> Self:
        if self.unit_log_det is None or self.value_size > _MAX_MODES:
            return self
        return replace(self, modes=self._modes(np.asarray(self.information)))

    def _host_values(self, weights: Weights) -> Floats:
        parts = np.asarray(self.amounts) * np.hstack(weights)[np.asarray(self.sources)]
        return np.bincount(self.slots, parts, len(self.sparsity.rows)).astype(float)

    def _modes(self, information: Floats) -> tuple[Floats, Floats]:
        scales, count = information**-0.5, len(self.held)
        matrix = jax.device_get(self.sparsity).matrix(self._host_values([1.0])).toarray()
        matrix *= np.outer(scales, scales)
        # The forbidden directions become eigenvectors whose eigenvalues lie above all others.
        held = np.linalg.qr((self.constraints() * scales).T)[0]
        pulled, top = matrix @ held, 2 * np.abs(matrix).sum(axis=1).max()
        pulled -= held @ (held.T @ pulled + top * np.eye(count)) / 2
        matrix -= np.hstack([held, pulled]) @ np.hstack([pulled, held]).T
        eigenvalues, vectors = linalg.eigh(matrix, overwrite_a=True, driver="evd")
        vectors[:, len(scales) - count :] = 0
        return np.ascontiguousarray(scales[:, None] * vectors), 1 / eigenvalues

    def require_proper(self, name: str, weights: Weights, /) -> None:
        self._checked_factor(name, weights)

    def _checked_factor(self, name: str, weights: Weights) -> Any:
        sparsity, values = jax.device_get(self.sparsity), self._host_values(weights)
        rows, columns, _ = sparsity
        what, mirrored = f"The precision of {name!r}", values[sparsity.slots(columns, rows)]
        if len(joined := np.hstack(weights)) > 1 or joined[0] != 1:
            shown = ", ".join(f"{weight:.3g}" for weight in joined[:4])
            what += f", with the weights {shown}{' and so on' * (len(joined) > 4)},"
        if not np.isfinite(values).all():
            raise InputError(f"{what} has an entry that is missing or infinite. Correct it.")
        diagonal = values[rows == columns]
        gaps = np.abs(values - mirrored) - 1e-6 * np.sqrt(
            np.abs(diagonal[rows] * diagonal[columns])
        )
        if gaps[slot := np.argmax(gaps)] > 0:
            row, column = rows[slot], columns[slot]
            raise InputError(
                f"{what} is not symmetric: it has {values[slot]:.6g} in row {row} and column "
                f"{column}, and {mirrored[slot]:.6g} in row {column} and column {row}. Give both "
                "triangles, and use neighbours whose rows have not been divided by their sums."
            )
        if (empty := diagonal == 0).any():
            raise InputError(
                f"{what} has zero on its diagonal in {empty.sum()} rows (first: row "
                f"{np.argmax(empty)}), as for an island without neighbours. Such a value could "
                "have an effect of its own, or none. For the first, put 1 there, as "
                "lz.icar_precision does; for the second, also hold it at zero by `constraints`."
            )
        if (factor := host_factor(sparsity, values, self.constraints())) is None:
            raise InputError(
                f"{what} is not positive definite{' under its constraints' * bool(len(self.held))}."
                " If it is intrinsic, pass `constraints` with a row for each direction that it "
                "leaves free, such as the level and the slope of a second-order random walk. "
                "Otherwise check its signs, and that the priors allow only weights that suit it."
            )
        return factor


def _places(sparsity: Sparsity, readers: Mapping[Observation, Projection]) -> Floats:
    """The middle of the nodes that read each value, or that read the nearest value that any do."""
    sums = np.zeros((sparsity.size, 4))
    for obs, projection in readers.items():
        layout = layout_of(obs)
        periods = layout.node_periods + bool(layout.periods)
        table = np.column_stack([np.ones(len(obs)), obs.x, obs.y, periods])
        sums += abs(projection.matrix(sparsity.size)).T @ table
    graph, read = sparsity.matrix(np.ones(len(sparsity.rows))), np.flatnonzero(sums[:, 0])
    nearest = csgraph.dijkstra(graph, indices=read, min_only=True, return_predecessors=True)[2]
    sums = sums[np.where(nearest < 0, read[0], nearest)]
    return sums[:, 1 : 3 + sums[:, 3].any()] / sums[:, :1]


def _information(size: int, readers: Mapping[Observation, Projection]) -> Floats:
    """The first observation's area, shared out among the values as the points are."""
    counts = sum(own.matrix(size).power(2).T @ obs.counts for obs, own in readers.items())
    shares = (counts + 0.1) / (np.sum(counts) + 0.1 * size)
    return np.asarray(_CENTRING * layout_of(next(iter(readers))).areas.sum() * shares)
