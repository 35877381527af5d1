"""The tables and the maps that `lgcpzoo fit` writes."""

from __future__ import annotations

import argparse
import importlib.util
from functools import partial
from typing import Any

import lgcpzoo as lz
from lgcpzoo.cli._common import given_flags, number_or_name, pairs, write_picture
from lgcpzoo.errors import positive, whole

_TABLES = "summary", "series", "regions", "abundance", "detections", "patterns", "associations"
_MAPS = "intensity", "relative_risk", "excursion", "forecast"
NAMES = (
    *(f"{name}.csv" for name in _TABLES),
    *(f"{name}.{kind}" for name in _MAPS for kind in ("nc", "png", "tif")),
    *("regions.png", "associations.png"),
)


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that ask for further results."""
    add = parser.add_argument_group("further results", "These need --out.").add_argument
    add("--ahead", type=int, metavar="N", help="Forecast so many periods.")
    hint = (
        "Map the ground that exceeds this relative risk or intensity everywhere at once, with a "
        "probability of 0.95. For a model of risk the default is 1."
    )
    add("--excursion", type=float, metavar="THRESHOLD", help=hint)
    hint = "Add the abundance where a covariate has this value. Repeat this to change several."
    add("--scenario", metavar="NAME=VALUE", action="append", help=hint)
    hint = "The distances in associations.csv. The default suits the fields' ranges."
    add("--r", type=float, nargs="+", metavar="DISTANCE", help=hint)


def check_flags(options: argparse.Namespace, model: lz.models.Model, regions: Any) -> None:
    """Refuse before the fit what could not be written after it."""
    from lgcpzoo.domains.observations.observation import layout_of
    from lgcpzoo.models.base.model import family_of
    from lgcpzoo.results.by_region import shapes_in

    obs, family = model.observation, family_of(model)
    is_one = obs is not None and family.study is None and family.type_mark is None
    serves = {
        "ahead": is_one and layout_of(obs).periods,
        "excursion": is_one,
        "regions": is_one,
        "scenario": is_one and options.transects and not layout_of(obs).periods,
        "r": family.type_mark and options.model != "level_set",
    }
    for flag in given_flags(options, serves):
        if not serves[flag]:
            raise lz.InputError(f"--model {options.model} has no use for --{flag} here.")
        if options.out is None and flag != "regions":
            raise lz.InputError(f"--{flag} needs --out, the folder to write its results in.")
    whole("--ahead", options.ahead or 0, least=0)
    for flag, value in [("--excursion", options.excursion), *(("--r", r) for r in options.r or ())]:
        positive(flag, 1 if value is None else value)
    if regions is not None:
        shapes_in(regions, obs.window)
    if unknown := [name for name in _scenario(options) if name not in obs.covariates]:
        raise lz.InputError(f"--scenario names {unknown[0]}, which the model does not use.")


def _scenario(options: argparse.Namespace) -> dict[str, float | str]:
    given = pairs("--scenario", options.scenario or [])
    return {name: number_or_name(text) for name, text in given.items()}


def _survey_tables(fit: Any, options: argparse.Namespace, regions: Any) -> dict[str, Any]:
    """The abundance in the window and in any strata, and the detection functions by AIC."""
    import pandas as pd

    from lgcpzoo.results.by_region import shapes_in

    window = fit.model.observation.window
    strata = {"all": window} | ({} if regions is None else dict(shapes_in(regions, window)))
    cases = {"as observed": None} | ({"scenario": _scenario(options)} if options.scenario else {})
    counted = {name: fit.abundance(regions=strata, covariates=own) for name, own in cases.items()}
    tables = {"abundance": pd.concat(counted, names=["case", "region"])}
    if options.detection:
        kinds = lz.detection.HalfNormal, lz.detection.HazardRate
        formulas = dict.fromkeys(["~ 1", options.detection_formula or "~ 1"])
        functions = [kind(formula) for formula in formulas for kind in kinds]
        tables["detections"] = lz.checks.compare_detections(fit, functions)
    return tables


def _tables(fit: Any, options: argparse.Namespace, regions: Any) -> dict[str, Any]:
    from lgcpzoo.models.common.pairs import typical_distance
    from lgcpzoo.results.results import posterior_of

    tables, posterior = {"summary": fit.summary().rename_axis("parameter")}, posterior_of(fit)
    is_timed = posterior.periods() is not None
    if hasattr(fit, "series"):
        tables["series"] = fit.series(ahead=options.ahead or 0)
    if hasattr(fit, "associations"):
        tables["associations"] = fit.associations(options.r or [typical_distance(posterior)])
    if hasattr(fit, "by_pattern"):
        tables["patterns"] = fit.by_pattern()
    elif options.model == "thinned_lgcp" and not is_timed:
        return tables | _survey_tables(fit, options, regions)
    if regions is not None:
        tabulate = getattr(fit, "relative_risk", None) or fit.counts
        tables["regions"] = tabulate(regions, by_period=is_timed)
    return tables


def _maps(fit: Any, options: argparse.Namespace) -> dict[str, Any]:
    """Replicates have none, since their windows may differ."""
    if hasattr(fit, "by_pattern"):
        return {}
    maps = {"intensity": fit.intensity()} if hasattr(fit, "intensity") else {}
    threshold = options.excursion
    if hasattr(fit, "relative_risk"):
        maps["relative_risk"] = fit.relative_risk(exceed=1)
        has_draws = fit.method != "mle" and options.draws is None
        threshold = threshold or (1 if has_draws else None)
    if threshold is not None:
        maps["excursion"] = fit.excursion(threshold)
    if options.ahead:
        maps["forecast"] = fit.forecast(options.ahead)
    return maps


def write(fit: Any, options: argparse.Namespace, regions: Any) -> None:
    """Write all of `NAMES` that a fit has."""
    folder, tables = options.out, _tables(fit, options, regions)
    for name, table in tables.items():
        lz.write_table(table, folder / f"{name}.csv")
    pictures: dict[str, Any] = {}
    if hasattr(fit, "plot"):
        pictures["relative_risk" if hasattr(fit, "relative_risk") else "intensity"] = fit.plot
    for name, mapped in _maps(fit, options).items():
        lz.write_map(mapped, folder / f"{name}.nc", crs=options.out_crs)
        if importlib.util.find_spec("rasterio") and min(mapped.sizes[axis] for axis in "xy") > 1:
            lz.write_map(mapped, folder / f"{name}.tif", crs=options.out_crs)
        if name in ("excursion", "forecast"):
            pictures[name] = partial(lz.plot_map, mapped, fit.model.observation.window)
    if "regions" in tables:
        pictures["regions"] = partial(lz.plot_map, tables["regions"], regions)
    if "associations" in tables:
        first = tables["associations"].index.get_level_values("r")[0]
        pictures["associations"] = partial(fit.plot_associations, first)
    for name, draw in pictures.items():
        write_picture(draw, folder / f"{name}.png")
