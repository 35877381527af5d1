"""Whether each field's domain suits its range."""

from typing import NamedTuple

import numpy as np

from lgcpzoo.domains.grids.grid import interpolation
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.replicates import Replicates, plots_of
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.results.surfaces import Surface

# The error in the log range is about  factor * (cell / range)^power * (points in a cell)^0.3, with
# the factor and the power of `Space.range_error`.
_DENSITY_POWER = 0.3
# At this error, in posterior sd, a 90% interval covers 74%.
_MAX_SHIFT = 1.0
# A default domain is refined from this error on.
_MENDED_SHIFT = 0.7
# A nugget takes what the cells miss, and leaves this share of the error.
_WITH_NUGGET = 0.4
# With so many others in a point's clump, the field's shortest waves are a part of the nugget. They
# would follow the clumps into ever finer cells.
_CLUMPED = 0.25
_MIN_WITHIN_CELL_Z = 3.0
# The error in a range is judged against the sd that so many replicates would leave, about 4%.
# More would call for ever finer cells, to mend far less than real patterns differ among themselves.
TELLING_PLOTS = 30
# Replicates leave so wide an sd of the log range only if their field is too faint for its edge to
# matter. That range follows its prior, whose sd is about 1.3.
_UNKNOWN_RANGE = 0.7


class Shortfall(NamedTuple):
    """What a field's domain lacks, and the cell or edge and the padding that would serve.

    The message is empty if the lack is too slight for a warning.
    """

    message: str
    cell: float
    pad: float


def range_error(law: tuple[float, float], cell_in_ranges: float, points_in_a_cell: float) -> float:
    """The error to expect in the log of a field's range."""
    factor, power = law
    return float(factor * cell_in_ranges**power * points_in_a_cell**_DENSITY_POWER)


def _density_and_clumps(record: Record, obs: Observation) -> tuple[float, float]:
    """The density of points in a period, and how many others a nugget puts in a point's clump."""
    if not (record.blocks and layout_of(obs).has_pattern):
        return 0.0, 0.0
    density = obs.counts.sum() / layout_of(obs).areas.sum()
    runs = Surface(record, next(iter(record.blocks))).outcomes(record.spaced(8))
    areas = [site.nugget for run in runs for site in run.predictors if site.nugget is not None]
    periods = layout_of(obs).periods
    length = 1 if periods is None else periods.lengths.mean()
    return float(length * density), float(density * min(map(np.median, areas), default=0))


def _within_cell_z(obs: Observation, values: np.ndarray, components: int) -> float:
    """A z-score of how far the points lean, within their cells, towards higher neighbours."""
    if isinstance(obs, Replicates):
        values = values.reshape(len(obs.plots), components, -1).sum(axis=1).ravel()
        plots = [(plot, values[obs.values_on_map(name)]) for name, plot in obs.plots.items()]
    else:
        plots = [(obs, values.reshape(-1, layout_of(obs).map.size).sum(axis=0))]
    slopes = []
    for plot, field in plots:
        xy, layout = plot.pattern.xy, layout_of(plot)
        mirrored = 2 * layout.map.centres(layout.node_tiles()[layout.nodes.events]) - xy
        here, there = interpolation(layout.map, xy), interpolation(layout.map, mirrored)
        rises = np.sum(field[here[0]] * here[1] - field[there[0]] * there[1], axis=0)
        slopes.append(rises[plot.window.contains(mirrored)])
    rises = np.concatenate(slopes)
    return float(rises.sum() / max(np.linalg.norm(rises), 1e-300))


