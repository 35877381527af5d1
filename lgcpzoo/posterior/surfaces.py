"""Draws of the intensity over space, from a record's draws of parameters and fields."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from scipy import sparse

from lgcpzoo.errors import InputError
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.geometry.tiling import Floats, Ints, Tiling
from lgcpzoo.inference.program import Problem
from lgcpzoo.inference.reading import read_model
from lgcpzoo.inference.recording import Record
from lgcpzoo.sites.model import Model
from lgcpzoo.sites.observation import Observation


class Surface:
    """The intensity of one `observe` site, in the draws whose fields were kept."""

    def __init__(self, record: Record, site: str) -> None:
        self.record, self.site = record, site
        self.obs = record.problem.observations[site]

    def log_intensities(self, picks: Ints, problem: Problem | None = None) -> Iterator[Floats]:
        """Batches of the log intensity at the nodes, for some of the kept draws."""
        record, problem = self.record, problem or self.record.problem
        number = list(problem.observations).index(self.site)
        for first in range(0, len(picks), problem.batch):
            rows = picks[first : first + problem.batch]
            with jax.enable_x64(True):
                outcome = problem.run(
                    record.parameters[record.kept[rows]], [field[rows] for field in record.fields]
                )
            yield outcome.log_intensities[number]

    def integrals(self, areas: Any) -> Floats:
        """For each kept draw and each row of areas of the window's pieces, the integral."""
        count, done = len(self.record.kept), 0
        result = np.empty((count, areas.shape[0]))
        for eta in self.log_intensities(np.arange(count)):
            result[done : done + len(eta)] = (areas @ np.exp(eta[:, : areas.shape[1]].T)).T
            done += len(eta)
        return result

    def tile_means(self, tiling: Tiling) -> tuple[Ints, Floats]:
        """The tiles that meet the window, and draws of the mean intensity in each one's part."""
        overlap = self.obs._pieces.overlap(tiling)
        tiles = np.flatnonzero(np.diff(overlap.indptr))
        overlap = overlap[tiles]
        return tiles, self.integrals(sparse.diags_array(1 / overlap.sum(axis=1)) @ overlap)

    def simulate(self, count: int, rng: np.random.Generator) -> list[PointPattern]:
        """Poisson patterns, each from another draw of the intensity while draws last."""
        pieces, patterns = self.obs._pieces, []
        for batch in self.log_intensities(np.resize(rng.permutation(len(self.record.kept)), count)):
            for eta in batch:
                counts = rng.poisson(pieces.areas * np.exp(eta[: len(pieces)]))
                patterns.append(PointPattern(pieces.scatter(counts, rng), self.obs.window))
        return patterns

    def predict(
        self, extended: Observation, model: Callable[..., Any], args: tuple[Any, ...]
    ) -> Floats:
        """Draws of the intensity at the nodes that `extended` adds to the observation."""
        if isinstance(model, Model):
            model = model._at(extended)
        else:
            args = jax.tree.map(lambda arg: extended if arg is self.obs else arg, args)
        refusal = (
            "The model cannot predict at new locations: {}. Pass the Observation to lz.fit as an "
            "argument, take all values at the nodes from it, and centre by fixed numbers."
        )
        try:
            with jax.enable_x64(True):
                problem = read_model(model, args)
        except (TypeError, ValueError) as error:
            raise InputError(refusal.format(f"with more nodes it fails ({error})")) from error
        if problem.observations.get(self.site) is not extended:
            raise InputError(refusal.format("its observation is not among its arguments"))
        old, first = len(self.obs), np.arange(1)
        before, after = (
            next(self.log_intensities(first)),
            next(self.log_intensities(first, problem)),
        )
        if not np.allclose(before, after[:, :old], rtol=1e-12, atol=1e-12):
            raise InputError(refusal.format("adding nodes changes its intensity at the others"))
        batches = self.log_intensities(np.arange(len(self.record.kept)), problem)
        return np.concatenate([np.exp(eta[:, old:]) for eta in batches])
