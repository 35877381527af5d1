"""What `integration="cells"` loses by giving each cell one value of a finer covariate.

Where the points lie within their cells shows a covariate's effect apart from any field. With that
effect b, a cell's log intensity should be b times its value plus the log of the mean of exp(b d)
over its pieces, with d their departures from that value. The fit leaves the second term out, and
the term's regression on the cells' values is the error in the coefficient.
"""

import numpy as np
from scipy import optimize

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.covariates import evaluate
from lgcpzoo.domains.observations.cases import DENSITY
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.stacking import parts_in_time
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.errors import collecting

UNBLUR = "Use smaller cells, or integration='pixels'."
_MAX_SHIFT = 1.0
# The greatest effect that is looked for, over the whole span of the departures.
_MAX_EFFECT = 30


def _error(
    obs: Observation, cells: Ints, counts: Floats, fine: Floats, coarse: Floats
) -> tuple[float, float]:
    """The error in the effect of one column, and that effect's Poisson standard error.

    `cells`, `counts` and `fine` have an entry for each piece, and `coarse` one for each cell.
    """
    departures = fine - coarse[cells]
    span, areas = np.ptp(departures), layout_of(obs).pieces.areas
    weights = obs.counts + obs.counts.sum() * obs.weights / obs.weights.sum()
    centred = coarse - np.average(coarse, weights=weights)
    information = weights @ centred**2 / 2
    if span <= 1e-9 * np.abs(fine).max() or information == 0:
        return 0.0, np.inf

    def omitted(effect: float) -> Floats:
        sums = np.bincount(cells, areas * np.exp(effect * departures), len(obs))
        return np.log(sums / obs.weights)

    effect = optimize.minimize_scalar(
        lambda effect: obs.counts @ omitted(effect) - effect * counts @ departures,
        bounds=(-_MAX_EFFECT / span, _MAX_EFFECT / span),
        options={"xatol": 0.01 / span},
    ).x
    return weights @ (centred * omitted(effect)) / 2 / information, information**-0.5


def _posterior_sd(record: Record, term: str) -> float:
    """The least posterior sd of a coefficient of that name; 0 if there is none."""
    sds = [
        sd
        for name, draws in record.variables.items()
        for label, sd in zip(record.labels(name), np.ravel(draws.std(axis=0)), strict=True)
        if label.endswith((f"[{term}]", f", {term}]"))
    ]
    return min(sds, default=0.0)


def _shifts(record: Record, obs: Observation, share: float) -> dict[str, float]:
    """The expected bias of each coefficient in posterior sds, from a share of the fit's points."""
    layout = layout_of(obs)
    pieces = layout.pieces
    cells = layout.nodes.pieces.locate(pieces.xy)
    counts = np.bincount(pieces.locate(obs.pattern.xy), minlength=len(pieces)).astype(float)
    shifts = {}
    for name, source in layout.sources.items():
        if name == DENSITY:  # it has no coefficient, and a cell's mean keeps its people
            continue
        with collecting():  # any gap has been reported
            fine = evaluate(name, source, pieces.xy)
        coarse = obs.covariates[name]
        columns = {name: (fine, coarse)}
        if name in obs.levels:
            terms = enumerate(f"{name}[T.{level}]" for level in obs.levels[name])
            columns = {term: (1.0 * (fine == k), 1.0 * (coarse == k)) for k, term in terms}
        errors = {term: _error(obs, cells, counts, *pair) for term, pair in columns.items()}
        sds = {term: _posterior_sd(record, term) for term in columns}
        # A factor's first level has no coefficient of its own.
        shifts[name] = max(
            abs(error) / max(poisson_sd * share**0.5, sds[term] or max(sds.values()))
            for term, (error, poisson_sd) in errors.items()
        )
    return shifts


def blur_problems(record: Record) -> list[str]:
    """A message for each covariate that the cells are too coarse for."""
    shifts: dict[str, float] = {}
    cell = 0.0
    for obs in record.problem.observations.values():
        if (domain := layout_of(obs).domain) is not None and obs.integration == "cells":
            cell, parts = domain.resolution, [part.obs for part in parts_in_time(layout_of(obs))]
            busiest = max(parts or [obs], key=lambda part: len(part.pattern))
            if layout_of(busiest).sources and len(obs.pattern):
                share = len(busiest.pattern) / len(obs.pattern)
                for name, shift in _shifts(record, busiest, share).items():
                    shifts[name] = max(shift, shifts.get(name, 0))
    return [
        f"The covariate {name!r} is finer than the cell size, {cell:.4g}, and the points follow it "
        f"within the cells. integration='cells' blurs it, which moves its effect by some "
        f"{shift:.1f} sd. {UNBLUR}"
        for name, shift in shifts.items()
        if shift > _MAX_SHIFT
    ]
