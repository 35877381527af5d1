"""Sequential point processes, in the form of equation 2.6 of Kuronen (2022).

The first point is uniform. Each later one has the density

    f(y | earlier points) proportional to H(combine over i of h(|y - x_i|)),

or, with the probability `noise`, is uniform. The combined value at every node of the quadrature is
carried from one arrival to the next, so the cost is the points times the nodes.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from lgcpzoo.arrays import round_up
from lgcpzoo.blocks.likelihoods.likelihood import observe_arrivals, with_noise
from lgcpzoo.data.coordinates import as_coordinates
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.data.window import Window
from lgcpzoo.domains.integration.quadrature import Quadrature
from lgcpzoo.errors import InputError, instance, one_of, positive, whole
from lgcpzoo.jax_types import Array, Scalar
from lgcpzoo.limits import require_within
from lgcpzoo.simulate import poisson
from lgcpzoo.simulate._poisson import Seed, generator

# Each way to combine: of two values, along an axis, and the value for no points.
_COMBINE: dict[str, tuple[Callable[..., jax.Array], Callable[..., jax.Array], float]] = {
    "sum": (jnp.add, jnp.sum, 0.0),
    "min": (jnp.minimum, jnp.min, math.inf),
    "max": (jnp.maximum, jnp.max, -math.inf),
}
_POOL_SIZE, _MAX_REJECTED = 4096, 2_000_000
# The state of a simulation: the points, their count, the proposals used and the highest log H.
_State = tuple[jax.Array, Any, Any, Any]


def default_across(pattern: PointPattern) -> int:
    """The cells along the window's longer side: 120, or 4 to the points' mean spacing if more."""
    window = pattern.window
    longer = np.subtract(window.bounds[2:], window.bounds[:2]).max()
    return max(120, math.ceil(4 * longer * math.sqrt(len(pattern) / window.area)))


class Arrivals(NamedTuple):
    """Points in their order and the nodes of a quadrature, both taken from the window's corner.

    Attributes:
        xy, nodes: The coordinates, of shapes (points, 2) and (nodes, 2).
        log_areas: The log of the area that each node stands for.
        log_total: The log of the window's area.
    """

    xy: Any
    nodes: Any
    log_areas: Array
    log_total: Scalar

    @classmethod
    def of(cls, pattern: PointPattern, across: int | None = None) -> "Arrivals":
        """A pattern's arrivals, on a quadrature with `across` cells along the longer side."""
        instance("pattern", pattern, PointPattern)
        window = pattern.window
        sides = np.subtract(window.bounds[2:], window.bounds[:2])
        across = default_across(pattern) if across is None else whole("across", across)
        columns, rows = np.ceil(across * sides / sides.max() - 1e-9).astype(int).tolist()
        cause = f"{len(pattern)} points and {columns * rows} nodes make"
        remedy = "Lower `across`, or fit a part of the window"
        require_within("pairs", max(len(pattern), 50) * columns * rows, cause, remedy, weight=0.2)
        pieces = Quadrature.over(window, Tiling.even(window.bounds, columns, rows))
        xy, nodes = pattern.xy - window.bounds[:2], pieces.xy - window.bounds[:2]
        return cls(xy, nodes, np.log(pieces.areas), np.log(window.area))


def _gaps(xy: jax.Array, point: Array) -> jax.Array:
    return jnp.sqrt((xy[:, 0] - point[0]) ** 2 + (xy[:, 1] - point[1]) ** 2)


def _repulsion(radius: Scalar, softness: Scalar, distance: jax.Array) -> jax.Array:
    # The cap keeps sums and derivatives finite, where the density has long been zero.
    cap = math.log(jnp.finfo(distance.dtype).max) / 4
    return jnp.exp(jnp.minimum(2 / softness * (jnp.log(radius) - jnp.log(distance + 1e-30)), cap))


def _near_or_far(radius: Scalar, weight: Scalar, nearest: jax.Array) -> jax.Array:
    """The hard core's log H for the distance to the nearest earlier point, at most 0."""
    unscaled = jnp.where(nearest < radius, weight, 1 - weight)
    return jnp.log(unscaled / jnp.maximum(weight, 1 - weight))


