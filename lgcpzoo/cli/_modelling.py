"""The flags that choose a model and set it up, and the way from them to the model."""

from __future__ import annotations

import argparse
import inspect
from typing import Any

import lgcpzoo as lz
from lgcpzoo.cli import _reading
from lgcpzoo.cli._common import MODELS, given_flags, number_or_name

DETECTIONS = {"half-normal": "HalfNormal", "hazard-rate": "HazardRate", "spline": "Spline"}
# A switch that was not given stays None, so that a model which has no use for it can tell.
_SWITCH: dict[str, Any] = {"action": "store_const", "const": True}


def _add_general_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that most models take."""
    about = "The field is a random surface that stands for whatever the covariates do not explain."
    add = parser.add_argument_group("model", about).add_argument
    hint = "The model to fit. `lgcpzoo models` lists them, and the default is lgcp."
    add("--model", choices=MODELS, default="lgcp", metavar="NAME", help=hint)
    hint = "The regression's terms, such as '~ elev + s(slope)'. The default has all covariates."
    add("--formula", help=hint)
    hint = (
        "The side of the field's cells, in the units of the coordinates. The model has a default."
    )
    add("--cell", type=float, help=hint)
    hint = "The width of the margin by which the field extends beyond the window."
    add("--pad", type=float, help=hint)
    hint = (
        "Whether the field is linear between the cells' centres (the default) or constant on each."
    )
    add("--interpolation", choices=["linear", "constant"], help=hint)
    add("--nu", type=float, help="The smoothness of the Matérn field. For lgcp the default is 1.")
    hint = "Whether the likelihood follows the covariates' pixels, or only counts points in cells."
    add("--integration", choices=["pixels", "cells"], help=hint)
    hint = "Allow for clumps that are smaller than a cell, such as repeated locations."
    add("--nugget", action=argparse.BooleanOptionalAction, help=f"{hint} That is the default.")
    hint = "2, the default, adds a broad field. --no-nugget --scales 1 is the papers' model."
    add("--scales", type=int, choices=[1, 2], help=hint)


def _add_time_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that make a field change with time."""
    about = "Give --time and --period to let the intensity change from period to period."
    add = parser.add_argument_group("time", about).add_argument
    add("--time", metavar="COLUMN", help="The column with each point's or count's date or time.")
    add(
        "--period",
        nargs="+",
        help="How time is cut into periods. For dates, give a frequency such as year, month, week "
        "or 28D. For numbers, give a length. For either, you may list the periods' edges.",
    )
    hint = "How the field changes from one period to the next. The default is ar1."
    add("--dynamics", choices=["ar1", "random_walk", "independent"], help=hint)
    hint = "Add a second field that is the same in all periods."
    add("--lasting", **_SWITCH, help=hint)
    add("--unit", help="The unit of time in intensities. For dates the default is day.")
    hint = (
        "How the dates are written: day-first, month-first, year-first, excel, or a format such as "
        "%%Y%%m%%d."
    )
    add("--dates", help=hint)
    add("--zone", help="The time zone whose clock the periods follow, such as Europe/Madrid.")
    hint = "Whether periods without points were watched. By default an unlikely run is refused."
    add("--empty", choices=["watched", "unwatched"], help=hint)


