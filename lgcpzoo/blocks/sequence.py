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
import numpyro
from jax.scipy.special import logsumexp
from jax.tree_util import Partial

from lgcpzoo.arrays import round_up
from lgcpzoo.errors import InputError, instance, one_of, positive, whole
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.geometry.quadrature import Quadrature
from lgcpzoo.geometry.records import as_coordinates
from lgcpzoo.geometry.tiling import Tiling
from lgcpzoo.geometry.window import Window
from lgcpzoo.jax_types import Scalar
from lgcpzoo.limits import require_within
from lgcpzoo.priors.sampling import KEPT_SUFFIX
from lgcpzoo.simulate import poisson
from lgcpzoo.simulate._poisson import Seed, generator

# The unreported variables that hold each arrival's log density, and its probability of being noise.
ARRIVALS, NOISE = "_arrivals" + KEPT_SUFFIX, "_noise" + KEPT_SUFFIX
# Each way to combine: of two values, along an axis, and the value for no points.
_COMBINE: dict[str, tuple[Any, Any, float]] = {
    "sum": (jnp.add, jnp.sum, 0.0),
    "min": (jnp.minimum, jnp.min, math.inf),
    "max": (jnp.maximum, jnp.max, -math.inf),
}
_POOL, _MAX_IDLE = 4096, 2_000_000


def default_across(pattern: PointPattern) -> int:
    """The cells along the window's longer side: 120, or 4 to the points' mean spacing if more."""
    window = pattern.window
    longer = np.subtract(window.bounds[2:], window.bounds[:2]).max()
    return max(120, math.ceil(4 * longer * math.sqrt(len(pattern) / window.area)))


class Arrivals(NamedTuple):
    """Points in their order and the nodes of a quadrature, both taken from the window's corner."""

    xy: Any
    nodes: Any
    log_areas: Any
    log_total: Any

    @classmethod
    def of(cls, pattern: PointPattern, across: int | None = None) -> "Arrivals":
        """With `across` cells along the longer side: by default 120, or more for many points."""
        instance("pattern", pattern, PointPattern)
        window = pattern.window
        sides = np.subtract(window.bounds[2:], window.bounds[:2])
        across = default_across(pattern) if across is None else whole("across", across)
        columns, rows = np.ceil(across * sides / sides.max() - 1e-9).astype(int).tolist()
        require_within(
            "pairs",
            max(len(pattern), 50) * columns * rows,
            f"{len(pattern)} points and {columns * rows} nodes make",
            "Lower `across`, or fit a part of the window",
            weight=0.2,
        )
        pieces = Quadrature.over(window, Tiling.even(window.bounds, columns, rows))
        return cls(
            pattern.xy - window.bounds[:2],
            pieces.xy - window.bounds[:2],
            np.log(pieces.areas),
            np.log(window.area),
        )


def _gaps(xy: jax.Array, point: jax.Array) -> jax.Array:
    return jnp.sqrt((xy[:, 0] - point[0]) ** 2 + (xy[:, 1] - point[1]) ** 2)


def _repulsion(radius: Any, softness: Any, distance: jax.Array) -> jax.Array:
    # The cap keeps sums and derivatives finite, where the density has long been zero.
    cap = math.log(jnp.finfo(distance.dtype).max) / 4
    return jnp.exp(jnp.minimum(2 / softness * (jnp.log(radius) - jnp.log(distance + 1e-30)), cap))


def _near_or_far(radius: Any, weight: Any, nearest: jax.Array) -> jax.Array:
    return jnp.log(
        jnp.where(nearest < radius, weight, 1 - weight) / jnp.maximum(weight, 1 - weight)
    )


def with_noise(logs: jax.Array, noise: Scalar, log_area: Scalar) -> jax.Array:
    """The arrivals' log densities once a share of them is uniform."""
    if not isinstance(noise, jax.Array) and noise == 0:
        return logs
    return jnp.logaddexp(jnp.log1p(-noise) + logs, jnp.log(noise) - log_area)