def _as_pytree(function: Callable[[jax.Array], jax.Array]) -> Partial:
    return function if isinstance(function, Partial) else Partial(function)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rule:
    """h, H in logs and the way to combine, as a pytree whose leaves are their parameters."""

    interaction: Callable[[jax.Array], jax.Array]
    log_weight: Callable[[jax.Array], jax.Array]
    combine: str = jax.tree.static()

    @classmethod
    def softcore(cls, radius: Scalar, softness: Scalar) -> "Rule":
        """The rule of the soft-core process, as in `SequentialProcess.softcore`."""
        return cls(Partial(_repulsion, radius, softness), Partial(jnp.negative), "sum")

    def log_densities(self, layout: Arrivals) -> jax.Array:
        """The log density of each point given the earlier ones, without any noise."""
        layout = jax.tree.map(jnp.asarray, layout)
        return self.log_weights(layout) - self.log_integrals(layout)[:-1]

    def log_weight_at(self, place: Array, xy: jax.Array, count: Scalar) -> jax.Array:
        """log H at a place, given the first `count` points."""
        _, reduce, empty = _COMBINE[self.combine]
        # What is masked out gets a harmless input, or its derivative could be 0 times infinity.
        earlier, gaps = jnp.arange(len(xy)) < count, _gaps(xy, place)
        farthest = jnp.max(gaps, initial=0)
        harmless = jnp.where(farthest > 0, farthest, 1)
        interactions = self.interaction(jnp.where(earlier, gaps, harmless))
        combined = reduce(interactions, where=earlier, initial=empty)
        has_earlier = count > 0
        combined = jnp.where(has_earlier, combined, self.interaction(harmless))
        return jnp.where(has_earlier, self.log_weight(combined), 0)

    def log_weights(self, layout: Arrivals) -> jax.Array:
        """log H at each point, given the earlier ones."""
        xy = layout.xy
        rows = xy, jnp.arange(len(xy))
        return jax.lax.map(lambda row: self.log_weight_at(row[0], xy, row[1]), rows, batch_size=64)

    def log_integrals(self, layout: Arrivals) -> jax.Array:
        """The log of H's integral before each point, and after the last."""
        pairwise, _, empty = _COMBINE[self.combine]

        def arrive(combined: jax.Array, point: jax.Array) -> tuple[jax.Array, jax.Array]:
            combined = pairwise(combined, self.interaction(_gaps(layout.nodes, point)))
            return combined, logsumexp(self.log_weight(combined) + layout.log_areas)

        later = jax.lax.scan(arrive, jnp.full(len(layout.nodes), empty, dtype=float), layout.xy)[1]
        return jnp.append(layout.log_total, later)


@jax.jit
def _place(
    rule: Rule, xy: Array, count: int, n: int, uniform: Array, pool: Array, log_chances: Array
) -> _State:
    """Accept or reject a pool of proposals in turn, until it is spent or there are `n` points."""

    def propose(state: _State) -> _State:
        xy, count, used, highest = state
        log_weight = jnp.where(uniform[count], 0, rule.log_weight_at(pool[used], xy, count))
        xy = xy.at[count].set(pool[used])
        count += log_chances[used] < log_weight
        return xy, count, used + 1, jnp.maximum(highest, log_weight)

    start: Any = xy, count, 0, 0.0
    return jax.lax.while_loop(lambda state: (state[1] < n) & (state[2] < len(pool)), propose, start)


