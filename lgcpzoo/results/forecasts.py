"""A fit carried on into periods that have not been observed.

Each kept draw gets fields for those periods from its own last one and its own parameters. The model
then runs on an observation that has the fitted periods and the new, so the draws are joint.
"""

import copy
import numbers
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from lgcpzoo.blocks.term import mark_extension
from lgcpzoo.data.changing import Changing, by_period
from lgcpzoo.data.covariates import as_covariate, as_mapping, given_values
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.zones import Zones
from lgcpzoo.domains.observations.observation import Observation, arguments_of, layout_of
from lgcpzoo.domains.observations.stacking import parts_in_time, period_layout
from lgcpzoo.domains.observations.timed_covariates import in_period
from lgcpzoo.domains.spacetime import read_own_times
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.runtime.compiling import QuickJit
from lgcpzoo.engines.runtime.threads import engine_settings
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.program import Program
from lgcpzoo.errors import InputError, collecting, one_of, whole
from lgcpzoo.models.base.model import Model
from lgcpzoo.results.arguments import warn_of_extrapolation
from lgcpzoo.results.by_period import NO_PERIODS, in_time
from lgcpzoo.results.new_levels import admitting, warn_of_new_levels
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.surfaces import AllTypes, Surface, require_unchanged, retraced

_PEOPLE = "population", "density"


@QuickJit
def _ahead(
    program: Program,
    parameters: jax.Array,
    lasts: dict[int, jax.Array],
    whites: dict[int, jax.Array],
    steps: jax.Array,
) -> dict[int, jax.Array]:
    """For some blocks by number: the periods to come, from their last and from standard normals."""
    blocks, values = program.fields_at(parameters), {}
    for number, last in lasts.items():
        block, hyperparameters = blocks[number]
        values[number] = block.continued(hyperparameters, last, whites[number], steps)
    return values


def _like(name: str, value: Any, past: Any, obs: Observation) -> Any:
    """One number or level as a map with the pixels of a `past` one. Anything else stays."""
    if not np.isscalar(value):
        return value
    levels, past = obs.levels.get(name), as_covariate(name, past, obs.window)
    constant = given_values(name, value, 1, levels)[0]
    if isinstance(past, Raster):
        return Raster(np.full(past.values.shape, constant), past.x, past.y, levels, crs=past.crs)
    if isinstance(past, Zones):
        return Zones(past.borders, np.full(len(past.values), constant), levels)
    return lambda x, y: constant


