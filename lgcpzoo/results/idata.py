"""A fit in ArviZ's groups. Those that take long are computed when they are first read."""

import contextlib
import functools
import zlib
from collections.abc import Callable, Mapping
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from xarray.core import indexing

from lgcpzoo.arrays import Floats, Ints, evenly_spaced
from lgcpzoo.blocks.likelihoods.likelihood import ARRIVALS
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.domains.observations.replicates import plots_of
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Draws, take_rows
from lgcpzoo.errors import InputError
from lgcpzoo.models.base.family import Generative
from lgcpzoo.results.export import untied
from lgcpzoo.results.pointwise.pointwise import evenly_kept, other_data
from lgcpzoo.results.pointwise.prior import prior_outcomes
from lgcpzoo.results.state import Posterior

Groups = dict[str, xr.Dataset]
# The draws of the prior predictive, and the most patterns that a sequential model simulates.
_SIMULATIONS = 200


class _Deferred(xr.backends.BackendArray):
    """An array that is computed once, when it is first read."""

    def __init__(
        self, shape: tuple[int, ...], compute: Callable[[], np.ndarray], dtype: Any
    ) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self._values = functools.cache(lambda: np.asarray(compute(), dtype).reshape(shape))

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(
            key, self.shape, support, lambda at: self._values()[at]
        )

    def __reduce__(self) -> tuple[object, ...]:
        return indexing.NumpyIndexingAdapter, (self._values(),)

    def __deepcopy__(self, _: object) -> "_Deferred":
        return self


def _by_draw(shape: tuple[int, ...]) -> dict[str, Ints]:
    return {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}


def _drawn(values: np.ndarray, axes: Mapping[str, object]) -> xr.DataArray:
    coords = {**_by_draw(values.shape), **axes}
    return xr.DataArray(values, coords, list(coords))


def _deferred(
    shape: tuple[int, int],
    like: xr.DataArray,
    compute: Callable[[], np.ndarray],
    dtype: Any = float,
) -> xr.DataArray:
    """For each draw, values with the axes of `like`."""
    lazy: Any = indexing.LazilyIndexedArray(_Deferred((*shape, *like.shape), compute, dtype))
    values = indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))
    variable = xr.Variable(("chain", "draw", *like.dims), values)
    return xr.DataArray(variable, {**_by_draw(shape), **like.indexes})


def variables_of(draws: Draws) -> xr.Dataset:
    """The variables, by chain and draw."""
    pairs = draws.variables.items()
    return xr.Dataset({name: _drawn(draws.by_chain(own), draws.axes(name)) for name, own in pairs})


def _observed(fit: Posterior) -> dict[str, xr.DataArray]:
    """The data of each site, with the place of each group or row."""
    record, observed = fit.record, {}
    problem, groups = record.problem, fit.pointwise.groups

    def add(name: str, axis: str, xy: Floats, values: np.ndarray, period: Any) -> None:
        coords = {f"{axis}_x": (axis, xy[:, 0]), f"{axis}_y": (axis, xy[:, 1])}
        coords |= {f"{axis}_period": (axis, period)} if np.any(period) else {}
        observed[name] = xr.DataArray(values, {axis: np.arange(len(values)), **coords}, axis)

    for name, blocks in record.blocks.items():
        axis = blocks.axis if len(record.blocks) == 1 else f"{name}_{blocks.axis}"
        if (own := groups.get(name)) is None:
            rows = record.rows[name]
            counts = rows.values if np.isnan(rows.values).any() else blocks.counts
            add(name, axis, blocks.centres, counts, rows.period)
        else:
            add(name, axis, own.xy, own.counts, own.period)
    for name, rows in problem.rows.items():
        axis = "row" if len(problem.rows) == 1 else f"{name}_row"
        add(name, axis, rows.xy, rows.values, rows.period)
    for name, values in other_data(problem).items():
        numbered = {f"{name}_dim_{i}": np.arange(size) for i, size in enumerate(values.shape)}
        named = problem.dims.get(name, {})
        axes = named if tuple(map(len, named.values())) == values.shape else numbered
        observed[name] = xr.DataArray(values, axes, list(axes))
    return observed


def _rng(fit: Posterior, *names: str) -> np.random.Generator:
    return np.random.default_rng([fit.seed, *(zlib.crc32(name.encode()) for name in names)])


def _of_sites(fit: Posterior) -> Groups:
    """The groups of a model with an intensity or with rows."""
    pointwise, observed, problem = fit.pointwise, _observed(fit), fit.record.problem
    chains = fit.draws.shape[0]
    shape = chains, len(pointwise.numbers) // chains

    def densities(site: str, like: xr.DataArray) -> xr.DataArray:
        if site in problem.others:  # a vector that is one event has one density
            size = next(pointwise.outcomes()).others[site].log_prob.shape[1]
            while like.size > size:
                like = like.isel({like.dims[-1]: 0}, drop=True)
            like = like if like.size == size else xr.DataArray(np.zeros(size), dims=f"{site}_term")
        return _deferred(shape, like, lambda: untied(pointwise.log_densities(site)[0]))

    def before(site: str) -> np.ndarray:
        outcomes = prior_outcomes(fit.model, fit.args, problem, _SIMULATIONS, _rng(fit, "prior"))
        return pointwise.simulated(site, outcomes, _rng(fit, "prior", site))

    def replicates(shape: tuple[int, int], simulate: Callable[[str], np.ndarray]) -> xr.Dataset:
        kinds = {
            site: int if like.dtype.kind in "biu" else float for site, like in observed.items()
        }
        pairs = observed.items()
        return xr.Dataset(
            {
                site: _deferred(shape, like, partial(simulate, site), kinds[site])
                for site, like in pairs
            }
        )

    return {
        "observed_data": xr.Dataset(observed),
        "log_likelihood": xr.Dataset(
            {site: densities(site, like) for site, like in observed.items()}
        ),
        "posterior_predictive": replicates(
            shape, lambda site: pointwise.replicates(site, _rng(fit, site))
        ),
        "prior_predictive": replicates((1, _SIMULATIONS), before),
    }