@dataclass(frozen=True)
class SequentialProcess:
    """A sequential process. Its parameters may be traced, so it also serves in your own model.

    Attributes:
        interaction: h, a JAX function of the distance to an earlier point.
        log_weight: log H, a JAX function of the combined value. To simulate, it must not exceed 0.
        combine: "sum", "min" or "max".
        noise: The probability that a point is uniform. Such a point acts on later ones as any does.
    """

    interaction: Callable[[jax.Array], jax.Array]
    log_weight: Callable[[jax.Array], jax.Array]
    combine: str = "sum"
    noise: Scalar = 0.0

    def __post_init__(self) -> None:
        one_of("combine", self.combine, _COMBINE)
        if not isinstance(self.noise, jax.Array) and positive("noise", self.noise, zero=True) > 1:
            raise InputError(f"noise is a probability, not {self.noise}.")

    @classmethod
    def softcore(cls, radius: Scalar, softness: Scalar, noise: Scalar = 0.0) -> "SequentialProcess":
        """H = exp(-sum of (radius / distance)^(2 / softness)): equation 2.5.

        Args:
            radius: The distance at which one earlier point lowers the density by the factor e.
            softness: Above 0; near 0 the core is hard.
            noise: The probability that a point is uniform.
        """
        for name, value in (("radius", radius), ("softness", softness)):
            if not isinstance(value, jax.Array):
                positive(name, value)
        return cls(Partial(_repulsion, radius, softness), jnp.negative, "sum", noise)

    @classmethod
    def hardcore(
        cls, radius: Scalar, near_weight: Scalar = 0.0, noise: Scalar = 0.0
    ) -> "SequentialProcess":
        """H is `near_weight` within the radius of an earlier point, and 1 less that beyond: 2.4."""
        if not isinstance(radius, jax.Array):
            positive("radius", radius)
        is_traced = isinstance(near_weight, jax.Array)
        if not is_traced and positive("near_weight", near_weight, zero=True) > 1:
            raise InputError(f"near_weight must lie from 0 to 1, not {near_weight}.")
        return cls(jnp.positive, Partial(_near_or_far, radius, near_weight), "min", noise)

    @functools.cached_property
    def _rule(self) -> Rule:
        return Rule(_as_pytree(self.interaction), _as_pytree(self.log_weight), self.combine)

    def log_densities(self, pattern: PointPattern, *, across: int | None = None) -> np.ndarray:
        """The log density of each point given the rows before it, in float64.

        Args:
            across: The number of the quadrature's cells along the window's longer side.
        """
        with jax.enable_x64(True):
            layout = Arrivals.of(pattern, across)
            logs = self._rule.log_densities(layout)
            return np.asarray(with_noise(logs, self.noise, layout.log_total))

    def next_density(
        self, pattern: PointPattern, xy: ArrayLike, *, across: int | None = None
    ) -> np.ndarray:
        """The density of the point after a pattern's last, at (n, 2) locations in its window."""
        layout, window = Arrivals.of(pattern, across), pattern.window
        with jax.enable_x64(True):
            layout = jax.tree.map(jnp.asarray, layout)
            places = as_coordinates(xy, window) - window.bounds[:2]
            earlier = jnp.vstack([layout.xy, layout.nodes[:1]])
            log_weight = functools.partial(self._rule.log_weight_at, xy=earlier, count=len(pattern))
            logs = jax.lax.map(log_weight, places, batch_size=256)
            logs -= self._rule.log_integrals(layout)[-1]
            logs = with_noise(logs, self.noise, layout.log_total)
            return np.exp(logs) * window.contains(places + window.bounds[:2])

    def observe(self, name: str, pattern: PointPattern, *, across: int | None = None) -> None:
        """In a NumPyro model, state that a pattern's rows arrived by this process."""
        layout = Arrivals.of(pattern, across)
        observe_arrivals(name, self._rule.log_densities(layout), self.noise, layout.log_total)

    def simulate(self, window: Window, n: int, *, seed: Seed, noise: bool = True) -> PointPattern:
        """`n` points in their order, exactly, by rejection. The mark `noise` tells which are so.

        Args:
            noise: False draws all points from the process without its noise.
        """
        instance("window", window, Window)
        if not noise:
            return replace(self, noise=0.0).simulate(window, n, seed=seed)
        rng, size = generator(seed), round_up(whole("n", n, least=0) + 1, digits=1, unit=32)
        xy = np.zeros((size, 2))
        count = rejected = 0
        uniform = rng.random(size) < self.noise
        while count < n:
            pool = poisson(window, 1.1 * _POOL_SIZE / window.area, seed=rng).xy[:_POOL_SIZE]
            log_chances = -rng.exponential(size=len(pool))
            with jax.enable_x64(True):
                placed = _place(self._rule, xy, count, n, uniform, pool, log_chances)
                xy, reached, _, highest = map(np.asarray, placed)
            if highest > 1e-9:
                remedy = "Subtract its greatest value."
                raise InputError(f"To simulate, log_weight must not exceed 0. {remedy}")
            count, rejected = int(reached), (rejected + _POOL_SIZE) * (reached == count)
            if rejected > _MAX_REJECTED:
                raise InputError(
                    f"There is no room for point {count + 1} of {n} in {rejected} trials. Ask for "
                    "fewer points, or a smaller radius."
                )
        return PointPattern(xy[:n], window, {"noise": uniform[:n]})
