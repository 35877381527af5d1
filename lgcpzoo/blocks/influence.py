"""The building block that adds up the influence of source points (Kuronen et al., 2021).

    C(s) = sum over sources j of m_j^alpha * kernel(|s - x_j| / (range * m_j^delta)),

with m_j the source's mark over some unit. All plots of a model are computed as one batch.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks import influence_sums as sums
from lgcpzoo.blocks.influence_sums import InfluenceKernel, Sources, gaussian, stacked
from lgcpzoo.data.crs import require_same
from lgcpzoo.data.pattern import PointPattern, describe_rows, named_mark
from lgcpzoo.data.window import Window, describe_extent
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.observations.replicates import plots_of
from lgcpzoo.errors import InputError, instance, one_of, positive
from lgcpzoo.jax_types import Scalar

EDGES = ("poisson", "poisson-fft", "plus", "none")


def _marks(patterns: list[PointPattern], mark: str | None) -> list[Floats]:
    """Each source's mark; ones without a mark."""
    marks = [np.ones(len(pattern)) for pattern in patterns]
    for number, pattern in enumerate(patterns):
        if mark is None or not len(pattern):
            continue
        values = named_mark(pattern, "mark", mark)
        if not pd.api.types.is_numeric_dtype(values):
            raise InputError(f"The mark {mark!r} must be a size, such as a diameter.")
        marks[number] = values.to_numpy(dtype=float, na_value=np.nan)
        if (bad := ~(np.isfinite(marks[number]) & (marks[number] > 0))).any():
            fault = describe_rows(pattern.xy, bad, f"have no positive {mark}")
            raise InputError(f"Among the sources, {fault}. Correct them, or leave them out.")
    return marks


def check_windows(window: Window, sources: PointPattern, edge: str) -> None:
    """Refuse sources that were not mapped wherever they are needed."""
    require_same("the sources", sources.window.crs, window)
    slack, mapped = 1e-6 * window.size, sources.window.geometry
    if not mapped.buffer(slack).covers(window.geometry):
        has, needs = describe_extent(sources.window.bounds), describe_extent(window.bounds)
        raise InputError(
            f"The sources' window spans {has} and does not cover the pattern's, {needs}."
        )
    if edge == "plus" and not mapped.covers(window.geometry.buffer(slack)):
        raise InputError(
            "edge='plus' needs sources mapped in a window that reaches beyond the pattern's all "
            "round. Without those, use edge='poisson'."
        )


