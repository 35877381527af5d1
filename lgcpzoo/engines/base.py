"""The interface of an engine."""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from lgcpzoo.engines.draws.variables import Draws, Report
from lgcpzoo.engines.runtime.progress import Progress
from lgcpzoo.errors import InputError
from lgcpzoo.jax_types import PyTree

Subject = TypeVar("Subject", contravariant=True)


class NotServedError(InputError):
    """An engine does not apply to a model. Under method="auto" the next one is then tried."""

    def __init__(self, reason: str, method: str = "laplace") -> None:
        super().__init__(reason, method)

    def __str__(self) -> str:
        reason, method = self.args
        return f"method={method!r} cannot fit this model: {reason}. Use method='mcmc'."


@dataclass(frozen=True, kw_only=True)
class Engine(ABC, Generic[Subject]):
    """An algorithm that fits models. Its dataclass fields are the options that `lz.fit` passes on.

    Attributes:
        traces: True if the subject of `run` is a traced `Problem`, as for the engines that serve
            any model. False if it is the `Model` itself, as for an engine of one family.
        placement: The options that say only where a run takes place. They do not change the
            draws, and a fit does not keep them.
    """

    traces: ClassVar[bool] = True
    placement: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def options(cls) -> list[str]:
        """The names of the options."""
        return [option.name for option in dataclasses.fields(cls)]

    @abstractmethod
    def run(self, subject: Subject, context: "Context", /) -> tuple[Draws, Report]:
        """Fit a model. It is called in float64, and must take all its randomness from `context`."""


class Context(NamedTuple):
    """What a run is given besides its model.

    Attributes:
        warm: The `Report.warm` of a run of the same engine on similar data, to start from.
        has_successor: Whether another engine will be tried if this one declines.
        earlier: The draws of the parameters in the run that gave `warm`, if that had these data and
            a random few more. An engine may reweigh them, and spare its own search.
    """

    rng: np.random.Generator
    progress: Progress
    warm: PyTree = None
    has_successor: bool = False
    earlier: np.ndarray | None = None
