"""Draws of the intensity over space, from a record's draws of parameters and fields."""

import copy
import dataclasses
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from lgcpzoo.errors import InputError, one_of
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.geometry.tiling import Floats, Ints, Tiling
from lgcpzoo.geometry.window import Window
from lgcpzoo.inference.classes import ClassRule
from lgcpzoo.inference.program import Outcome, Problem
from lgcpzoo.inference.reading import read_model
from lgcpzoo.inference.recording import Record
from lgcpzoo.sites.model import Model
from lgcpzoo.sites.observation import Observation

# The intensity of all points, that of their detections in one search, or the ratio of the two.
Quantity = Literal["parent", "thinned", "detection"]
_PLACES = 100


class Surface:
    """The intensity of one `observe` site, in the draws whose fields were kept."""

    def __init__(self, record: Record, site: str) -> None:
        self.record, self.site = record, site
        self.obs = record.problem.observations[site]

    def outcomes(
        self, picks: Ints | None = None, problem: Problem | None = None
    ) -> Iterator[Outcome]:
        """Batches of runs of the model, for all or some of the kept draws."""
        record, problem = self.record, problem or self.record.problem
        picks = np.arange(len(record.kept)) if picks is None else picks
        for first in range(0, len(picks), problem.batch):
            rows = picks[first : first + problem.batch]
            with jax.enable_x64(True):
                outcome = problem.run(
                    record.parameters[record.kept[rows]], [field[rows] for field in record.fields]
                )
            yield outcome

    def batches(
        self, quantity: Quantity, picks: Ints | None = None, problem: Problem | None = None
    ) -> Iterator[Floats]:
        """Batches of a quantity at the nodes, for all or some of the kept draws."""
        number = list(self.record.problem.observations).index(self.site)
        for outcome in self.outcomes(picks, problem):
            thinned = outcome.log_intensities[number]
            parent, detection = outcome.thinnings[number] or (thinned, np.zeros_like(thinned))
            yield np.exp({"parent": parent, "thinned": thinned, "detection": detection}[quantity])

    def without_class(self, name: Any) -> "Surface":
        """The same surface with one class's cells given to the others."""
        record = copy.copy(self.record)
        names = record.problem.classes.get(self.site, ())
        if len(names) < 2:
            raise InputError("without_class needs a model with at least two classes.")
        rule = ClassRule(without=names.index(one_of("without_class", str(name), names)))
        record.problem = dataclasses.replace(record.problem, class_rule=rule)
        return Surface(record, self.site)

    def mean(self, quantity: Quantity) -> Floats:
        """The posterior mean at the nodes."""
        total = sum(batch.sum(axis=0) for batch in self.batches(quantity))
        return np.asarray(total) / len(self.record.kept)

    def integrals(self, quantity: Quantity, weights: Any, picks: Ints | None = None) -> Floats:
        """For each draw and each row of weights on the nodes, the weighted sum."""
        done, count = 0, len(self.record.kept if picks is None else picks)
        result = np.empty((count, weights.shape[0]))
        for batch in self.batches(quantity, picks):
            result[done : done + len(batch)] = (weights @ batch.T).T
            done += len(batch)
        return result

    def tile_means(self, quantity: Quantity, tiling: Tiling) -> tuple[Ints, Floats]:
        """The tiles that meet the window, and draws of a quantity's mean in each one's part."""
        nodes = self.obs._nodes
        tiles, areas, shares = nodes.pieces.shares(tiling)
        weights = shares @ (nodes.whole if quantity == "parent" else nodes.searched)
        return tiles, self.integrals(quantity, sparse.diags_array(1 / areas) @ weights)

    def abundance(self, region: shapely.Geometry, seed: int) -> pd.DataFrame:
        """Draws of the expected and the realised number of points in a region of the window."""
        obs = self.obs
        # Each site and region has its own random numbers, so that disjoint ones are independent.
        rng = np.random.default_rng([seed, zlib.crc32(self.site.encode() + shapely.to_wkb(region))])
        expected = self.integrals("parent", obs._areas_in(region)[None])[:, 0]
        detected = self.integrals("thinned", obs._weights_in(region, once=True)[None])[:, 0]
        visits = np.ones(len(obs.pattern))
        if obs.survey is not None and obs._nodes.visits is not None:
            visits = np.max(
                [visits, obs._nodes.visits, obs.survey._visits_at(obs.pattern.xy)], axis=0
            )
        visits = visits[Window(region).contains(obs.pattern.xy)]
        # Where there were several visits, we count the points of one that is picked at random.
        seen = sum(
            rng.binomial(n, 1 / v, len(expected))
            for v, n in zip(*np.unique(visits, return_counts=True), strict=True)
        )
        unseen = rng.poisson(np.maximum(expected - detected, 0))
        return pd.DataFrame({"expected": expected, "realised": seen + unseen}).rename_axis("draw")

    def picked(self, count: int, rng: np.random.Generator, *, fresh: bool) -> tuple[Record, Ints]:
        """A record and `count` of its kept draws, each another while draws last."""
        picks = np.resize(rng.permutation(len(self.record.kept)), count)
        if not fresh:
            return self.record, picks
        with jax.enable_x64(True):
            return self.record.with_fresh_fields(picks, rng), rng.permutation(count)

    def simulate(
        self, quantity: Quantity, picks: Ints, rng: np.random.Generator
    ) -> list[PointPattern]:
        """A Poisson pattern from each of some draws of the intensity."""
        nodes, patterns = self.obs._nodes, []
        for rates in (row for batch in self.batches(quantity, picks) for row in batch):
            if quantity == "thinned" and nodes.coverage is not None:
                xy, marks = nodes.coverage.scatter(rates[len(nodes.pieces) :], rng)
            else:
                xy = nodes.pieces.scatter(rng.poisson(nodes.whole @ rates), rng)
                marks = {}
            patterns.append(PointPattern(xy, self.obs.window, marks))
        return patterns

    def predict(
        self,
        quantity: Quantity,
        extended: Observation,
        model: Callable[..., Any],
        args: tuple[Any, ...],
    ) -> Floats:
        """Draws of a quantity at the nodes that `extended` adds to the observation."""
        if isinstance(model, Model):
            model = model._at(extended, self.site)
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
        if not isinstance(model, Model) and problem.observations.get(self.site) is not extended:
            raise InputError(refusal.format("its observation is not among its arguments"))
        old, first = len(self.obs), np.arange(1)
        before, after = (next(self.batches(quantity, first, own)) for own in (None, problem))
        if not np.allclose(before, after[:, :old], rtol=1e-11, atol=0):
            raise InputError(refusal.format("adding nodes changes its intensity at the others"))
        return np.concatenate(
            [batch[:, old:].copy() for batch in self.batches(quantity, None, problem)]
        )

    def detection_curve(
        self,
        distance: Any,
        covariates: Mapping[str, Any],
        model: Callable[..., Any],
        args: tuple[Any, ...],
    ) -> tuple[Floats, Floats]:
        """Draws of the probability, averaged over the effort, and their distances."""
        obs = self.obs
        if obs.survey is None or obs.survey.limits is None:
            raise InputError("A detection curve needs a Survey of lines or points.")
        far = obs.survey.limits[1]
        distances = (
            np.linspace(0, far, 51) if distance is None else np.atleast_1d(distance).astype(float)
        )
        if distances.ndim > 1 or not ((distances >= 0) & (distances <= far)).all():
            raise InputError(f"distance must be numbers from 0 to the survey's greatest, {far:g}.")
        # Places that stand for equal shares of the effort. Sorting by the covariates first gives
        # each of their levels its right share.
        order = np.lexsort([obs.x, *obs.covariates.values()])
        shares = (np.arange(_PLACES) + 0.5) / _PLACES * obs.weights.sum()
        places = order[np.searchsorted(np.cumsum(obs.weights[order]), shares)]
        extended = obs._extended(
            np.tile(places, len(distances)), covariates, np.repeat(distances, _PLACES)
        )
        draws = self.predict("detection", extended, model, args)
        return draws.reshape(len(draws), len(distances), _PLACES).mean(axis=2), distances
