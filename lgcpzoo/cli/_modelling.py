"""From flags and files to a model."""

from __future__ import annotations

import argparse
import inspect
from typing import Any

import lgcpzoo as lz
from lgcpzoo.cli import _reading
from lgcpzoo.cli._common import MODELS, given_flags

_DETECTIONS = {"half-normal": "HalfNormal", "hazard-rate": "HazardRate", "spline": "Spline"}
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
    "mark": {"metavar": "COLUMN", "help": "influence: each source's size"},
    "order": {"metavar": "COLUMN", "help": "softcore, sequential_hardcore: the order of arrival"},
    "noise": {"action": "store_const", "const": True, "help": "softcore: allow stray points"},
    "probabilistic": {"action": "store_const", "const": True, "help": "matern3: a soft deletion"},
}
# For the others, the argument that each goes into.
_BUILT = {
    "cell": "domain",
    "pad": "domain",
    "interpolation": "domain",
    "covariate": "covariates",
    "transects": "survey",
    "half_width": "survey",
    "sides": "survey",
    "bins": "survey",
    "detection": "detection",
    "classes": "classes",
    "sources": "sources",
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
    for name, settings in _PLAIN.items():
        add(f"--{name}", **settings)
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
    pattern, covariates = files.pattern, files.covariates
    given = given_flags(options, _PLAIN)
    if "covariates" in takes:
        given = {"formula": f"~ {' + '.join(covariates) or 1}", "covariates": covariates} | given
    if given_flags(options, ["cell", "pad", "interpolation"]):
        between = options.interpolation or "linear"
        given["domain"] = lz.Grid(pattern.window, options.cell, options.pad, interpolation=between)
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
    if options.model == "multitype_lgcp":
        _needed(options, "types")
    return builder(pattern, **given)
