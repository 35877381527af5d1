"""What a family of models adds to its NumPyro functions."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Floats
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.engines.base import Engine
from lgcpzoo.engines.draws.variables import Report
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.trace import trace_model


def points_digest(xy: Floats) -> str:
    """A short text that changes with any coordinate of some points, or with their order."""
    digest = hashlib.sha256(np.ascontiguousarray(xy, "<f8").tobytes()).hexdigest()
    return f"{len(xy)} points with the digest {digest[:16]}"


@dataclass(frozen=True, eq=False, kw_only=True)
class Family:
    """The hooks by which a model changes how it is fitted. A subclass overrides those it needs.

    This class itself changes nothing, and stands for the family of a user's own function.

    Attributes:
        methods: The only methods that can fit the model, the default first; empty for all.
        engines: The family's own engines, by the method that names each.
        exact_method: The method that "mcmc" stands for.
        is_log_linear: Whether its coefficients act on the log of a rate, or of odds.
        needs_window: Whether its intensity rests on data that are known only in the window.
        results: The subclasses of `Results` whose methods its fits have, besides the common ones.
        further_results: More of those, for one model of the family.
        pattern: All the model's points, if no single observation holds them.
        type_mark: Where the observed sites are the types of that pattern, the mark that has them.
        study: Its patterns, if they are replicates.
        resolved: Those of the builder's arguments that it has itself put in a form for a file.
    """

    methods: ClassVar[tuple[str, ...]] = ()
    engines: ClassVar[Mapping[str, type[Engine]]] = {}
    exact_method: ClassVar[str] = "mcmc"
    is_log_linear: ClassVar[bool] = True
    needs_window: ClassVar[bool] = False
    results: ClassVar[tuple[type, ...]] = ()

    further_results: tuple[type, ...] = ()
    pattern: PointPattern | None = None
    type_mark: str | None = None
    study: Any = None
    resolved: Mapping[str, Any] = field(default_factory=dict)

    def plot_of(self, site: str) -> str:
        """The replicate that a site lies in."""
        names = self.study.names if self.study and site not in self.study.names else ()
        return next((name for name in names if site.endswith(f"[{name}]")), site)

    def lacking(self, draws: Any) -> dict[str, object]:
        """Larger values of the builder's arguments that a fit shows to be too small."""
        return {}

    def suited_to(self, model: Any, method: str) -> Any:
        """The model, with what its user left open settled so that a method can fit it."""
        return model

    def trace(self, model: Any, args: tuple[object, ...]) -> Problem:
        """Trace the model into the `Problem` that the shared engines take."""
        return trace_model(model, args)

    def review(self, draws: Any, report: Report) -> list[str]:
        """Finish and check a fit. Returns any warnings about the model's own discretisation."""
        return []

    def identity(self, model: Any) -> dict[str, Any]:
        """The family's entries in the fingerprint that a saved file holds of its model."""
        if self.pattern is None:
            return {}
        window = self.pattern.window
        extent = np.array([*window.bounds, window.area])
        return {"pattern": points_digest(self.pattern.xy), "window": extent}

    def data(self) -> list[ArrayLike]:
        """The data that are not among the model's parts, for the fingerprint of a checkpoint."""
        if self.pattern is None:
            return []
        labels = self.pattern.marks[self.type_mark] if self.type_mark else ()
        return [self.pattern.xy, np.array([self.pattern.window.geometry.wkt, *map(str, labels)])]


class Generative(Family, ABC):
    """A family that has no intensity surface, and simulates whole patterns itself."""

    @abstractmethod
    def simulate(self, values: dict[str, Any], rng: np.random.Generator, noise: bool) -> Any:
        """New data for one draw of the variables. `noise` is the argument of `Fit.simulate`."""
