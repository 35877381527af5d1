"""A fit's intensity, integrated by a quadrature far finer than the one that it was fitted on.

A fit gains from any error in its own quadrature, so a score must not take its integral from that.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.draws.record import Record
from lgcpzoo.geometry import nodes as layouts
from lgcpzoo.geometry.covariates import TabulatedFunction, evaluate
from lgcpzoo.geometry.coverage import Coverage
from lgcpzoo.geometry.quadrature import Quadrature
from lgcpzoo.geometry.sightings import find_sightings
from lgcpzoo.geometry.tiling import Tiling
from lgcpzoo.observations.observation import Observation, layout_of, with_nodes
from lgcpzoo.posterior.surfaces import Surface

# Both quadratures vary alike from draw to draw, so a few draws give their ratio.
_DRAWS = 24
# Fewer tiles than this may each span much of a rough field's variation.
_MIN_TILES = 1000
# Gauss's two nodes lie this far beyond the middles of an interval's halves, in halves.
_GAUSS_SHIFT = 1 / np.sqrt(3) - 1 / 2


class FineRule(NamedTuple):
    """One quadrature for several fits of the same data.

    Attributes:
        tiling: It refines the pieces of every fit. Each of its tiles gets 2 x 2 Gauss nodes.
        panels: The same for the panels across a transect's strip.
        functions: Whether every fit can evaluate its covariates that are functions. One that was
            loaded from a file cannot, and all then take those from their own pieces.
    """

    tiling: Tiling
    panels: Floats | None
    functions: bool

    @classmethod
    def serving(cls, observations: Sequence[Observation]) -> "FineRule":
        """The rule for observations of one window and survey."""
        first = observations[0]
        tilings = [layout_of(obs).pieces.tiling for obs in observations]
        tiling = Tiling.overlay([*tilings, Tiling.blocks(first.window)], first.window.bounds)
        while tiling.size < _MIN_TILES:
            tiling = tiling.halved()
        panels = None
        if "panels" in layout_of(first).options:
            panels = np.unique(
                np.concatenate([layout_of(obs).options["panels"] for obs in observations])
            )
            panels = np.union1d(panels, (panels[1:] + panels[:-1]) / 2)
        sources = [source for obs in observations for source in layout_of(obs).sources.values()]
        functions = all(
            source.function for source in sources if isinstance(source, TabulatedFunction)
        )
        return cls(tiling, panels, functions)

    def nodes(self, obs: Observation) -> layouts.Nodes:
        """The rule's nodes over an observation's search, with its covariates and no events."""
        tiling, window, nobody = self.tiling.halved(), obs.window, obs.pattern[:0]
        pieces = Quadrature.over(window, tiling)
        boxes = tiling.boxes(pieces.tiles)
        outwards = 2 * (np.column_stack(np.divmod(pieces.tiles, tiling.shape[1])[::-1]) % 2) - 1
        shifts = _GAUSS_SHIFT * outwards * (boxes[:, 2:] - boxes[:, :2])
        if obs.survey is None:
            nodes = layouts.on_pieces(pieces, nobody, {})
        else:
            coverage = Coverage(obs.survey, pieces, self.panels)
            unseen = find_sightings(obs.survey, nobody, None, None)
            nodes = layouts.on_survey(pieces, nobody, {}, coverage, unseen)
            shifts = np.concatenate([shifts, shifts[coverage.piece] * coverage.spans])
        xy = np.where(window.contains(nodes.xy + shifts)[:, None], nodes.xy + shifts, nodes.xy)
        values = {name: np.full(len(xy), np.nan) for name in obs.covariates} | nodes.values
        for name, source in layout_of(obs).sources.items():
            if self.functions or not isinstance(source, TabulatedFunction):
                values[name] = evaluate(name, source, xy)
            else:
                values[name] = evaluate(name, source, layout_of(obs).pieces.xy)[
                    layout_of(obs).pieces.locate(xy)
                ]
        return dataclasses.replace(nodes, xy=xy, values=values)


class FineIntegrals:
    """The factor by which a fine rule corrects each block's expected number of detections."""

    def __init__(
        self, surface: Surface, rule: FineRule, model: Callable[..., Any], args: tuple[Any, ...]
    ) -> None:
        obs, fine = surface.obs, rule.nodes(surface.obs)
        used = np.flatnonzero(fine.searched.sum(axis=0))
        values = {name: column[used] for name, column in fine.values.items()}
        distance = 0.0 if fine.distance is None else fine.distance[used]
        more = layout_of(obs).nodes.with_more(fine.xy[used], values, distance)
        extended = with_nodes(obs, **vars(more))
        self._site, self._problem = surface.site, surface.extend("thinned", extended, model, args)
        self._own = surface.record.blocks[surface.site].areas
        self._fine = (fine.pieces.shares(Tiling.blocks(obs.window))[2] @ fine.searched)[:, used]

    def factors(self, record: Record) -> Floats:
        """For the draws of a fit of the model, to all of its data or to a part."""
        problem, fitted = self._problem, record.problem

        def padded(by_site: list[Any]) -> list[np.ndarray]:
            parts = zip(fitted.by_observation(by_site), problem.observations.values(), strict=True)
            return problem.by_site(np.pad(part, (0, len(obs) - len(part))) for part, obs in parts)

        # The probabilities of any classes depend on the data that were fitted.
        counts, weights = (
            padded([site.counts for site in fitted.program.likelihoods]),
            padded(fitted.program.weights),
        )
        program = problem.program.with_data(counts=counts, weights=weights)
        problem = dataclasses.replace(problem, program=program)
        mean = Surface(record, self._site).expected(record.spaced(_DRAWS), problem)
        own, fine = self._own @ mean[: self._own.shape[1]], self._fine @ mean[self._own.shape[1] :]
        return np.divide(fine, own, out=np.ones(len(own)), where=own > 0)
