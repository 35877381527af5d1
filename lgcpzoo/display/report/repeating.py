"""The section with what is needed to repeat a fit: its calls, its seed and the versions."""

import dataclasses
import numbers
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from lgcpzoo.blocks.priors.words import describe
from lgcpzoo.data.changing import Changing
from lgcpzoo.data.covariates import TabulatedFunction
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.periods import Periods
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.surveys.survey import Survey
from lgcpzoo.data.times import show_time
from lgcpzoo.data.zones import Zones
from lgcpzoo.display.report.content import Block, Code, Facts, Paragraph, Subject, counted, listed
from lgcpzoo.domains.domain import Domain
from lgcpzoo.domains.integration.regions import Regions
from lgcpzoo.domains.observations.observation import Observation, arguments_of
from lgcpzoo.engines.tracing.arguments import split
from lgcpzoo.models.base.family import points_digest

_MAX_ENTRIES = 20
_ABSOLUTE_PATH = re.compile(r"/|~/|\\\\|[A-Za-z]:[\\/]")


def _call(name: str, arguments: Mapping[str, object]) -> str:
    given = (f"{key}={shown(value)}" for key, value in arguments.items() if value is not None)
    return f"{name}({', '.join(given)})"


def _setting(value: Any) -> str | None:
    """One of the package's objects that says how a model was made, with its own arguments."""
    if isinstance(value, Domain):
        if (given := value.settings()) is None:
            return repr(value)
        if isinstance(fixed := given.get("edges"), pd.Index) and (periods := value.periods):
            edges = list(map(show_time, fixed)) if periods.are_dates else fixed.tolist()
            given["edges"] = edges if len(edges) <= _MAX_ENTRIES else periods
        return _call(type(value).__name__, given)
    if isinstance(value, Changing):
        return shown(value.slices)
    if isinstance(value, Observation):
        return _call(type(value).__name__, arguments_of(value))
    if isinstance(value, dist.Distribution):
        return describe(value)
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("lgcpzoo."):
        parts = {part.name: getattr(value, part.name) for part in dataclasses.fields(value)}
        return _call(type(value).__name__, parts)
    return None


def _data(value: Any) -> str | None:
    """A description of data, which the page does not hold."""
    if isinstance(value, PointPattern):
        return points_digest(value.xy)
    if isinstance(value, Raster):
        return f"a raster of {len(value.y)} by {len(value.x)} pixels"
    if isinstance(value, Periods | Survey):
        return repr(value)
    if isinstance(value, Zones):
        return f"a value for each of {counted(len(value.values), 'polygon')}"
    if isinstance(value, Regions):
        return counted(len(value), "polygon")
    if isinstance(value, pd.DataFrame):
        return f"a table of {counted(len(value), 'row')}, with the columns {listed(value.columns)}"
    if isinstance(value, TabulatedFunction):
        return "a function"
    return None


def shown(value: Any) -> str:
    """An argument as text. It never has a folder's name, nor the address that a `repr` may have."""
    if isinstance(value, os.PathLike) or (isinstance(value, str) and _ABSOLUTE_PATH.match(value)):
        return "<a path>"
    if isinstance(value, np.ndarray | np.generic) and value.ndim < 2 and value.size <= _MAX_ENTRIES:
        value = value.tolist()
    if value is None or isinstance(value, str | numbers.Number):
        return repr(value)
    if isinstance(value, Mapping | list | tuple):
        if isinstance(value, Mapping):
            return f"{{{', '.join(f'{shown(key)}: {shown(value[key])}' for key in value)}}}"
        if len(value) > _MAX_ENTRIES:
            return f"<{len(value):,} values>"
        return f"[{', '.join(map(shown, value))}]"
    if (data := _data(value)) is not None:
        return f"<{data}>"
    if (setting := _setting(value)) is not None:
        return setting
    if isinstance(shape := getattr(value, "shape", None), tuple):
        return f"<{' by '.join(map(str, shape))} values>"
    if callable(value) and hasattr(value, "__name__"):
        return f"<the function {value.__name__.strip('<>')}>"
    return f"<an object of type {type(value).__name__}>"


def _calls(subject: Subject) -> str:
    posterior, lines = subject.posterior, []
    if (recipe := subject.recipe) is not None:
        given = {name: value for name, value in recipe.arguments.items() if value is not None}
        arguments = [f"    {name}={shown(value)}," for name, value in given.items()]
        lines += [f"model = lz.models.{recipe.builder}(", *arguments, ")"]
    elif posterior.model is not None:
        lines.append(f"model = {shown(posterior.model)}")
    (positional, keywords), is_imported = split(posterior.args), posterior.method == "numpyro"
    options: dict[str, object] = {} if is_imported else {"method": posterior.method}
    options |= {"seed": posterior.seed, **posterior.options, **keywords}
    settings = [f"{name}={shown(value)}" for name, value in options.items()]
    call = "from_numpyro(model, <NumPyro's draws>" if is_imported else "fit(model"
    return "\n".join([*lines, f"fit = lz.{', '.join([call, *map(shown, positional), *settings])})"])


def repeating_section(subject: Subject) -> list[Block]:
    """The calls that made the fit, and the versions that ran them."""
    text = (
        "The fit was made with the Python package lgcpzoo, imported as `lz`, by the calls below. "
        "Defaults are written out. What stands between < and > is not in "
        "this page, so ask its author for it, or for the file that `fit.save` writes. A digest is "
        "a fingerprint of the points' coordinates."
    )
    if subject.fit.model is None:
        text = "The model's own arguments are not known. It was fitted with lgcpzoo by this call."
    versions = ", ".join(f"{name} {version}" for name, version in subject.fit.versions.items())
    facts = {"Engine": subject.fit.method, "Seed": str(subject.fit.seed), "Versions": versions}
    return [Paragraph(text), Code(_calls(subject)), Facts(facts)]
