"""Comparing fits by how well they predict points that they did not see.

A held-out pattern is scored by the Poisson log-likelihood of the posterior mean intensity
given the other points. That is a proper score for an intensity, and as the folds grow many it
becomes a Cox process's own leave-one-out density. It is a sum over points and an integral over
the window, which one fine quadrature gives for all fits, whatever their own domains and engines.
Values in rows, and counts in polygons, are scored by their predictive density given the other rows.
"""

from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.likelihoods.clumps import Clumps
from lgcpzoo.checks._comparison.fine_integrals import FineRule
from lgcpzoo.checks._comparison.splits import (
    ForecastSplit,
    PointSplit,
    RowSplit,
    point_order,
    row_data,
)
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.surveys.survey import shapes_of
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.stacking import parts_in_time
from lgcpzoo.engines import ENGINES
from lgcpzoo.engines.base import Context
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.runtime.progress import Progress
from lgcpzoo.engines.runtime.threads import engine_settings, job_map
from lgcpzoo.errors import ConvergenceWarning, InputError, instance, one_of, warn, whole
from lgcpzoo.result import Fit
from lgcpzoo.results.export import arviz_compare, arviz_elpd
from lgcpzoo.results.results import posterior_of


def _sites(fit: Fit) -> dict[str, Observation]:
    """The observations of patterns, in an order that does not depend on the model's."""
    observations = posterior_of(fit).record.problem.observations
    sites = {site: obs for site, obs in observations.items() if layout_of(obs).has_pattern}
    points = {site: obs.pattern.xy[point_order(obs)].tobytes() for site, obs in sites.items()}
    order = sorted(sites, key=lambda site: (sites[site].window.bounds, points[site]))
    return {site: sites[site] for site in order}


class _Folds:
    """A fit's data, dealt into folds in the same way wherever it is done."""

    def __init__(self, fit: Fit, rules: list[FineRule], seed: int, method: str, folds: int) -> None:
        self._arguments = fit, rules, seed, method, folds
        self._fit, rng = fit, np.random.default_rng(seed)
        sites = zip(_sites(fit), rules, strict=True)
        patterns = {
            site: ForecastSplit(posterior_of(fit), site, folds)
            if method == "forecast"
            else PointSplit(posterior_of(fit), site, rule, method, folds, rng)
            for site, rule in sites
        }
        record = posterior_of(fit).record
        self._rows = {site: RowSplit(record, site, method, folds, rng) for site in row_data(record)}
        self._splits = patterns | self._rows
        self._rngs = rng.spawn(folds)

    def __reduce__(self) -> tuple[object, ...]:
        return _Folds, self._arguments

    def scores(self, record: Record, fold: int | None) -> Floats:
        """The score in each block or row of each site."""
        return np.concatenate([split.score(record, fold) for split in self._splits.values()])

    def held_out(self, draws: int | None, fold: int) -> tuple[Floats, list[str]]:
        """Refit without one fold. Returns its scores, and the refit's first fault if it has any."""
        fit = posterior_of(self._fit)
        problem = fit.record.problem
        parts = [self._splits[site].training(fold) for site in problem.observations]
        counts, weights, kept = (problem.by_site(part[i] for part in parts) for i in range(3))
        sites = zip(problem.observed.values(), problem.program.likelihoods, kept, strict=True)
        clumps = [fitted.clumps and Clumps.of(obs, mask) for obs, fitted, mask in sites]
        program = problem.program.with_data(counts=counts, weights=weights, clumps=clumps)
        included = {site: self._rows[site].included(fold) for site in problem.rows}
        program = replace(program, included=included)
        warm_start = None if fit.report.problems else fit.report.warm
        context = Context(self._rngs[fold], Progress(), warm_start)
        # A model's own engine cannot leave points out, so the same model is sampled in its place.
        method, options = (fit.method, fit.options) if fit.method in ENGINES else ("mcmc", {})
        options = options | ({} if draws is None else {"draws": draws})
        with engine_settings():
            engine = ENGINES[method](**options)
            refit, report = engine.run(replace(problem, program=program), context)
        assert isinstance(refit, Record)
        return self.scores(refit, fold), report.problems[:1]


def _period_count(fit: Fit) -> int:
    """The number of periods, which all of a fit's data must have for a forecast's score."""
    record = posterior_of(fit).record
    layouts = map(layout_of, record.problem.observations.values())
    counts = {len(layout.periods or ()) for layout in layouts}
    counts |= {rows.periods for rows in record.problem.rows.values()}
    if len(counts) > 1 or min(counts) < 2:
        raise InputError(
            "method='forecast' needs all data on one SpaceTime, of two periods or more."
        )
    return counts.pop()


def _scores(
    fits: list[Fit],
    seed: int,
    method: str,
    folds: int,
    draws: int | None,
    executor: Executor | None,
) -> Iterator[Any]:
    """The ELPDData of each fit. The fits share their data, and one quadrature serves them all."""
    if one_of("method", method, ("thinning", "blocks", "forecast")) == "forecast":
        folds = min(whole("folds", folds), _period_count(fits[0]) - 1)
    else:
        whole("folds", folds, least=2)
    deal = whole("seed", seed, least=0), method, folds
    by_site = zip(*(_sites(fit).values() for fit in fits), strict=True)
    rules = [FineRule.serving(observations) for observations in by_site]
    for fit in fits:
        dealt, record = _Folds(fit, rules, *deal), posterior_of(fit).record
        fitted = dealt.scores(record, None)
        results = job_map(partial(dealt.held_out, draws), range(folds), executor)
        held_out = np.sum([scores for scores, _ in results], axis=0)
        if faults := [fault for _, problems in results for fault in problems]:
            message = f"{len(faults)} of {folds} refits did not converge. {faults[0]}"
            warn(message, ConvergenceWarning)
        yield arviz_elpd(held_out, fitted, len(record.kept), folds, warning=bool(faults))