def observe_arrivals(name: str, logs: jax.Array, noise: Scalar = 0.0, log_area: Scalar = 0) -> None:
    """State the likelihood of some arrivals, from their log densities without the noise."""
    logs = with_noise(logs, noise, log_area)
    numpyro.factor(name, logs)
    numpyro.deterministic(ARRIVALS, logs)
    if isinstance(noise, jax.Array) or noise:
        numpyro.deterministic(NOISE, noise * jnp.exp(-log_area - logs))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rule:
    """h, H in logs and the way to combine, as a pytree whose leaves are their parameters."""

    interaction: Any
    log_weight: Any
    combine: str = jax.tree.static()

    @classmethod
    def softcore(cls, radius: Scalar, softness: Scalar) -> "Rule":
        """That of `SequentialProcess.softcore`."""
        return cls(Partial(_repulsion, radius, softness), Partial(jnp.negative), "sum")

    def log_densities(self, layout: Arrivals) -> jax.Array:
        """The log density of each point given the earlier ones, without any noise."""
        layout = jax.tree.map(jnp.asarray, layout)
        return self.log_weights(layout) - self.log_integrals(layout)[:-1]

    def log_weight_at(self, place: jax.Array, xy: jax.Array, count: Any) -> jax.Array:
        """log H at a place, given the first `count` points."""
        _, reduce, empty = _COMBINE[self.combine]
        # What is masked out gets a harmless input, or its derivative could be 0 times infinity.
        earlier, gaps = jnp.arange(len(xy)) < count, _gaps(xy, place)
        farthest = jnp.max(gaps, initial=0)
        harmless = jnp.where(farthest > 0, farthest, 1)
        combined = reduce(
            self.interaction(jnp.where(earlier, gaps, harmless)), where=earlier, initial=empty
        )
        return jnp.where(
            count > 0,
            self.log_weight(jnp.where(count > 0, combined, self.interaction(harmless))),
            0,
        )

    def log_weights(self, layout: Arrivals) -> jax.Array:
        """log H at each point, given the earlier ones."""
        rows = layout.xy, jnp.arange(len(layout.xy))
        return jax.lax.map(
            lambda row: self.log_weight_at(row[0], layout.xy, row[1]), rows, batch_size=64
        )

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
    rule: Rule,
    xy: jax.Array,
    count: Any,
    uniform: jax.Array,
    pool: jax.Array,
    log_chances: jax.Array,
    wanted: Any,
) -> tuple[Any, ...]:
    """Go through a pool of proposals, until it is spent or there are enough points."""

    def propose(state: tuple[Any, ...]) -> tuple[Any, ...]:
        xy, count, used, highest = state
        log_weight = jnp.where(uniform[count], 0, rule.log_weight_at(pool[used], xy, count))
        return (
            xy.at[count].set(pool[used]),
            count + (log_chances[used] < log_weight),
            used + 1,
            jnp.maximum(highest, log_weight),
        )

    return jax.lax.while_loop(
        lambda state: (state[1] < wanted) & (state[2] < len(pool)), propose, (xy, count, 0, 0.0)
    )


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
    noise: Any = 0.0

    def __post_init__(self) -> None:
        one_of("combine", self.combine, _COMBINE)
        if not isinstance(self.noise, jax.Array) and positive("noise", self.noise, zero=True) > 1:
            raise InputError(f"noise is a probability, not {self.noise}.")

    @classmethod
    def softcore(cls, radius: Any, softness: Any, noise: Any = 0.0) -> "SequentialProcess":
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
    def hardcore(cls, radius: Any, near_weight: Any = 0.0, noise: Any = 0.0) -> "SequentialProcess":
        """H is `near_weight` within the radius of an earlier point, and 1 less that beyond: 2.4."""
        if not isinstance(radius, jax.Array):
            positive("radius", radius)
        if (
            not isinstance(near_weight, jax.Array)
            and positive("near_weight", near_weight, zero=True) > 1
        ):
            raise InputError(f"near_weight must lie from 0 to 1, not {near_weight}.")
        return cls(jnp.positive, Partial(_near_or_far, radius, near_weight), "min", noise)

    @functools.cached_property
    def _rule(self) -> Rule:
        first, second = (
            own if isinstance(own, Partial) else Partial(own)
            for own in (self.interaction, self.log_weight)
        )
        return Rule(first, second, self.combine)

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
        self, pattern: PointPattern, xy: Any, *, across: int | None = None
    ) -> np.ndarray:
        """The density of the point after a pattern's last, at (n, 2) locations in its window."""
        layout, window = Arrivals.of(pattern, across), pattern.window
        with jax.enable_x64(True):
            layout = jax.tree.map(jnp.asarray, layout)
            places = as_coordinates(xy, window) - window.bounds[:2]
            earlier = jnp.vstack([layout.xy, layout.nodes[:1]])
            logs = jax.lax.map(
                lambda place: self._rule.log_weight_at(place, earlier, len(pattern)),
                places,
                batch_size=256,
            )
            logs = with_noise(
                logs - self._rule.log_integrals(layout)[-1], self.noise, layout.log_total
            )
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
        count = 0
        idle = 0
        uniform = rng.random(size) < self.noise
        while count < n:
            pool = poisson(window, 1.1 * _POOL / window.area, seed=rng).xy[:_POOL]
            log_chances = -rng.exponential(size=len(pool))
            with jax.enable_x64(True):
                placed = _place(self._rule, xy, count, uniform, pool, log_chances, n)
                xy, reached, _, highest = map(np.asarray, placed)
            if highest > 1e-9:
                raise InputError(
                    "To simulate, log_weight must not exceed 0. Subtract its greatest value."
                )
            count, idle = int(reached), (idle + _POOL) * (reached == count)
            if idle > _MAX_IDLE:
                raise InputError(
                    f"There is no room for point {count + 1} of {n} in {idle} trials. Ask for "
                    "fewer points, or a smaller radius."
                )
        return PointPattern(xy[:n], window, {"noise": uniform[:n]})
