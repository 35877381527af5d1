"""What an engine says about its run."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lgcpzoo.jax_types import PyTree


@dataclass
class Report:
    """What an engine says about its run.

    Attributes:
        diagnostics: Figures about the run as a whole.
        problems: Why the result should not be trusted, each with its remedy.
        cautions: Known errors of the approximation that apply to this fit.
        notes: Lesser errors of the approximation, for which `auto` tries no other engine.
        sample_stats: The sampler's statistics, each of shape (chains, draws).
        moments: The mean and sd of each variable, where they are known better than from draws.
        table: Further columns for the summary.
        warm: Where the engine ended, as plain arrays in tuples, to start it again on similar data.
    """

    diagnostics: dict[str, Any] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    moments: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    table: pd.DataFrame | None = None
    warm: PyTree = None
    notes: list[str] = field(default_factory=list)