class Future:
    """The periods that follow a fit's, with their covariates.

    Args:
        periods, covariates: As for `Fit.forecast`.

    Attributes:
        numbers: The new periods among all.
    """

    def __init__(self, posterior: Posterior, periods: Any, covariates: Any) -> None:
        self._posterior, self._covariates = posterior, as_mapping(covariates)
        if (fitted := posterior.periods()) is None:
            raise InputError(NO_PERIODS)
        self._fitted, self._given = fitted, periods
        self.numbers = slice(len(fitted), None)

    def _edges(self, obs: Observation) -> pd.Index:
        domain, fitted = in_time(obs)
        if isinstance(self._given, numbers.Real):
            return fitted.edges.append(fitted.following(whole("periods", self._given)))
        ends = read_own_times(domain, "periods", np.atleast_1d(self._given))
        if isinstance(ends, pd.DatetimeIndex) == fitted.are_dates:
            edges = fitted.edges.append(ends[ends != fitted.edges[-1]])
            if edges.is_monotonic_increasing and edges.is_unique and len(edges) > len(fitted.edges):
                return edges
        raise InputError(
            f"periods must be a number of periods, or the rising times at which they end. The fit "
            f"has {fitted}."
        )

    def observation(self, obs: Observation, *, known: set[str] | None = None) -> Observation:
        """An observation with the new periods added, which hold no data.

        The names that the user's covariates may have are those of `obs`, and any in `known`.
        """
        domain, arguments = in_time(obs)[0], arguments_of(obs)
        longer = domain.with_edges(self._edges(obs))
        coming = longer.periods.only(self.numbers)
        arguments["domain"], counts = longer, arguments.get("counts")
        districts = arguments.get("polygons")
        rows = None if districts is None else len(districts)
        problem = self._posterior.record.problem

        def prolonged(name: str, old: Any, *, persists: bool = False) -> Any:
            new = self._covariates.get(name)
            if new is None:
                new = old.function if isinstance(old, Changing) else None
            elif persists and np.isscalar(new) and callable(in_period(old, 0)):
                raise InputError(f"The fitted {name} is a map. Give a map, and not {new!r}.")
            elif districts is not None:
                new = districts.read(name, new, coming, domain.time)
            if new is None and not isinstance(old, Changing):
                return old
            if new is None and not persists:
                raise InputError(
                    f"The covariate {name!r} changes with time. Give its values in the periods to "
                    f"come, as in covariates={{{name!r}: ...}}."
                )
            past = old.slices if isinstance(old, Changing) else [old] * len(self._fitted)
            new = past[-1] if new is None else new
            future = by_period(f"The forecast's {name!r}", new, coming, domain.time, rows)
            slices = future.slices if future else [new] * len(coming)
            if not persists and (callable(past[-1]) or isinstance(past[-1], xr.DataArray)):
                wider = admitting(problem, obs, {name: list(filter(np.isscalar, slices))})
                slices = [_like(name, value, past[-1], wider) for value in slices]
            return Changing(past + slices)

        people = [name for name in _PEOPLE if arguments.get(name) is not None]
        for name in self._covariates:
            one_of(
                "A covariate of the forecast",
                name,
                [*arguments["covariates"], *people, *(known or ())],
            )
        arguments["covariates"] = {
            name: prolonged(name, old) for name, old in arguments["covariates"].items()
        }
        arguments |= {name: prolonged(name, arguments[name], persists=True) for name in people}
        if counts is not None:
            arguments["counts"] = np.pad(counts, [(0, 0), (0, len(coming))])
        if isinstance(survey := arguments.get("survey"), list | tuple):
            arguments["survey"] = [*survey, *[None] * len(coming)]
        with collecting():  # the data's warnings have been given
            extended = type(obs)(**arguments)
        layout = layout_of(extended)
        are_new = layout.node_periods >= len(self._fitted)
        names = self._covariates.keys() & extended.covariates.keys()
        values = {name: extended.covariates[name][are_new] for name in names}
        warn_of_extrapolation(obs, values, layout.areas[are_new], "the forecast")
        warn_of_new_levels(problem, extended, names)
        return extended

    def shared_nodes(self, obs: Observation) -> slice:
        """The nodes that a fitted observation has in common with its longer one."""
        return slice(0, period_layout(layout_of(obs)).starts[len(self._fitted)])

    def record(self, problem: Problem) -> Record:
        """The fit's draws on a problem with the longer observations, their fields carried on."""
        fitted = self._posterior.record
        record, program = copy.copy(fitted), fitted.problem.program
        record.problem, record.means, record.fields = problem, {}, list(fitted.fields)
        pairs = enumerate(zip(program.fields, problem.program.fields, strict=True))
        # The number of values, and of entries of the noise, that a block has in each period.
        growing = {
            number: (old.value_size // old.period_count, old.white_size // old.period_count)
            for number, (old, new) in pairs
            if new.period_count > old.period_count
        }
        if not growing:
            return record
        longer = layout_of(list(problem.fields.values())[next(iter(growing))]).periods
        assert longer is not None
        steps = longer.steps(len(self._fitted))[len(self._fitted) - 1 :]
        for number, (size, _) in growing.items():
            record.fields[number] = np.pad(fitted.fields[number], [(0, 0), (0, len(steps) * size)])
        with engine_settings():
            for row, draw in enumerate(fitted.kept):
                lasts, whites = {}, {}
                for number, (size, noise) in growing.items():
                    # Whatever is asked of the forecast, and however far, a draw has the same noise.
                    rng = np.random.default_rng([self._posterior.seed, number, draw])
                    whites[number] = rng.standard_normal((len(steps), noise))
                    lasts[number] = fitted.fields[number][row, -size:].astype(float)
                ahead = _ahead.host(program, fitted.parameters[draw], lasts, whites, steps)
                for number, values in ahead.items():
                    record.fields[number][row, -values.size :] = values.ravel()
        return record

    def surface(self, site: str | None) -> Surface:
        """A site's intensity over the fitted periods and the new; or that of all types."""
        posterior, types = self._posterior, self._posterior.types(site)
        past = posterior.surface(types[0] if types else site)
        in_time(past.obs)
        others = [arg for arg in jax.tree.leaves(posterior.args) if isinstance(arg, Observation)]
        # A model of the zoo has one observation, whose nodes all its types share.
        if isinstance(posterior.model, Model):
            observations = [posterior.model.observation]
        else:
            observations = [past.obs, *past.record.problem.observations.values(), *others]
        dated = [obs for obs in dict.fromkeys(observations) if layout_of(obs).periods]
        known = {name for obs in dated for name in arguments_of(obs)["covariates"]}
        longer = {obs: self._longer(obs, known) for obs in dated}
        for obs, extended in longer.items():
            mark_extension(extended, obs)
        problem = retraced(posterior.model, posterior.args, past.site, longer, "in new periods")
        surface, nodes = Surface(self.record(problem), past.site), self.shared_nodes(past.obs)
        before, after = (
            next(one.batches("parent", np.arange(1)))[:, nodes] for one in (past, surface)
        )
        require_unchanged(before, after, "in new periods")
        return AllTypes(surface.record, surface.obs) if types else surface

    def _longer(self, obs: Observation, known: set[str]) -> Observation:
        if parts_in_time(layout_of(obs)):
            return self.observation(obs, known=known)
        # Locations have no nodes in the new periods, and only need to share the longer field.
        longer = copy.copy(obs)
        longer.domain = in_time(obs)[0].with_edges(self._edges(obs))
        return longer