def _add_survey_flags(parser: argparse.ArgumentParser) -> None:
    about = "These flags are for thinned_lgcp. level_set also takes transects."
    add = parser.add_argument_group("transect surveys", about).add_argument
    add("--transects", metavar="FILE", help="The lines along which the search was made.")
    add("--half-width", type=float, help="The greatest distance from a line that was searched.")
    add(
        "--sides",
        help="The sides of the lines that were searched: both (the default), left or right. It "
        "may also name a column of the lines that says so for each.",
    )
    hint = "The column of recorded distances. By default they are measured from the coordinates."
    add("--distance", metavar="COLUMN", help=hint)
    hint = "The edges of the classes, if distances were recorded in classes."
    add("--bins", type=float, nargs="+", metavar="EDGE", help=hint)
    hint = "How detection falls with distance. By default every point in a strip is seen."
    add("--detection", choices=list(DETECTIONS), help=hint)
    hint = "The terms on which the detection's scale depends, such as '~ beaufort + size'."
    add("--detection-formula", metavar="FORMULA", help=hint)
    add("--size", metavar="COLUMN", help="The column with the number of individuals in each group.")


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that most models take, and then those of only one or a few."""
    _add_general_flags(parser)
    _add_time_flags(parser)
    _add_survey_flags(parser)

    add = parser.add_argument_group("marks, types and classes").add_argument
    hint = "For marked_lgcp, the column to model. For influence, the column of the sources' sizes."
    add("--mark", metavar="COLUMN", help=hint)
    add("--mark-formula", help="For marked_lgcp, the terms of the mark's own regression.")
    add("--mark-field", **_SWITCH, help="For marked_lgcp, give the marks a field of their own.")
    add(
        "--family",
        help="For marked_lgcp, the mark's distribution: normal, lognormal, gamma or binary. For "
        "integrated, that of the survey's response: binary or poisson.",
    )
    hint = "For sigmoidal, multitype_lgcp and level_set, the column that holds each point's type."
    add("--types", metavar="COLUMN", help=hint)
    hint = "For multitype_lgcp, the number of fields that the types share, or all."
    add("--factors", type=lambda text: int(text) if text.isdigit() else text, help=hint)
    add(
        "--classes",
        nargs="+",
        metavar="CLASS",
        help="For level_set, the classes into which the window is divided. Each is a formula, "
        "which gets a field; the word constant; or a number, which is a fixed intensity. The "
        "default is one class with --formula and one constant class.",
    )
    hint = "For influence, the points that raise or lower the intensity around them."
    add("--sources", metavar="FILE", help=hint)

    about = "Give --pattern, and with --table a row for each pattern, for the formula to use."
    add = parser.add_argument_group("replicated patterns", about).add_argument
    add("--by", metavar="COLUMN", help="The column whose groups have their own range and sigma.")
    hint = "Give each pattern a random level of its own. That is the default."
    add("--random-level", action=argparse.BooleanOptionalAction, help=hint)

    about = "These flags are for integrated, which fits casual records and a survey together."
    add = parser.add_argument_group("presence-only records", about).add_argument
    add("--surveys", metavar="FILE", help="The sites that were surveyed.")
    add("--response", metavar="COLUMN", help="The column with each site's presence or count.")
    hint = "The area of each site, as a number or the name of a column."
    add("--site-area", metavar="AREA", type=number_or_name, help=hint)
    add("--bias", metavar="FORMULA", help="The terms that explain where records are collected.")
    add("--bias-field", **_SWITCH, help="Give the sampling bias a field of its own.")

    add = parser.add_argument_group("cases of a disease").add_argument
    hint = "For case_control, the column that tells cases from controls. The default is status."
    add("--status", metavar="COLUMN", help=hint)
    hint = "For case_control, the value in that column which marks a case. The default is case."
    add("--case", metavar="VALUE", help=hint)
    add(
        "--counts",
        metavar="COLUMN",
        help="For aggregated_lgcp, the column with each polygon's count. For several periods, "
        "list a column for each, as in t1,t2,t3.",
    )
    hint = (
        "Who is at risk: a --covariate, or a column of --regions or of aggregated_lgcp's polygons. "
        "List a column for each period if it changes, as in pop_2021,pop_2022."
    )
    add("--population", metavar="NAME", help=hint)
    add(
        "--table",
        metavar="FILE",
        help="For aggregated_lgcp, a table with further columns, such as the counts. It has a row "
        "for each polygon, or with --time a row for each polygon and period. With --pattern it has "
        "a row for each pattern.",
    )
    add(
        "--id",
        metavar="COLUMN",
        nargs="+",
        help="The column that names the polygons, and then that of --table if its name differs. "
        "The default is the one that both have. For other models it names the rows of --regions.",
    )

    add = parser.add_argument_group("regular patterns").add_argument
    hint = "For softcore and sequential_hardcore, the column that gives the order of arrival."
    add("--order", metavar="COLUMN", help=hint)
    add("--noise", **_SWITCH, help="For softcore, allow stray points that ignore the others.")
    hint = "For matern3, let a point delete a later neighbour only with some probability."
    add("--probabilistic", **_SWITCH, help=hint)


# The flags that a builder takes as they are, by its own names for them.
_PLAIN = (
    *("formula", "nu", "integration", "nugget", "scales", "distance", "size", "types", "mark"),
    *("mark_formula", "mark_field", "family", "response", "bias", "bias_field", "site_area"),
    *("counts", "population", "order", "noise", "probabilistic", "factors", "by", "random_level"),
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
    "pattern": "data",
    "detection_formula": "detection",
}
_OF_TIME = "dynamics", "lasting", "unit", "dates", "zone", "empty"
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


def _refuse_idle_flags(options: argparse.Namespace, takes: set[str]) -> None:
    uses = {"table": "data" if options.pattern else "counts"}
    uses |= {} if options.regions else {"id": "counts"}
    for flag, argument in ({name: name for name in _PLAIN} | _BUILT | uses).items():
        is_class_formula = flag == "formula" and "classes" in takes and not options.classes
        if getattr(options, flag) is not None and not (argument in takes or is_class_formula):
            spelt = flag.replace("_", "-")
            raise lz.InputError(f"--model {options.model} has no use for --{spelt} here.")


def _population(options: argparse.Namespace, files: _reading.Files) -> Any:
    """The builder's argument. A covariate that is the population is no term of the formula."""
    name, columns = options.population, options.population.split(",")
    if name in files.covariates:
        return files.covariates.pop(name)
    if options.model == "aggregated_lgcp":
        return columns if columns[1:] else name
    if files.regions is None:
        raise lz.InputError(
            f"--population must name a --covariate or a column of --regions, not {name}."
        )
    return files.regions, columns if columns[1:] else name


