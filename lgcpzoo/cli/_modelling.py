"""From flags and files to a model."""

import argparse
import inspect
from typing import Any

import lgcpzoo as lz
from lgcpzoo.cli._common import DATASETS, MODELS, pairs

_DETECTIONS = {
    "half-normal": lz.detection.HalfNormal,
    "hazard-rate": lz.detection.HazardRate,
    "spline": lz.detection.Spline,
}
# The flags that a builder takes as they are, by its own names for them.
_PLAIN: dict[str, dict[str, Any]] = {
    "formula": {"help": "such as '~ elev + grad' (default: all covariates)"},
    "nu": {"type": float, "help": "the field's smoothness"},
    "integration": {"choices": ["pixels", "cells"]},
    "nugget": {"action": "store_const", "const": True, "help": "allow clumps below a cell's size"},
    "distance": {"metavar": "COLUMN", "help": "thinned_lgcp: each point's recorded distance"},
    "types": {"metavar": "COLUMN", "help": "sigmoidal, multitype_lgcp: each point's type"},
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
    "detection": "detection",
    "classes": "classes",
    "sources": "sources",
}
_READING = "x", "y", "layer", "encoding", "decimal", "outside", "missing"


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Those of the data and the model."""
    data = parser.add_argument_group("data")
    data.add_argument("data", help=f"a file of points, or one of {', '.join(DATASETS)}")
    data.add_argument("--window", metavar="FILE", help="the study area of a file of points")
    data.add_argument("--covariate", metavar="NAME=FILE", action="append", help="a raster")
    data.add_argument(
        "--levels", metavar="NAME=CODE:LABEL,...", action="append", help="makes a raster a factor"
    )
    data.add_argument("--crs", help="replaces that of every file; 'none' says that they have none")
    for name in _READING:
        choices = ["error", "drop"] if name in ("outside", "missing") else None
        data.add_argument(
            f"--{name}", choices=choices, help="for the points and the sources; see lz.read_points"
        )

    model = parser.add_argument_group("model")
    model.add_argument(
        "--model",
        choices=MODELS,
        default="lgcp",
        metavar="NAME",
        help="see `lgcpzoo models` (default: lgcp)",
    )
    model.add_argument(
        "--cell", type=float, help="the side of the field's cells, in the data's units"
    )
    model.add_argument("--pad", type=float, help="the margin around the window")
    model.add_argument(
        "--interpolation", choices=["linear", "constant"], help="the field between cells' centres"
    )
    for name, settings in _PLAIN.items():
        model.add_argument(f"--{name}", **settings)
    model.add_argument("--transects", metavar="FILE", help="thinned_lgcp: the lines searched")
    model.add_argument("--half-width", type=float, help="thinned_lgcp: the greatest distance")
    model.add_argument(
        "--detection", choices=list(_DETECTIONS), help="thinned_lgcp (default: certain)"
    )
    model.add_argument(
        "--classes",
        nargs="+",
        metavar="CLASS",
        help="level_set: each a formula, which gets a field; 'constant'; or a fixed intensity "
        "(default: the formula, and a constant)",
    )
    model.add_argument("--sources", metavar="FILE", help="influence: the points that have it")


def _levels(text: str) -> dict[int, str]:
    try:
        return {int(code): label for code, label in (one.split(":") for one in text.split(","))}
    except ValueError:
        raise lz.InputError(f"--levels takes soil=10:wet,20:dry, and not {text}.") from None


def _reading(options: argparse.Namespace) -> dict[str, Any]:
    """The flags for files of points. One that no file would get is an error."""
    reading = {name: own for name in _READING if (own := getattr(options, name)) is not None}
    if options.window is None and options.data in DATASETS and options.sources is None:
        idle = list(reading)
        if options.crs is not None and not (options.covariate or options.transects):
            idle.append("crs")
        if idle:
            raise lz.InputError(f"--{idle[0]} is for files, and {options.data} is built in.")
    return reading


def _sources(options: argparse.Namespace, window: lz.Window) -> lz.PointPattern:
    reading = _reading(options)
    if options.window is not None:  # the layer is then that of the points
        reading.pop("layer", None)
    return lz.read_points(_needed(options, "sources"), window, crs=options.crs, **reading)


def _data(options: argparse.Namespace) -> tuple[lz.PointPattern, dict[str, Any]]:
    reading = _reading(options)
    if options.window is not None:
        window, covariates = lz.read_window(options.window, crs=options.crs), {}
        pattern = lz.read_points(options.data, window, crs=options.crs, **reading)
    elif options.data in DATASETS:
        data = getattr(lz.datasets, options.data)()
        pattern, covariates = data.pattern, data.covariates
    else:
        raise lz.InputError(
            f"{options.data} is none of {', '.join(DATASETS)}, and a file of points needs --window."
        )
    files = pairs("--covariate", options.covariate or [])
    levels = pairs("--levels", options.levels or [])
    if unknown := levels.keys() - files.keys():
        raise lz.InputError(f"--levels names {unknown.pop()}, which no --covariate does.")
    for name, path in files.items():
        codes = _levels(levels[name]) if name in levels else None
        covariates[name] = lz.read_raster(path, levels=codes, crs=options.crs)
    return pattern, covariates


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
        meant = argument in takes or (
            flag == "formula" and "classes" in takes and not options.classes
        )
        if getattr(options, flag) is not None and not meant:
            raise lz.InputError(
                f"--model {options.model} has no use for --{flag.replace('_', '-')} here."
            )
    pattern, covariates = _data(options)
    given = {name: own for name in _PLAIN if (own := getattr(options, name)) is not None}
    if "covariates" in takes:
        given = {"formula": f"~ {' + '.join(covariates) or 1}", "covariates": covariates} | given
    if any(flag is not None for flag in (options.cell, options.pad, options.interpolation)):
        between = options.interpolation or "linear"
        given["domain"] = lz.Grid(pattern.window, options.cell, options.pad, interpolation=between)
    if "classes" in takes:
        formula = given.pop("formula")
        given["classes"] = [_class(text) for text in options.classes or (formula, "constant")]
    if "survey" in takes:
        lines, width = _needed(options, "transects"), _needed(options, "half_width")
        given["survey"] = lz.read_transects(lines, width, crs=options.crs)
        given["detection"] = options.detection and _DETECTIONS[options.detection]()
    if "sources" in takes:
        given["sources"] = _sources(options, pattern.window)
    if options.model == "multitype_lgcp":
        _needed(options, "types")
    return builder(pattern, **given)