def _nearest(xy: Floats) -> Floats:
    return KDTree(xy).query(xy, 2)[0][:, 1]


def _of_arrivals(fit: Posterior) -> Groups:
    """The groups of a sequential model. An arrival's datum is how far its nearest neighbour is."""
    draws, family = fit.draws, fit.family
    logs = draws.by_chain(untied(draws.unreported[ARRIVALS]))
    axes = {"arrival": np.arange(logs.shape[2])}
    groups = {"log_likelihood": xr.Dataset({"points": _drawn(logs, axes)})}
    if not isinstance(family, Generative) or family.pattern is None:
        return groups
    observed = xr.DataArray(_nearest(family.pattern.xy[getattr(family, "rows", slice(None))]), axes)

    def simulated() -> Floats:
        rng, total, found = _rng(fit), logs[..., 0].size, []
        for pick in evenly_spaced(total, _SIMULATIONS):
            with contextlib.suppress(InputError):  # the window may be full before the last arrival
                found.append(
                    _nearest(family.simulate(take_rows(draws.variables, pick), rng, True).xy)
                )
        return np.array(found or [np.nan * observed.values])[np.arange(total) * len(found) // total]

    after = _deferred(draws.shape, observed, simulated)
    named = {"observed_data": observed, "posterior_predictive": after}
    return groups | {name: xr.Dataset({"points": values}) for name, values in named.items()}


def _groups(fit: Posterior, prior: Draws | None) -> Groups:
    draws = fit.draws
    stats = {name: _drawn(values, {}) for name, values in fit.report.sample_stats.items()}
    groups = {"posterior": variables_of(draws)}
    if fit.has_surface:
        for name, totals in fit.record.totals.items():
            label = "expected_count" if len(fit.record.totals) == 1 else f"{name}_expected_count"
            stats[label] = _drawn(draws.by_chain(totals), {})
        groups |= _of_sites(fit)
    elif ARRIVALS in draws.unreported:
        groups |= _of_arrivals(fit)
    groups |= {"sample_stats": xr.Dataset(stats)} | (
        {"prior": variables_of(prior)} if prior else {}
    )
    sampled = draws.problem.sites if isinstance(draws, Record) else draws.variables
    if prior is None or (draws.variables.keys() & sampled) - prior.variables.keys():
        groups.pop("prior_predictive", None)
    library = {"inference_library": "lgcpzoo", "inference_library_version": version("lgcpzoo")}
    return {
        name: own.assign_attrs(library | {"method": fit.method}) for name, own in groups.items()
    }


def all_groups(fit: Posterior) -> Groups:
    """All the groups that a fit can give."""
    return _groups(fit, fit.prior)


def saved_groups(fit: Posterior) -> Groups:
    """The groups that a file holds for ArviZ. Simulations need the model, and are left out."""
    groups = _groups(fit, None)
    groups.pop("posterior_predictive", None)
    return groups


def _field(record: Record, number: int, values: np.ndarray) -> xr.DataArray:
    """Draws of one field, by chain: on the cells of its map if it has one, or else as they are."""
    name, obs = list(record.problem.fields.items())[number]
    block, layout, chains = record.problem.program.fields[number], layout_of(obs), record.shape[0]
    periods, space = block.period_count or 1, layout.domain
    if name not in record.ranges or space is None or block.components > 1 or plots_of(obs):
        axes = {f"{name}_dim_0": np.arange(values.shape[1])}
        return _drawn(values.reshape(chains, -1, values.shape[1]), axes)
    tiles, _, xy = layout.map.cut(obs.window.geometry)
    maps = np.full((len(values) * periods, layout.map.size), np.nan, values.dtype)
    maps[:, tiles] = space.at_cells(values.reshape(len(maps), -1), tiles, xy)
    labels: dict[str, Any] = {"period": np.arange(periods)} if block.period_count else {}
    labels |= {"y": layout.map.y, "x": layout.map.x}
    return _drawn(maps.reshape(chains, -1, *map(len, labels.values())), labels)


def with_fields(groups: Groups, fit: Posterior) -> Groups:
    """The groups of the draws whose fields were kept, with those fields in the posterior."""
    record = fit.record
    numbers, (chains, length) = evenly_kept(record), record.shape

    def thinned(group: xr.Dataset) -> xr.Dataset:
        if len(numbers) == chains * length or group.sizes.get("draw") != length:
            return group
        chain, draw = np.divmod(numbers.reshape(chains, -1), length)
        parts = [group.isel(chain=[k], draw=own).drop_vars("draw") for k, own in enumerate(draw)]
        return xr.concat(parts, "chain").assign_coords(_by_draw(chain.shape))

    groups = {name: own if "prior" in name else thinned(own) for name, own in groups.items()}
    kept = record.kept.searchsorted(numbers)
    pairs = enumerate(zip(record.problem.fields, record.fields, strict=True))
    fields = {name: _field(record, k, values[kept]) for k, (name, values) in pairs}
    return groups | {"posterior": groups["posterior"].assign(fields)}
