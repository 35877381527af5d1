"""A fit's intensity, integrated by a quadrature far finer than the one that it was fitted on.

A fit gains from any error in its own quadrature, so a score must not take its integral from that.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.data.covariates import TabulatedFunction, evaluate
from lgcpzoo.data.sharing import sharing
from lgcpzoo.data.surveys.detections import find_sightings
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.data.zones import Zones
from lgcpzoo.domains.integration import nodes as layouts
from lgcpzoo.domains.integration.coverage import Coverage
from lgcpzoo.domains.observations.observation import Observation, layout_of, with_nodes
from lgcpzoo.domains.observations.stacking import parts_in_time, period_layout
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.jax_types import Array
from lgcpzoo.results.surfaces import Arguments, ModelFunction, Surface

# Both quadratures vary alike from draw to draw, so a few draws give their ratio.
_DRAWS = 24
# Fewer tiles than this may each span much of a rough field's variation.
_MIN_TILES = 1000
# Gauss's two nodes lie this far beyond the middles of an interval's halves, in halves.
_GAUSS_SHIFT = 1 / np.sqrt(3) - 1 / 2


class FineRule(NamedTuple):
    """One quadrature for several fits of the same data.

    Attributes:
        tiling: A refinement of the pieces of every fit. Each of its tiles gets 2 x 2 Gauss nodes.
        panels: The edges of the panels across a transect's strip, which refine every fit's.
        functions: Whether every fit can evaluate its covariates that are functions. One that was
            loaded from a file cannot, and all then take those from their own pieces.
    """

    tiling: Tiling
    panels: Floats | None
    functions: bool

    @classmethod
    def serving(cls, observations: Sequence[Observation]) -> "FineRule":
        """The rule for observations of one window and survey."""
        window, fitted = observations[0].window, [layout_of(obs) for obs in observations]
        fitted += [part.layout for layout in fitted for part in parts_in_time(layout)]
        tilings = [layout_of(obs).pieces.tiling for obs in observations]
        tiling = Tiling.overlay([*tilings, Tiling.blocks(window)], window.bounds)
        while tiling.size < _MIN_TILES:
            tiling = tiling.halved()
        panels = None
        if "panels" in fitted[0].options:
            panels = np.unique(np.concatenate([layout.options["panels"] for layout in fitted]))
            panels = np.union1d(panels, (panels[1:] + panels[:-1]) / 2)
        sources = [source for layout in fitted for source in layout.sources.values()]
        tabulated = [source for source in sources if isinstance(source, TabulatedFunction)]
        functions = all(source.function for source in tabulated)
        return cls(tiling, panels, functions)

    def nodes(self, obs: Observation) -> layouts.Nodes:
        """The rule's nodes over an observation's search, with its covariates and no events."""
        if parts := parts_in_time(layout := layout_of(obs)):
            with sharing():
                return period_layout(layout).stacked([self.nodes(part.obs) for part in parts])
        tiling, window, no_points = self.tiling.halved(), obs.window, obs.pattern[:0]
        pieces = layout.pieces.on(tiling)
        boxes = tiling.boxes(pieces.tiles)
        outwards = 2 * (np.column_stack(np.divmod(pieces.tiles, tiling.shape[1])[::-1]) % 2) - 1
        shifts = _GAUSS_SHIFT * outwards * (boxes[:, 2:] - boxes[:, :2])
        if obs.survey is None:
            nodes = layouts.on_pieces(pieces, no_points, {})
        else:
            coverage = Coverage(obs.survey, pieces, self.panels)
            unseen = find_sightings(obs.survey, no_points, None, None)
            nodes = layouts.on_survey(pieces, no_points, {}, coverage, unseen)
            shifts = np.concatenate([shifts, shifts[coverage.piece] * coverage.spans])
        xy = np.where(window.contains(nodes.xy + shifts)[:, None], nodes.xy + shifts, nodes.xy)
        values = {name: np.full(len(xy), np.nan) for name in obs.covariates} | nodes.values
        for name, source in layout.sources.items():
            if isinstance(source, Zones):  # a Gauss node may have crossed a border
                values[name] = evaluate(name, source, nodes.xy)
            elif self.functions or not isinstance(source, TabulatedFunction):
                values[name] = evaluate(name, source, xy)
            else:
                values[name] = evaluate(name, source, layout.pieces.xy)[layout.pieces.locate(xy)]
        return dataclasses.replace(nodes, xy=xy, values=values)


class FineIntegrals:
    """The factor by which a fine rule corrects each block's expected number of detections."""

    def __init__(
        self, surface: Surface, rule: FineRule, model: ModelFunction, args: Arguments
    ) -> None:
        obs, fine = surface.obs, rule.nodes(surface.obs)
        used = np.flatnonzero(fine.searched.sum(axis=0))
        values = {name: column[used] for name, column in fine.values.items()}
        distance = 0.0 if fine.distance is None else fine.distance[used]
        more = layout_of(obs).nodes.with_more(fine.xy[used], values, distance)
        extended = with_nodes(obs, **vars(more))
        self._site, self._problem = surface.site, surface.extend("thinned", extended, model, args)
        self._coarse = surface.record.blocks[surface.site].areas
        self._fine = (fine.pieces.shares(Tiling.blocks(obs.window))[2] @ fine.searched)[:, used]

    def factors(self, record: Record) -> Floats:
        """The factor for each block, from a fit of the model to all of its data or to a part."""
        problem, fitted = self._problem, record.problem

        def padded(by_site: Sequence[Array]) -> list[np.ndarray]:
            parts = zip(fitted.by_observation(by_site), problem.observations.values(), strict=True)
            return problem.by_site(np.pad(part, (0, len(obs) - len(part))) for part, obs in parts)

        # The probabilities of any classes depend on the data that were fitted.
        counts = padded([site.counts for site in fitted.program.likelihoods])
        weights = padded(fitted.program.weights)
        program = problem.program.with_data(counts=counts, weights=weights)
        problem = dataclasses.replace(problem, program=program)
        mean = Surface(record, self._site).expected(record.spaced(_DRAWS), problem)
        split = self._coarse.shape[1]
        coarse, fine = self._coarse @ mean[:split], self._fine @ mean[split:]
        return np.divide(fine, coarse, out=np.ones(len(coarse)), where=coarse > 0)