def cross_validate(
    fit: Fit,
    *,
    seed: int,
    method: str = "thinning",
    folds: int = 5,
    draws: int | None = None,
    executor: Executor | None = None,
) -> Any:
    """Score a fit on held-out data, as an ArviZ `ELPDData` with a value for each block or row.

    The model is refitted for each fold, with the fit's engine and options, from where it ended.

    Args:
        seed: Deals the folds. Scores that are to be compared need the same seed, method and folds.
        method: "thinning" holds out random points or rows, and asks how well the model maps
            this area.
            "blocks" holds out whole blocks, and asks how well it predicts unvisited ground.
            "forecast", on a SpaceTime, predicts each of the last periods from those before it.
        folds: The number of parts into which the data are dealt, and so of refits. For
            "forecast" it is the number of periods to predict, and at most all but the first.
        draws: The draws of each refit, if not as many as the fit's. A score needs only the mean
            intensity, so a long run's refits can be much shorter.
        executor: Runs the refits, as Dask's `client.get_executor()` does.
    """
    return next(_scores([fit], seed, method, folds, draws, executor))


def _search(obs: Observation) -> tuple[object, ...] | None:
    """A fingerprint of an observation's survey, equal for equal searches; None without one."""
    survey = obs.survey
    if survey is None:
        return None
    shapes = shapes_of(survey).geometry
    if isinstance(shapes, Raster):
        return shapes.values.tobytes(), shapes.bounds
    if survey.kind == "plots":
        shapes = np.column_stack([shapely.area(shapes), shapely.bounds(shapes)])
    shapes = np.column_stack([shapes, shapes_of(survey).segment_sides()])
    distinct, which = np.unique(shapes, axis=0, return_inverse=True)
    visits = np.bincount(which.ravel(), survey.visits[shapes_of(survey).owner])
    return survey.kind, survey.limits, survey.bins, distinct.tobytes(), visits.tobytes()


def _searches(obs: Observation) -> list[object]:
    """The fingerprint of the search in each period, or of the only one."""
    parts = parts_in_time(layout_of(obs))
    return [part.is_searched and _search(part.obs) for part in parts] or [_search(obs)]


def _timing(obs: Observation) -> tuple[object, ...] | None:
    """A fingerprint of an observation's periods, and of the period of each point."""
    layout = layout_of(obs)
    if layout.periods is None:
        return None
    found = layout.node_periods[layout.nodes.events][point_order(obs)]
    return list(layout.periods.edges), layout.periods.lengths.tobytes(), found.tobytes()


def _sightings(obs: Observation) -> np.ndarray:
    """The distances (first row) and the visits (second row) of the points, in a fixed order."""
    nodes = layout_of(obs).nodes
    return np.array([obs.distance[nodes.events], nodes.visits])[:, point_order(obs)]


def _difference(first: Observation, second: Observation) -> str | None:
    """Why two observations' likelihoods cannot be compared, if they cannot."""
    if first.window != second.window:
        return f"their windows differ, {first.window} and {second.window}"
    if not np.array_equal(*(obs.pattern.xy[point_order(obs)] for obs in (first, second))):
        counts = f"{len(first.pattern)} and {len(second.pattern)}"
        return f"they were fitted to different points ({counts})"
    if _timing(first) != _timing(second):
        periods = " and ".join(str(layout_of(obs).periods or "none") for obs in (first, second))
        return f"their periods, their unit of time or the points' times differ ({periods})"
    if _searches(first) != _searches(second):
        surveys = " and ".join(str(obs.survey or "no survey") for obs in (first, second))
        return f"their likelihoods are for different searches, {surveys}"
    if layout_of(first).options.get("size") != layout_of(second).options.get("size"):
        return "they do not both model the same group sizes"
    has_distances = layout_of(first).nodes.distance is not None
    if has_distances and not np.allclose(_sightings(first), _sightings(second)):
        return "they take the points' distances or transects from different sources"
    return None


def compare(
    fits: Mapping[str, Fit],
    *,
    seed: int,
    method: str = "thinning",
    folds: int = 5,
    draws: int | None = None,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Rank fits of the same data by `cross_validate`, in ArviZ's comparison table.

    A difference of several times its `dse` is clear. `az.plot_compare` draws the table.

    Args:
        fits: Maps a name to each of two or more fits, of the same points, window and survey.
        seed, method, folds, draws, executor: As for `cross_validate`.
    """
    instance("fits", fits, Mapping)
    if len(fits) < 2:
        raise InputError("compare needs at least two fits; lz.cross_validate scores one.")
    for name, fit in fits.items():
        instance(f"fits[{name!r}]", fit, Fit)
    (first, ours), *others = ((name, list(_sites(fit).values())) for name, fit in fits.items())
    for name, theirs in others:
        if len(ours) != len(theirs):
            reason = f"they observe {len(ours)} and {len(theirs)} patterns"
        else:
            reason = next(filter(None, map(_difference, ours, theirs)), "")
        data = (list(row_data(posterior_of(fits[key]).record).values()) for key in (first, name))
        if not reason and next(data) != next(data):
            reason = "their marks, surveys or counts in polygons differ"
        if reason:
            raise InputError(f"The fits {first!r} and {name!r} cannot be compared: {reason}.")
    scores = _scores(list(fits.values()), seed, method, folds, draws, executor)
    return arviz_compare(dict(zip(fits, scores, strict=True)))