@dataclass(frozen=True, eq=False)
class Influence:
    """The sources of each plot, by its name, and how they act.

    Attributes:
        mark, mean_mark: The name of the sources' mark, and its mean; None if there is none.
        unit: The mark of a source whose kernel has the plain height and range.
    """

    sources: dict[str, PointPattern]
    mark: str | None
    mean_mark: float | None
    unit: float
    kernel: InfluenceKernel
    edge: str

    @classmethod
    def checked(
        cls,
        sources: dict[str, PointPattern],
        plots: list[Observation],
        mark: str | None,
        kernel: InfluenceKernel | None,
        edge: str,
        raw_marks: bool = False,
    ) -> "Influence":
        """The influence that a user's arguments describe, once they have been checked."""
        one_of("edge", edge, EDGES)
        for plot, pattern in zip(plots, sources.values(), strict=True):
            instance("sources", pattern, PointPattern)
            check_windows(plot.window, pattern, edge)
        if kernel is not None and not callable(kernel):
            raise InputError("kernel must be a function of the distance over the range.")
        marks = np.concatenate(_marks(list(sources.values()), mark))
        mean, kernel = float(marks.mean()) if len(marks) else 1.0, kernel or gaussian
        return cls(
            sources, mark, None if mark is None else mean, 1.0 if raw_marks else mean, kernel, edge
        )

    def with_sources(self, site: str, obs: Observation, sources: PointPattern) -> "Influence":
        """The same influence from other sources in one plot, with the same unit of the marks."""
        self.checked({site: sources}, [obs], self.mark, self.kernel, self.edge)
        return replace(self, sources=self.sources | {site: sources})

    def typical_range(self, values: Mapping[str, Any]) -> Any:
        """The range of a source of the mean mark, for draws of a model's variables."""
        ratio = (self.mean_mark or 1.0) / self.unit
        return values["influence_range"] * ratio ** values.get("mark_range", 0.0)

    def field(
        self,
        obs: Observation,
        range_: Scalar,
        mark_strength: Scalar,
        mark_range: Scalar,
        site: str = "points",
    ) -> jax.Array:
        """The summed influence C at the nodes of all replicated plots, or of the plot `site`."""
        named = plots_of(obs) or {site: obs}
        plots = list(named.values())
        raw = _marks([self.sources[name] for name in named], self.mark)
        marks = [plot_marks / self.unit for plot_marks in raw]
        # Coordinates are taken from each plot's corner, which keeps their digits in float32.
        shifted = [self.sources[name].xy - plot.window.bounds[:2] for name, plot in named.items()]
        windows = [self.sources[name].window for name in named]
        present = stacked([np.ones(len(plot_marks)) for plot_marks in marks], rounded=True)
        log_marks = np.log(stacked(marks, 1, rounded=True))
        xy = stacked(shifted, rounded=True)
        heights = present * jnp.exp(mark_strength * log_marks)
        mapped = Sources(xy, heights, range_ * jnp.exp(mark_range * log_marks))
        field = sums.of_the_mapped(plots, mapped, self.kernel)
        if not self.edge.startswith("poisson"):
            return field

        # Each mapped source stands for sources of its mark, at a density of one to its window.
        unseen = mapped._replace(heights=heights / np.array([[window.area] for window in windows]))
        if self.mean_mark is None:
            unseen = Sources(None, unseen.heights.sum(axis=1, keepdims=True), unseen.ranges[:, :1])
        is_box = (window.area > (1 - 1e-9) * window.geometry.envelope.area for window in windows)
        if self.edge == "poisson" and self.kernel is gaussian and all(is_box):
            return field + sums.beyond_rectangles(plots, windows, unseen)
        return field + sums.beyond_any_windows(plots, windows, unseen, self.kernel)

    def effect(
        self, obs: Observation, values: Mapping[str, Any], site: str = "points"
    ) -> jax.Array:
        """The sources' part of the log intensity, for one draw of a model's variables."""
        powers = values.get("mark_strength", 0.0), values.get("mark_range", 0.0)
        return values["strength"] * self.field(obs, values["influence_range"], *powers, site)

    def curve(self, r: np.ndarray, values: Mapping[str, Any], mark: float | None) -> jax.Array:
        """One source's part of the log intensity at the distances `r`, for one draw."""
        if mark is not None and self.mean_mark is None:
            raise InputError("This model's sources have no mark.")
        ratio = ((self.mean_mark or 1.0) if mark is None else positive("mark", mark)) / self.unit
        range_ = values["influence_range"] * ratio ** values.get("mark_range", 0.0)
        height = values["strength"] * ratio ** values.get("mark_strength", 0.0)
        return height * self.kernel(r / range_)


def influence_field(
    obs: Observation,
    sources: PointPattern,
    *,
    range: Scalar,
    mark: str | None = None,
    mark_strength: Scalar = 0.0,
    mark_range: Scalar = 0.0,
    kernel: InfluenceKernel | None = None,
    edge: str = "poisson",
) -> jax.Array:
    """The summed influence of source points at an observation's nodes.

    Args:
        sources: A PointPattern whose window covers the observation's. All its points count.
        range: The scale of distances for a source of the mean mark.
        mark: A positive size. Its ratio to the sources' mean scales the kernel's height by the
            power `mark_strength`, and its range by the power `mark_range`.
        kernel: A JAX function of the distance over the range. The default is exp(-u^2).
        edge: What stands for sources beyond their window. "poisson" adds the expected influence
            of a Poisson process with the same density and marks: in closed form for the default
            kernel on a rectangle, and otherwise, or with "poisson-fft", by FFT. "plus" adds
            nothing, but checks that their window is the larger. "none" adds nothing.
    """
    instance("obs", obs, Observation)
    if not isinstance(range, jax.Array):
        positive("range", range)
    block = Influence.checked({"points": sources}, [obs], mark, kernel, edge)
    return block.field(obs, range, mark_strength, mark_range)
