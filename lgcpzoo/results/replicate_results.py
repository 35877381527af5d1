"""The results that only a fit to replicated patterns has."""

import numpy as np
import pandas as pd

from lgcpzoo.data.studies import PATTERN
from lgcpzoo.results.results import Results
from lgcpzoo.results.summaries import summarise


class ReplicateResults(Results):
    """The table of a fit's patterns."""

    _refusal = "This model is of one pattern. Give lz.models.lgcp a list or a mapping of them."

    def by_pattern(self, *, interval: float = 0.95, site: str | None = None) -> pd.DataFrame:
        """A row for each pattern: its columns of `data`, its `area`, and the points `observed`.

        `mean`, `sd`, `lower`, `median` and `upper` are of its expected number of points.

        Args:
            interval: The probability between `lower` and `upper`.
            site: One type of a multitype model. The default is all together.
        """
        posterior = self._posterior
        study, record = posterior.family.study, posterior.record
        parts = [posterior.types(name) or [name] for name in posterior.plots(site, required=True)]
        draws = np.transpose([sum(record.totals[name] for name in own) for own in parts])
        data = study.table.assign(
            area=[pattern.window.area for pattern in study.patterns],
            observed=[sum(record.blocks[name].counts.sum() for name in own) for own in parts],
        )
        summary = summarise(draws, interval, None).to_dataframe()
        return pd.concat([data, summary], axis=1).set_index(PATTERN)

    def _totals_text(self) -> list[str]:
        posterior = self._posterior
        count = len(posterior.family.study.names)
        return [
            self._total_line(
                f"{kind} in the {count} patterns", posterior.plots(kind, required=True)
            )
            for kind in posterior.record.problem.observed
        ]