def _shift(record: Record, name: str, obs: Observation) -> tuple[float, float]:
    """The error to expect in a field's range, in posterior sd, and the power of the cell in it."""
    domain = layout_of(obs).domain
    assert domain is not None
    logs, cell = np.log(record.ranges[name][:, 0]), domain.resolution
    law = domain.range_error(obs.integration)
    power, number = law[1], list(record.problem.fields).index(name)
    values, components = record.fields[number], record.problem.program.fields[number].components
    # A class belongs to a whole cell, so there the cells are part of the model.
    if np.ptp(logs) == 0 or record.problem.program.sums_out:
        return 0.0, power
    if not layout_of(obs).has_pattern:  # the errors were measured on points
        return 0.0, power
    # A lattice is right for points that are spread evenly within their cells.
    is_stepped = domain.is_stepped(obs.integration)
    if is_stepped and _within_cell_z(obs, values.mean(axis=0), components) < _MIN_WITHIN_CELL_Z:
        return 0.0, power
    density, others = _density_and_clumps(record, obs)
    density /= 1 + others  # that of independent points which would tell as much
    error = range_error(law, cell / np.exp(np.median(logs)), density * cell**2)
    error *= _WITH_NUGGET if others and not is_stepped else 1
    sd = logs.std() * np.sqrt(max(len(plots_of(obs)) / TELLING_PLOTS, 1))
    return float(error / sd), power + 2 * _DENSITY_POWER


def _too_coarse(record: Record, name: str, obs: Observation) -> Shortfall | None:
    domain = layout_of(obs).domain
    assert domain is not None
    size, cell = domain.resolution_name, domain.resolution
    median, prior = np.median(record.ranges[name][:, 0]), record.problem.prior_ranges[name][1]
    shift, power = _shift(record, name, obs)
    # The range itself moves as the cells shrink, so the advice aims well below the limit.
    enough = min(cell / 2, cell * (0.4 / max(shift, 0.4)) ** (1 / power), min(median, prior) / 2)
    if (others := _density_and_clumps(record, obs)[1]) > _CLUMPED and prior >= cell:
        return None
    enough = max(enough, cell / 2) if others else enough  # a nugget takes what is finer still
    lattice = domain.is_stepped(obs.integration)
    alternative = ", or a linear Grid with integration='pixels'" if lattice else ""
    remedy = f"Use a finer domain, with the {size} {enough:.2g} or less{alternative}."
    if min(median, prior) < cell:
        which, value = ("posterior", median) if median < cell else ("prior", prior)
        cause = (
            f"The {which} median range of {name!r}, {value:.4g}, is below the {size}, {cell:.4g}, "
            "which cannot resolve such a field."
        )
    elif shift > _MAX_SHIFT:
        cause = (
            f"The {size}, {cell:.4g}, is too coarse for so many points and a range of {name!r} "
            f"near {median:.4g}. Expect its range and sigma to be off by some {shift:.1f} sd."
        )
    elif shift > _MENDED_SHIFT:
        cause = ""
    else:
        return None
    longest = max(np.median(record.ranges[name][:, 1]), record.problem.prior_ranges[name][0])
    return Shortfall(cause and f"{cause} {remedy}", enough, min(domain.pad, 4 * longest))


def _too_narrow(record: Record, name: str, obs: Observation) -> Shortfall | None:
    domain = layout_of(obs).domain
    assert domain is not None
    median, prior = np.median(record.ranges[name][:, 1]), record.problem.prior_ranges[name][0]
    if plots_of(obs) and np.log(record.ranges[name][:, 1]).std() > _UNKNOWN_RANGE:
        median = np.float64(0)
    if max(median, prior) <= (pad := domain.pad):
        return None
    which, value = ("posterior median", median) if median > pad else ("prior 10% point", prior)
    message = (
        f"The {which} of the range of {name!r}, {value:.4g}, is beyond the padding, {pad:.4g}, so "
        "the domain's edge affects the field in the window. Raise `pad` to the range or more."
    )
    # Cells that are far finer than any range would only make a wide padding dear.
    shortest = min(np.median(ranges[:, 0]) for ranges in record.ranges.values())
    cell = max(domain.resolution, min(shortest, domain.window.scale) / 24)
    return Shortfall(message, cell, 2 * max(median, prior))


def shortfalls(record: Record) -> list[Shortfall]:
    """A shortfall for each field whose range its cells or its padding cannot represent."""
    fields, checks = record.problem.fields, (_too_coarse, _too_narrow)
    results = (check(record, name, fields[name]) for name in record.ranges for check in checks)
    return [shortfall for shortfall in results if shortfall]
