"""Point patterns from counts at an observation's nodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lgcpzoo.arrays import Ints
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.domains.integration.quadrature import dealt
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.replicates import plots_of
from lgcpzoo.domains.observations.stacking import parts_in_time, period_layout
from lgcpzoo.errors import InputError, instance, whole


def dated(
    obs: Observation, patterns: Sequence[PointPattern], rng: np.random.Generator
) -> PointPattern:
    """One pattern from that of each period, with times that are spread evenly within those."""
    numbers = np.repeat(np.arange(len(patterns)), list(map(len, patterns)))
    tables = [pattern.marks for pattern in patterns if len(pattern)] or [patterns[0].marks]
    marks = pd.concat(tables, ignore_index=True)
    marks[obs.domain.time] = obs.domain.periods.random_times(numbers, rng)
    return PointPattern(np.concatenate([pattern.xy for pattern in patterns]), obs.window, marks)


def _scattered(obs: Observation, counts: Ints, rng: np.random.Generator) -> PointPattern:
    layout = layout_of(obs)
    if layout.periods is not None:
        spans = map(period_layout(layout).span, range(len(layout.periods)))
        parts = zip(parts_in_time(layout), spans, strict=True)
        return dated(obs, [_scattered(part.obs, counts[span], rng) for part, span in parts], rng)
    # An event's own node stands for no ground, so its count goes to the node around it.
    events, hosts = layout.events_and_hosts()
    owners = np.arange(len(obs))
    owners[events] = np.where(obs.weights[events] > 0, events, hosts)
    counts, nodes = np.bincount(owners, counts, len(obs)).astype(int), layout.nodes
    if counts[obs.weights == 0].any():
        raise InputError("counts has points at nodes where nothing was searched.")
    if (coverage := nodes.coverage) is not None:
        xy, marks = coverage.place(counts[len(nodes.pieces) :][: len(coverage.effort)], rng)
        return PointPattern(xy, obs.window, marks)
    parts = sparse.coo_array(nodes.whole)
    by_piece = np.bincount(parts.row, dealt(counts, parts.col, parts.data, rng), len(nodes.pieces))
    return PointPattern(nodes.pieces.scatter(by_piece.astype(int), rng), obs.window)


def _patterns(obs: Observation, counts: np.ndarray, rng: np.random.Generator) -> Any:
    if counts.ndim > 1:
        return [_patterns(obs, row, rng) for row in counts]
    if plots := plots_of(obs):
        parts = np.split(counts, np.cumsum(list(map(len, plots.values())))[:-1])
        return {
            name: _scattered(plots[name], own, rng) for name, own in zip(plots, parts, strict=True)
        }
    return _scattered(obs, counts, rng)


def to_patterns(obs: Observation | Sequence[Observation], counts: Any, *, seed: int) -> Any:
    """Turn counts at the nodes, as NumPyro's `Predictive` simulates them, into PointPatterns.

    Each node's points are spread evenly over the ground, and the period, that it stands for.
    The result is a pattern for a vector of counts, and otherwise lists that are nested as the
    other axes are: by draw, and then by the member of any plate.

    Args:
        obs: What was passed to `lz.observe`; for a model of the zoo, `fit.model.observation`.
            If that has several plots, each pattern is a dict with one for each.
        counts: The counts, with the nodes along the last axis.
        seed: The same seed gives the same result.
    """
    rng, counts = np.random.default_rng(whole("seed", seed, least=0)), np.asarray(counts)
    members: list[Any] = list(obs) if isinstance(obs, Sequence) and obs else [obs]
    for member in members:
        instance("obs", member, Observation)
        if not layout_of(member).has_pattern:
            raise InputError("Areas and Locations have no point pattern. Use fit.simulate_rows.")
    nodes = max(map(len, members))
    shape = (len(members), nodes) if isinstance(obs, Sequence) else (nodes,)
    if counts.shape[-len(shape) :] != shape:
        raise InputError(
            f"counts has the shape {counts.shape}, which should end in {shape}, for the nodes of "
            "obs. For a model of the zoo, pass fit.model.observation."
        )
    if counts.dtype.kind not in "iuf" or not ((counts >= 0) & (counts % 1 == 0)).all():
        raise InputError("counts must be whole numbers, and not below zero.")
    if isinstance(obs, Observation):
        return _patterns(obs, counts.astype(int), rng)

    def by_member(rows: np.ndarray) -> list[Any]:
        if rows.ndim > 2:
            return list(map(by_member, rows))
        return [
            _scattered(own, row[: len(own)], rng) for own, row in zip(members, rows, strict=True)
        ]

    return by_member(counts.astype(int))
