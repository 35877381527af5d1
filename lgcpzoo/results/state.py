"""All that a fit holds, and how its sites are found."""

import functools
import numbers
import platform
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr

from lgcpzoo.data.pattern import PointPattern, superposed
from lgcpzoo.data.periods import Periods
from lgcpzoo.data.studies import PATTERN
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Draws, Report
from lgcpzoo.engines.runtime.compiling import SmallJit
from lgcpzoo.engines.runtime.threads import engine_settings
from lgcpzoo.engines.tracing.trace import sample_prior
from lgcpzoo.errors import InputError, one_of
from lgcpzoo.models.base.family import Family
from lgcpzoo.models.base.model import Model, family_of, parts_of
from lgcpzoo.results.maps import Mapper
from lgcpzoo.results.pointwise.pointwise import Pointwise
from lgcpzoo.results.several import surfaces_of
from lgcpzoo.results.surfaces import AllTypes, Surface

_DRAWS = 2000


def _from_parts(model: object, names: list[str], key: jax.Array) -> dict[str, Any]:
    """For a model that NumPyro cannot run: one draw from each prior that it holds."""
    parts = parts_of(model)
    priors = {name: parts[name] for name in names if isinstance(parts.get(name), dist.Distribution)}
    keys = jax.random.split(key, len(priors))
    return {name: prior.sample(keys[i]) for i, (name, prior) in enumerate(priors.items())}


def sample_priors(
    model: object, args: tuple[object, ...], fitted: Draws, seed: int
) -> Draws | None:
    """One chain of those fitted variables whose priors can be sampled; None if there are none."""
    names = list(fitted.variables)
    source = partial(sample_prior, model, args) if isinstance(fitted, Record) else None

    def sample(key: jax.Array) -> dict[str, jax.Array]:
        drawn = source(key) if source else _from_parts(model, names, key)
        return {name: drawn[name] for name in names if name in drawn}

    # Compilation drops all that the variables do not depend on, which is nearly the whole model.
    with engine_settings():
        keys = jax.random.split(jax.random.key(seed % 2**32), _DRAWS)
        drawn = SmallJit(jax.vmap(sample)).host(keys)
    known = {
        name: drawn[name] for name in names if name in drawn and not np.isnan(drawn[name]).all()
    }
    return Draws((1, _DRAWS), known, fitted.priors, fitted.dims) if known else None


@functools.cache
def _versions() -> dict[str, str]:
    names = "lgcpzoo jax jaxlib numpyro blackjax arviz numpy scipy pandas formulaic shapely"
    return {name: version(name) for name in names.split()} | {"python": platform.python_version()}


def choose(argument: str, name: str | None, names: Collection[str]) -> str:
    """The name that a user chose among `names`, or the only one if `name` is None.

    Plots in a list are named by their positions.
    """
    name = str(name) if isinstance(name, numbers.Integral) else name
    return next(iter(names)) if name is None and len(names) == 1 else one_of(argument, name, names)


def _along(results: list[xr.Dataset], labels: Any, name: str) -> xr.Dataset:
    return xr.concat(results, pd.Index(labels, object, name=name), data_vars="all")


