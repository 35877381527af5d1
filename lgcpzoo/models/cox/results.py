"""The results of a survey whose detections are groups: the number of individuals."""

import numpy as np

from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.models.cox.groups import DETECTED_SIZE, MEAN_SIZE, SIZE_SHAPE
from lgcpzoo.results.census import Census
from lgcpzoo.results.intensity_results import IntensityResults


class GroupResults(IntensityResults):
    """Adds the individuals to `abundance` and to the printed fit, if the model has group sizes."""

    def _abundance_columns(self, census: Census) -> dict[str, np.ndarray]:
        """The columns of `abundance`, with the expected and the realised number of individuals.

        Large groups are seen more easily, so those that were missed have a smaller mean size.
        """
        columns, surface, rng = super()._abundance_columns(census), census.surface, census.rng
        record, layout, groups = surface.record, layout_of(surface.obs), census.expected
        if DETECTED_SIZE not in record.unreported:
            return columns
        sizes = surface.obs.covariates[layout.options["size"]][layout.nodes.events][census.inside]
        counted = sizes @ (rng.random((len(sizes), len(groups))) < 1 / census.visits[:, None])
        detected = surface.integrals("thinned", census.searched[None])[:, 0]
        variables = record.variables | record.unreported
        names = MEAN_SIZE, SIZE_SHAPE, DETECTED_SIZE
        mean, shape, seen = (variables[name][record.kept] for name in names)
        undetected = np.maximum(groups - detected, 1e-9 * groups)
        excess = np.maximum((groups * mean - detected * seen) / undetected - 1, 0)
        members = census.missed + rng.poisson(rng.gamma(shape * census.missed, excess / shape))
        realised = (counted + members).astype(int)
        return columns | {"expected_individuals": groups * mean, "realised_individuals": realised}

    def _total_lines(self, site: str) -> list[str]:
        lines, record = super()._total_lines(site), self._posterior.record
        if DETECTED_SIZE not in record.unreported:
            return lines
        individuals = record.totals[site] * record.variables[MEAN_SIZE]
        low, middle, high = np.quantile(individuals, [0.025, 0.5, 0.975])
        interval = f"(95% interval {low:.0f} to {high:.0f})"
        return [*lines, f"Expected number of individuals: median {middle:.0f} {interval}"]
