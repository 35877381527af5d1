"""The flags that choose a model and set it up, with their help."""

import argparse
from typing import Any

from lgcpzoo.cli._common import MODELS

DETECTIONS = {"half-normal": "HalfNormal", "hazard-rate": "HazardRate", "spline": "Spline"}
# A switch that was not given stays None, so that a model which has no use for it can tell.
_SWITCH: dict[str, Any] = {"action": "store_const", "const": True}


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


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
    add("--nugget", **_SWITCH, help=hint)


def _add_time_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that make a field change with time."""
    about = "Give --time and --period to let the intensity change from period to period."
    add = parser.add_argument_group("time", about).add_argument
    add("--time", metavar="COLUMN", help="The column that holds each point's date or time.")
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
        "How the dates are written: day-first, month-first, excel, or a format such as %%Y%%m%%d."
    )
    add("--dates", help=hint)
    add("--zone", help="The time zone whose clock the periods follow, such as Europe/Madrid.")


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

    about = "These flags are for integrated, which fits casual records and a survey together."
    add = parser.add_argument_group("presence-only records", about).add_argument
    add("--surveys", metavar="FILE", help="The sites that were surveyed.")
    add("--response", metavar="COLUMN", help="The column with each site's presence or count.")
    hint = "The area of each site, as a number or the name of a column."
    add("--site-area", metavar="AREA", type=_number_or_name, help=hint)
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
    hint = "For aggregated_lgcp, the column or the --covariate that holds the population."
    add("--population", metavar="NAME", help=hint)

    add = parser.add_argument_group("regular patterns").add_argument
    hint = "For softcore and sequential_hardcore, the column that gives the order of arrival."
    add("--order", metavar="COLUMN", help=hint)
    add("--noise", **_SWITCH, help="For softcore, allow stray points that ignore the others.")
    hint = "For matern3, let a point delete a later neighbour only with some probability."
    add("--probabilistic", **_SWITCH, help=hint)
