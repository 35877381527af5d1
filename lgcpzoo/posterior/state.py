"""What a fit holds, and how its sites are found."""

import functools
import numbers
import platform
from collections.abc import Callable, Collection
from importlib.metadata import version
from typing import Any

import pandas as pd
import xarray as xr

from lgcpzoo.errors import InputError, one_of
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.inference.draws import Draws
from lgcpzoo.inference.recording import Record, Report
from lgcpzoo.posterior.surfaces import Surface
from lgcpzoo.sites.model import Extras, extras_of


@functools.cache
def _versions() -> dict[str, str]:
    names = "lgcpzoo jax jaxlib numpyro blackjax arviz numpy scipy pandas formulaic shapely"
    return {name: version(name) for name in names.split()} | {"python": platform.python_version()}


def choose(argument: str, name: str | None, names: Collection[str]) -> str:
    """`name`, or the only one that there is. Plots in a list are named by their positions."""
    name = str(name) if isinstance(name, numbers.Integral) else name
    return next(iter(names)) if name is None and len(names) == 1 else one_of(argument, name, names)


class FitState:
    """The base of `Fit`, which documents the attributes."""

    def __init__(
        self,
        model: Any,
        args: tuple[Any, ...],
        method: str,
        options: dict[str, Any],
        seed: int,
        record: Draws,
        report: Report,
        warnings: list[str],
    ) -> None:
        self.model, self.method, self.seed = model, method, seed
        self.priors = {} if method == "mle" else dict(record.priors)
        self.diagnostics = report.diagnostics
        self.converged = not report.problems
        self.warnings = warnings
        self._args, self._options, self._draws, self._report = args, options, record, report
        self._title = getattr(model, "title", getattr(model, "__name__", "Model"))
        self._without_model = self._remedy = ""  # for a loaded fit that has none
        self.versions = dict(_versions())

    def _require_model(self) -> None:
        if self.model is None:
            raise InputError(
                f"This fit has only its summary and its idata: {self._without_model}. "
                f"{self._remedy}"
            )

    @property
    def _extras(self) -> Extras:
        self._require_model()
        return extras_of(self.model)

    @property
    def _record(self) -> Record:
        self._require_model()
        if not isinstance(self._draws, Record) or not self._draws.blocks:
            raise InputError(
                "This model's points depend on each other, so it has no intensity surface to map, "
                "count or score. Use summary(), simulate() and lz.checks.posterior_predictive; "
                "az.compare takes the idata of sequential models."
            )
        return self._draws

    def _surface(self, site: str | None) -> Surface:
        return Surface(self._record, choose("site", site, self._record.problem.observations))

    def _types(self, site: str | None) -> list[str]:
        """All types of a multitype model, if no site is named; otherwise none."""
        if site is None and self._extras.type_mark:
            return list(self._record.problem.observations)
        return []

    def _by_type(self, function: Callable[[Surface], xr.Dataset], site: str | None) -> xr.Dataset:
        if types := self._types(site):
            return xr.concat(
                [function(self._surface(one)) for one in types],
                pd.Index(types, object, name="type"),
                data_vars="all",
            )
        return function(self._surface(site))

    def _pattern(self, site: str | None) -> PointPattern:
        """The points that `simulate` imitates."""
        if site is None and self._extras.pattern is not None:
            return self._extras.pattern
        return self._surface(site).obs.pattern