def build_model(options: argparse.Namespace) -> tuple[lz.models.Model, Any]:
    """The model that the flags describe, and any regions. A flag that has no use is an error."""
    builder = getattr(lz.models, options.model)
    takes = set(inspect.signature(builder).parameters)
    _refuse_idle_flags(options, takes)
    files = _reading.Files(options)
    covariates, given = files.covariates, given_flags(options, _PLAIN)
    data = _cases_and_controls(options, files.data) if "controls" in takes else [files.data]
    if options.population is not None:
        given["population"] = _population(options, files)
    if files.table is not None:
        if "data" not in takes:
            raise lz.InputError(f"--model {options.model} takes one pattern, and no replicates.")
        given["data"] = files.table
    if "covariates" in takes:
        from lgcpzoo.blocks.formulas.design import used_covariates

        of_bias = used_covariates(options.bias or "~ 1", covariates)
        terms = [name for name in covariates if name not in of_bias]
        terms += (
            [] if files.table is None else [str(key) for key in files.table if key != "pattern"]
        )
        given = {"formula": f"~ {' + '.join(terms) or 1}"} | given
        given["covariates"] = files.of_regions(given["formula"]) | covariates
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
    if options.detection or options.detection_formula:
        kind = getattr(lz.detection, DETECTIONS[_needed(options, "detection")])
        given["detection"] = kind(options.detection_formula or "~ 1")
    if "sources" in takes:
        given["sources"] = files.sources(_needed(options, "sources"))
    if "surveys" in takes:
        given["surveys"] = files.sites(_needed(options, "surveys"))
    if flag := _NEEDED.get(options.model, ""):
        _needed(options, flag)
    return builder(*data, **given), files.regions
