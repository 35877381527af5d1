"""Picking periods out of a fit on a SpaceTime."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.coordinates import as_table
from lgcpzoo.data.periods import Periods
from lgcpzoo.data.window import Window
from lgcpzoo.domains.observations.observation import Observation, layout_of, rows_of
from lgcpzoo.domains.observations.stacking import period_layout
from lgcpzoo.domains.spacetime import SpaceTime, period_numbers, read_own_times, read_spans
from lgcpzoo.errors import InputError
from lgcpzoo.results.arguments import region_within
from lgcpzoo.results.realised import expected_and_realised
from lgcpzoo.results.surfaces import Surface

NO_PERIODS = "This needs a fit whose domain is a SpaceTime."


def in_time(obs: Observation) -> tuple[SpaceTime, Periods]:
    """An observation's SpaceTime and its periods. One in space alone is refused."""
    periods = layout_of(obs).periods
    if periods is None:
        raise InputError(NO_PERIODS)
    return obs.domain, periods


def with_units(maps: xr.Dataset, periods: Periods | None, log: bool = False) -> xr.Dataset:
    """Maps of an intensity, whose attribute `units` says what it is counted for."""
    of = "log of " if log else ""
    if periods is None:
        return maps.assign_attrs(units=of + "points per unit area")
    maps.attrs["units"] = units = of + f"points {periods.per}"
    for name in maps.data_vars.keys() - {"exceedance"}:
        maps[name].attrs["units"] = units
    return maps


def period_at(surface: Surface, time: object) -> int:
    """The period that holds a time which a user names."""
    domain, periods = in_time(surface.obs)
    if time is not None:
        times = read_own_times(domain, "time", [time])
        is_alike = isinstance(times, pd.DatetimeIndex) == periods.are_dates
        if is_alike and (period := int(periods.locate(times)[0])) >= 0:
            return period
    kind = "a date" if periods.are_dates else "a number"
    raise InputError(f"time must be {kind} in one of the {periods}, not {time!r}.")


def _period_sums(surface: Surface, region: object, thinned: bool) -> tuple[sparse.csr_array, str]:
    """The weights of each period's total in a region, and a text that stands for the region."""
    in_time(surface.obs)
    layout = layout_of(surface.obs)
    weights, inside = surface.obs.weights if thinned else layout.areas, surface.obs.window.geometry
    if region is not None:
        inside = region_within(region, surface.obs.window)
        weights = layout.weights_in(inside) if thinned else layout.areas_in(inside)
    return layout.split_by_period(weights[None]), inside.wkb_hex


def counts_by_period(surface: Surface, region: object, thinned: bool) -> Floats:
    """Draws of the expected number of points in a region, with a column for each period."""
    sums = _period_sums(surface, region, thinned)[0]
    return surface.integrals("thinned" if thinned else "parent", sums)


def realised_by_period(
    surface: Surface, region: object, thinned: bool, seed: int
) -> tuple[Floats, Ints]:
    """`counts_by_period`, and beside each a draw of the number of points that occur."""
    sums, place = _period_sums(surface, region, thinned)
    names = [f"{period} {place}" for period in range(sums.shape[0])]
    return expected_and_realised(surface, "thinned" if thinned else "parent", sums, seed, names)


def observed_by_period(obs: Observation, region: object) -> np.ndarray | None:
    """The number of points in each period; None if a region may cut polygons that were counted."""
    layout, count = layout_of(obs), len(in_time(obs)[1])
    if region is None:
        if (rows := rows_of(obs)) is not None:  # NaN in a period with a suppressed count
            return np.bincount(rows.period, rows.values, count)
        return np.bincount(layout.node_periods, obs.counts, count).round()
    if not layout.has_pattern:
        return None
    inside = Window(region_within(region, obs.window)).contains(obs.pattern.xy)
    return np.bincount(layout.node_periods[layout.nodes.events], inside, count)


def first_nodes(obs: Observation, xy: object, count: int) -> tuple[Ints, Periods | None]:
    """A node for each of a user's locations to be like, in the period that it is wanted for.

    Locations without times are wanted in every period, and those periods are returned too.
    """
    if layout_of(obs).periods is None:
        return np.zeros(count, dtype=int), None
    layout = period_layout(layout_of(obs))
    (domain, periods), table = in_time(obs), as_table(xy)
    if isinstance(table, pd.DataFrame) and domain.time in table:
        times = read_spans(domain, f"The column {domain.time!r}", table[domain.time])
        return layout.starts[period_numbers(domain, times, "locations")], None
    return np.repeat(layout.starts[:-1], count), periods
