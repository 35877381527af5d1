"""From flags and files to a model."""

from __future__ import annotations

import argparse
import inspect
import re
from typing import Any

import lgcpzoo as lz
from lgcpzoo.cli import _reading, _timing
from lgcpzoo.cli._common import MODELS, given_flags

_DETECTIONS = {"half-normal": "HalfNormal", "hazard-rate": "HazardRate", "spline": "Spline"}


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


# The flags that a builder takes as they are, by its own names for them.
_PLAIN: dict[str, dict[str, Any]] = {
    "formula": {"help": "such as '~ elev + grad' (default: all covariates)"},
    "nu": {"type": float, "help": "the field's smoothness"},
    "integration": {"choices": ["pixels", "cells"]},
    "nugget": {"action": "store_const", "const": True, "help": "allow clumps below a cell's size"},
    "distance": {"metavar": "COLUMN", "help": "thinned_lgcp: each point's recorded distance"},
    "size": {"metavar": "COLUMN", "help": "thinned_lgcp: the number of individuals in each group"},
    "types": {
        "metavar": "COLUMN",
        "help": "sigmoidal, multitype_lgcp, level_set: each point's type",
    },
    "mark": {"metavar": "COLUMN", "help": "marked_lgcp: the mark; influence: each source's size"},
    "mark_formula": {"help": "marked_lgcp: the terms of the mark"},
    "mark_field": {
        "action": "store_const",
        "const": True,
        "help": "marked_lgcp: add a second field",
    },
    "family": {
        "help": "marked_lgcp: normal, lognormal, gamma or binary; integrated: binary or poisson"
    },
    "response": {"metavar": "COLUMN", "help": "integrated: each site's presence or count"},
    "bias": {"metavar": "FORMULA", "help": "integrated: the terms of the sampling bias"},
    "bias_field": {
        "action": "store_const",
        "const": True,
        "help": "integrated: give the bias a field",
    },
    "site_area": {
        "metavar": "AREA",
        "type": _number_or_name,
        "help": "integrated: a number or a column",
    },
    "counts": {
        "metavar": "COLUMN",
        "help": "aggregated_lgcp: the counts; or t1,t2,t3 for a column in each period",
    },
    "population": {"metavar": "NAME", "help": "aggregated_lgcp: a column, or a --covariate"},
    "order": {"metavar": "COLUMN", "help": "softcore, sequential_hardcore: the order of arrival"},
    "noise": {"action": "store_const", "const": True, "help": "softcore: allow stray points"},
    "probabilistic": {"action": "store_const", "const": True, "help": "matern3: a soft deletion"},
}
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


_NEEDED = {
    "aggregated_lgcp": "counts",
    "integrated": "response",
    "marked_lgcp": "mark",
    "multitype_lgcp": "types",
}


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that describe the data and the model."""
    _reading.add_flags(parser)
    add = parser.add_argument_group("model").add_argument
    hint = "see `lgcpzoo models` (default: lgcp)"
    add("--model", choices=MODELS, default="lgcp", metavar="NAME", help=hint)
    add("--cell", type=float, help="the side of the field's cells, in the data's units")
    add("--pad", type=float, help="the margin around the window")
    add("--interpolation", choices=["linear", "constant"], help="the field between cells' centres")
    _timing.add_flags(parser)
    for name, settings in _PLAIN.items():
        add(f"--{name.replace('_', '-')}", **settings)
    add("--transects", metavar="FILE", help="thinned_lgcp, level_set: the lines searched")
    add("--half-width", type=float, help="thinned_lgcp: the greatest distance")
    add("--sides", help="thinned_lgcp: both, left, right, or the lines' attribute")
    add("--bins", type=float, nargs="+", metavar="EDGE", help="thinned_lgcp: distance classes")
    add("--detection", choices=list(_DETECTIONS), help="thinned_lgcp (default: certain)")
    add(
        "--classes",
        nargs="+",
        metavar="CLASS",
        help="level_set: each a formula, which gets a field; 'constant'; or a fixed intensity "
        "(default: the formula, and a constant)",
    )
    add("--sources", metavar="FILE", help="influence: the points that have it")
    add("--surveys", metavar="FILE", help="integrated: the sites that were surveyed")
    add("--status", metavar="COLUMN", help="case_control: tells cases apart (default: status)")
    add("--case", metavar="VALUE", help="case_control: the status of a case (default: case)")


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
    from lgcpzoo.errors import one_of
    from lgcpzoo.geometry.pattern import named_mark
    from lgcpzoo.observations.rows import as_column

    column = named_mark(pattern, "--status", options.status or "status")
    status = as_column("The status", column, len(pattern)).astype(str)
    is_case = (status == one_of("--case", options.case or "case", sorted(set(status)))).to_numpy()
    return [pattern[is_case], pattern[~is_case]]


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
    if (dated := _timing.space_time(options, given.get("domain"))) is not None:
        given["domain"] = dated
    if "classes" in takes:
        formula = given.pop("formula")
        given["classes"] = [_class(text) for text in options.classes or (formula, "constant")]
    if options.model == "thinned_lgcp" or options.transects:
        lines, width = _needed(options, "transects"), _needed(options, "half_width")
        sides = options.sides or "both"
        given["survey"] = files.transects(lines, width, sides=sides, bins=options.bins)
    if options.detection:
        given["detection"] = getattr(lz.detection, _DETECTIONS[options.detection])()
    if "sources" in takes:
        given["sources"] = files.sources(_needed(options, "sources"))
    if "surveys" in takes:
        given["surveys"] = files.sites(_needed(options, "surveys"))
    if flag := _NEEDED.get(options.model, ""):
        _needed(options, flag)
    return builder(*data, **given)
