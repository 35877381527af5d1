"""Scores from refits without each fold of the data."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from lgcpzoo.arrays import Bools, Floats
from lgcpzoo.blocks.likelihoods.clumps import Clumps
from lgcpzoo.checks._comparison.fine_integrals import FineRule
from lgcpzoo.checks._comparison.scored_data import ScoredData
from lgcpzoo.checks._comparison.scores import Score, SiteScore
from lgcpzoo.checks._comparison.splits import (
    BlockSplit,
    ForecastSplit,
    OtherSplit,
    PatternSplit,
    RowSplit,
    Split,
    ThinningSplit,
)
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.engines import ENGINES
from lgcpzoo.engines.base import Context
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.runtime.progress import Progress
from lgcpzoo.engines.runtime.threads import engine_settings, job_map
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.program import Program
from lgcpzoo.errors import ConvergenceWarning, InputError, warn, whole
from lgcpzoo.result import Fit
from lgcpzoo.results.pointwise.pointwise import marks_of
from lgcpzoo.results.results import posterior_of

PATTERN_SPLITS: dict[str, type[PatternSplit]] = {
    "thinning": ThinningSplit,
    "blocks": BlockSplit,
    "forecast": ForecastSplit,
}


def with_data_left_out(
    problem: Problem, parts: Mapping[str, tuple[Floats, Floats, Bools]], included: dict[str, Bools]
) -> Program:
    """A problem's program with the `PatternSplit.training` of some sites, and masks of rows."""
    every = [
        parts.get(site)
        or (obs.counts, obs.weights + layout_of(obs).guards, np.ones(len(obs.pattern), bool))
        for site, obs in problem.observations.items()
    ]
    counts, weights, kept = (problem.by_site(part[i] for part in every) for i in range(3))
    sites = zip(problem.observed.values(), problem.program.likelihoods, kept, strict=True)
    clumps = [fitted.clumps and Clumps.of(obs, mask) for obs, fitted, mask in sites]
    program = problem.program.with_data(counts=counts, weights=weights, clumps=clumps)
    return replace(program, included=program.included | included)


class _Folds:
    """A fit's data, dealt into folds in the same way wherever it is done."""

    def __init__(
        self, fit: Fit, sites: list[str], rules: list[FineRule], seed: int, method: str, folds: int
    ) -> None:
        self._arguments = fit, sites, rules, seed, method, folds
        self._fit, rng = posterior_of(fit), np.random.default_rng(seed)
        record = self._fit.record
        data, kind = ScoredData.of(record, sites), PATTERN_SPLITS[method]
        pairs = zip(data.patterns, rules, strict=True)
        self._patterns = {site: kind(self._fit, site, rule, folds, rng) for site, rule in pairs}
        # A mark is held out with its point, whether or not it is scored.
        tied = {
            mark: own.of_point
            for site, own in self._patterns.items()
            for mark in marks_of(record, site)
        }
        self._rows = {
            site: RowSplit(record, site, method, folds, rng, tied.get(site))
            for site in dict.fromkeys([*data.rows, *tied])
        }
        self._others = {site: OtherSplit(record, site, folds, rng) for site in data.others}
        splits = self._patterns | self._rows | self._others
        self.scored: list[Split] = [splits[site] for kind in data for site in kind]
        self._rngs, self._is_random = rng.spawn(folds), method == "thinning"

    def __reduce__(self) -> tuple[object, ...]:
        return _Folds, self._arguments

    def held_out(self, draws: int | None, fold: int) -> tuple[list[Floats], list[str]]:
        """Refit without one fold. Returns its scores, and the refit's first fault if it has any."""
        fit, splits = self._fit, self._patterns | self._rows
        problem = fit.record.problem
        parts = {
            site: splits[site].training(fold) for site in problem.observations if site in splits
        }
        masked = {site: own for site, own in self._rows.items() if site in problem.rows}
        included = {site: own.included(fold) for site, own in (masked | self._others).items()}
        program = with_data_left_out(problem, parts, included)
        warm_start = None if fit.report.problems else fit.report.warm
        earlier = fit.record.parameters if self._is_random else None
        context = Context(self._rngs[fold], Progress(), warm_start, earlier=earlier)
        # A model's own engine cannot leave points out, so the same model is sampled in its place.
        method, options = (fit.method, fit.options) if fit.method in ENGINES else ("mcmc", {})
        options = options | ({} if draws is None else {"draws": draws})
        with engine_settings():
            engine = ENGINES[method](**options)
            refit, report = engine.run(replace(problem, program=program), context)
        assert isinstance(refit, Record)
        return [split.score(refit, fold) for split in self.scored], report.problems[:1]


def _period_count(data: ScoredData) -> int:
    """The number of periods, which all the scored data must have for a forecast's score."""
    counts = {len(layout_of(obs).periods or ()) for obs in data.patterns.values()}
    counts |= {rows.periods for rows in data.rows.values()} | {0 for _ in data.others}
    if len(counts) > 1 or min(counts) < 2:
        raise InputError(
            "method='forecast' needs all data on one SpaceTime, of two periods or more. If some "
            "are not, name the others with `sites`."
        )
    return counts.pop()


def refit_scores(
    fits: list[Fit],
    data: list[ScoredData],
    seed: int,
    method: str,
    folds: int,
    draws: int | None,
    executor: Executor | None,
) -> list[Score]:
    """The score of each fit. The fits share their data, and one quadrature serves them all."""
    if method == "forecast":
        folds = min(whole("folds", folds), _period_count(data[0]) - 1)
    else:
        whole("folds", folds, least=2)
    by_site = zip(*(own.patterns.values() for own in data), strict=True)
    rules, scores = [FineRule.serving(observations) for observations in by_site], []
    for fit, own in zip(fits, data, strict=True):
        sites, record = [site for kind in own for site in kind], posterior_of(fit).record
        dealt = _Folds(fit, sites, rules, whole("seed", seed, least=0), method, folds)
        results = job_map(partial(dealt.held_out, draws), range(folds), executor)
        if faults := [fault for _, problems in results for fault in problems]:
            message = f"{len(faults)} of {folds} refits did not converge. {faults[0]}"
            warn(message, ConvergenceWarning)
        by_split = zip(dealt.scored, *(found for found, _ in results), strict=True)
        parts = [
            SiteScore(np.sum(by_fold, axis=0), split.score(record, None), split.xy, split.window)
            for split, *by_fold in by_split
        ]
        scores.append(Score(parts, len(record.kept), folds, bool(faults)))
    return scores
