"""From flags and files to a model."""

from __future__ import annotations

import argparse
import inspect
import re
from typing import Any

import lgcpzoo as lz
from lgcpzoo.cli import _model_flags, _reading
from lgcpzoo.cli._common import given_flags

# The flags that a builder takes as they are, by its own names for them.
_PLAIN = (
    *("formula", "nu", "integration", "nugget", "distance", "size", "types", "mark"),
    *("mark_formula", "mark_field", "family", "response", "bias", "bias_field", "site_area"),
    *("counts", "population", "order", "noise", "probabilistic"),
)
# For the others, the argument that each goes into.
_BUILT = {
    "cell": "domain",
    "pad": "domain",
    "interpolation": "domain",
    "time": "domain",
    "covariate": "covariates",
    "transects": "survey",
    "half_width": "survey",
    "sides": "survey",
    "bins": "survey",
    "detection": "detection",
    "classes": "classes",
    "sources": "sources",
    "surveys": "surveys",
    "status": "controls",
    "case": "controls",
}
_OF_TIME = "dynamics", "lasting", "unit", "dates", "zone"
_NEEDED = {
    "aggregated_lgcp": "counts",
    "integrated": "response",
    "marked_lgcp": "mark",
    "multitype_lgcp": "types",
}


def _class(text: str) -> lz.models.LevelSetClass:
    if text == "constant":
        return lz.models.LevelSetClass(field=False)
    try:
        intensity = float(text)
    except ValueError:
        return lz.models.LevelSetClass(text)
    return lz.models.LevelSetClass(intensity=intensity)


def _needed(options: argparse.Namespace, name: str) -> Any:
    if (value := getattr(options, name)) is None:
        raise lz.InputError(f"--model {options.model} needs --{name.replace('_', '-')}.")
    return value


def _cases_and_controls(options: argparse.Namespace, pattern: lz.PointPattern) -> list[Any]:
    from lgcpzoo.data.pattern import named_mark
    from lgcpzoo.domains.observations.rows import as_column
    from lgcpzoo.errors import one_of

    column = named_mark(pattern, "--status", options.status or "status")
    status = as_column("The status", column, len(pattern)).astype(str)
    is_case = (status == one_of("--case", options.case or "case", sorted(set(status)))).to_numpy()
    return [pattern[is_case], pattern[~is_case]]


def _edges(texts: list[str], has_dates: bool) -> Any:
    try:
        values: list[Any] = texts if has_dates else list(map(float, texts))
    except ValueError:
        values = texts
    return values if len(values) > 1 else values[0]


def _space_time(options: argparse.Namespace, space: lz.Grid | None) -> lz.SpaceTime | None:
    """The domain that the flags describe, if they ask for periods."""
    given, columns = given_flags(options, _OF_TIME), (options.counts or "").count(",") + 1
    if columns > 1:
        edges = _edges(options.period, False) if options.period else range(columns + 1)
        return lz.SpaceTime(space, options.time or "period", edges, **given)
    if options.time is None and options.period is None and not given:
        return None
    if options.time is None or options.period is None:
        raise lz.InputError(
            "Periods need both --time and --period, as in --time date --period year."
        )
    edges = _edges(options.period, options.dates is not None)
    return lz.SpaceTime(space, options.time, edges, **given, **given_flags(options, ["outside"]))


def build_model(options: argparse.Namespace) -> lz.models.Model:
    """The model that the flags describe. A flag that it has no use for is an error."""
    builder = getattr(lz.models, options.model)
    takes = set(inspect.signature(builder).parameters)
    for flag, argument in ({name: name for name in _PLAIN} | _BUILT).items():
        is_class_formula = flag == "formula" and "classes" in takes and not options.classes
        if getattr(options, flag) is not None and not (argument in takes or is_class_formula):
            spelt = flag.replace("_", "-")
            raise lz.InputError(f"--model {options.model} has no use for --{spelt} here.")
    files = _reading.Files(options)
    covariates, given = files.covariates, given_flags(options, _PLAIN)
    data = _cases_and_controls(options, files.data) if "controls" in takes else [files.data]
    if options.population in covariates:
        given["population"] = covariates.pop(options.population)
    if "covariates" in takes:
        terms = [name for name in covariates if name not in re.findall(r"\w+", options.bias or "")]
        given = {"formula": f"~ {' + '.join(terms) or 1}", "covariates": covariates} | given
    if given_flags(options, ["cell", "pad", "interpolation"]):
        between = options.interpolation or "linear"
        given["domain"] = lz.Grid(files.window, options.cell, options.pad, interpolation=between)
    if "," in (options.counts or ""):
        given["counts"] = options.counts.split(",")
    if (dated := _space_time(options, given.get("domain"))) is not None:
        given["domain"] = dated
    if "classes" in takes:
        formula = given.pop("formula")
        given["classes"] = [_class(text) for text in options.classes or (formula, "constant")]
    if options.model == "thinned_lgcp" or options.transects:
        lines, width = _needed(options, "transects"), _needed(options, "half_width")
        sides = options.sides or "both"
        given["survey"] = files.transects(lines, width, sides=sides, bins=options.bins)
    if options.detection:
        given["detection"] = getattr(lz.detection, _model_flags.DETECTIONS[options.detection])()
    if "sources" in takes:
        given["sources"] = files.sources(_needed(options, "sources"))
    if "surveys" in takes:
        given["surveys"] = files.sites(_needed(options, "surveys"))
    if flag := _NEEDED.get(options.model, ""):
        _needed(options, flag)
    return builder(*data, **given)