@dataclass(eq=False)
class Posterior:
    """A fit's model, draws and report. `Fit` is its public face, and documents what it shows.

    Attributes:
        args: The arguments of a user's function.
        options: The options that the engine was given.
        lacks_model: For a fit that was loaded without its model, the reason and the remedy.
    """

    model: Any
    args: tuple[object, ...]
    method: str
    options: dict[str, Any]
    seed: int
    draws: Draws
    report: Report
    warnings: list[str]
    title: str
    versions: dict[str, str] = field(default_factory=lambda: dict(_versions()))
    lacks_model: tuple[str, str] = ("", "")
    _overviews: dict[str, xr.Dataset] = field(default_factory=dict, init=False)

    @property
    def subtitle(self) -> str:
        """How the model was fitted, in one line."""
        chains, draws = self.draws.shape
        size = f"{draws} draws" if chains == 1 else f"{chains} chains of {draws} draws"
        return f"Fitted by {self.method}, {size}, seed {self.seed}"

    @property
    def without_model(self) -> str:
        """What a fit that was loaded without its model says when it is asked for more."""
        reason, remedy = self.lacks_model
        return f"This fit has only its summary and its idata: {reason}. {remedy}"

    def require_model(self) -> None:
        """Refuse to go on with a fit that was loaded without its model."""
        if self.model is None:
            raise InputError(self.without_model)

    @property
    def family(self) -> Family:
        """The model's family."""
        self.require_model()
        return family_of(self.model)

    @functools.cached_property
    def prior(self) -> Draws | None:
        """Draws of the variables from their priors; None without a model, or without priors."""
        if self.model is None or self.method == "mle":
            return None
        return sample_priors(self.model, self.args, self.draws, self.seed)

    @functools.cached_property
    def pointwise(self) -> Pointwise:
        """The log-likelihood and the replicates of each group of the data."""
        return Pointwise(self.record, is_corrected=self.options.get("integrate", True))

    @property
    def has_surface(self) -> bool:
        """Whether the model has an intensity surface, or values in rows."""
        self.require_model()
        return isinstance(self.draws, Record) and bool(self.draws.log_likelihood)

    @property
    def record(self) -> Record:
        """The draws, if they are those of a model with an intensity surface or with rows."""
        if not self.has_surface:
            raise InputError(
                "This model's points depend on each other, so it has no intensity surface to map, "
                "count or score. Use summary(), simulate() and lz.checks.posterior_predictive. "
                "lz.compare chooses a method that serves it, and az.compare takes sequential ones."
            )
        assert isinstance(self.draws, Record)
        return self.draws

    def intensities(self) -> dict[str, Observation]:
        """The observation of each site that has an intensity. A model with none is refused."""
        if not self.record.blocks:
            raise InputError(
                "This model has values at chosen places, and no intensity of points. Use field(), "
                "effect(), simulate_rows() and lz.checks.row_residuals; for cases and controls, "
                "relative_risk()."
            )
        return self.record.problem.observations

    def surface(self, site: str | None) -> Surface:
        """The intensity of the site that a user names, or of the only one."""
        return Surface(self.record, choose("site", site, self.intensities()))

    def total(self, site: str | None) -> Surface:
        """On a SpaceTime, the intensity of a site; or of all `types` together."""
        is_all = self.types(site) and self.periods()
        return AllTypes(self.record, self.model.observation) if is_all else self.surface(site)

    def periods(self, site: str | None = None) -> Periods | None:
        """The periods of a site, or of the first that has any; None for a fit in space alone."""
        if not isinstance(self.draws, Record):
            return None
        problem = self.draws.problem
        named = [obs for name, obs in problem.observations.items() if site in (None, name)]
        if not problem.observations and isinstance(self.model, Model):
            named = [self.model.observation]
        found = (layout_of(obs).periods for obs in named or problem.fields.values() if obs)
        return next(filter(None, found), None)

    def overview(self, surface: Surface, cell: float | None) -> xr.Dataset:
        """`Mapper.overview` of the intensity. That on the default cells is made only once."""
        if cell is not None:
            return Mapper(surface, "parent", cell).overview()
        if surface.site not in self._overviews:
            self._overviews[surface.site] = Mapper(surface, "parent", None).overview()
        return self._overviews[surface.site].copy(deep=True)

    def types(self, site: str | None) -> list[str]:
        """The sites of all types of a multitype model, unless one is named; otherwise none.

        With replicates, those are the sites in the pattern that `site` names.
        """
        family, problem = self.family, self.record.problem
        if family.study is None:
            return list(problem.observations) if site is None and family.type_mark else []
        is_all = len(problem.observed) > 1 and str(site) in family.study.names
        return [f"{kind}[{site}]" for kind in problem.observed] if is_all else []

    def plots(self, site: str | None, required: bool = False) -> list[str]:
        """A name for each of any replicates, unless one is named; of one type if that is."""
        study, kinds = self.family.study, self.record.problem.observed
        if study is None:
            return []
        if site is None:
            return list(study.names)
        if required:
            one_of("The type `site`", site, kinds)
        if site not in kinds or (site in study.names and not required):
            return []
        return [f"{site}[{name}]" for name in study.names] if len(kinds) > 1 else list(study.names)

    def parts(self, site: str | None) -> list[str]:
        """All the sites that a user's `site` stands for, by pattern and then by type."""
        names: list[Any] = self.plots(site) or [site]
        parts = [part for name in names for part in self.types(name) or [name]]
        return parts if parts != [site] else [choose("site", site, self.intensities())]

    def joined(self, site: str | None, patterns: Mapping[str, PointPattern]) -> Any:
        """A pattern for each of the `parts` of a site, in the form that `pattern` has."""
        if plots := self.plots(site):
            own = (self.joined(name, patterns) for name in plots)
            return dict(zip(self.family.study.names, own, strict=True))
        if not (types := self.types(site)):
            return patterns[self.parts(site)[0]]
        names = self.record.problem.observed if self.family.study else types
        by_type = {name: patterns[part] for name, part in zip(names, types, strict=True)}
        return superposed(by_type, str(self.family.type_mark))

    def by_type(self, function: Callable[[Surface], xr.Dataset], site: str | None) -> xr.Dataset:
        """A function of one site's surface; or of several, along `pattern` and `type`."""
        plots, parts, problem = self.plots(site), self.parts(site), self.record.problem
        if plots and len({problem.observations[part].window.bounds for part in parts}) > 1:
            raise InputError(
                "The patterns have different windows, so name one with `site`, as in "
                f"site={plots[0]!r}."
            )
        surfaces = surfaces_of(self.record, parts) if plots else map(self.surface, parts)
        results = list(map(function, surfaces))
        if types := self.types(plots[0] if plots else site):
            labels = pd.Index(list(problem.observed) if self.family.study else types, object)
            firsts = range(0, len(results), len(types))
            results = [_along(results[k : k + len(types)], labels, "type") for k in firsts]
        return _along(results, self.family.study.names, PATTERN) if plots else results[0]

    def pattern(self, site: str | None) -> Any:
        """The points that a simulation imitates; for replicates, a dict with a pattern for each."""
        if (study := self.family.study) is not None:
            if plots := self.plots(site):
                return dict(zip(study.names, map(self.pattern, plots), strict=True))
            if self.types(site):
                return study.patterns[study.names.index(str(site))]
        if site is None and self.family.pattern is not None:
            return self.family.pattern
        return self.surface(site).require_pattern()
