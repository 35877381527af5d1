"""A fit as named parts of data, for a file or for another process."""

import dataclasses
from typing import Any

from lgcpzoo.inference.recording import Record
from lgcpzoo.io.files import Source
from lgcpzoo.posterior.export import arviz_groups
from lgcpzoo.posterior.state import FitState
from lgcpzoo.sites.stored import register_sites
from lgcpzoo.storage import UnstorableError, encode, write_archive

register_sites()


def results_of(fit: FitState) -> dict[str, Any]:
    """All that the engine left, and nothing of the model."""
    fit._require_model()
    draws, report = fit._draws, fit._report
    results = {
        "title": fit._title,
        "method": fit.method,
        "options": fit._options,
        "seed": fit.seed,
        "warnings": fit.warnings,
        "shape": draws.shape,
        "variables": draws.variables | draws.unreported,
        "priors": draws.priors,
        "dims": draws.dims,
        "report": {f.name: getattr(report, f.name) for f in dataclasses.fields(report)},
    }
    if isinstance(draws, Record) and draws.blocks:
        sites = {name: draws.parameters[:, part] for name, part in draws.problem.sites.items()}
        results["record"] = {
            "sites": sites,
            "fields": dict(zip(draws.problem.fields, draws.fields, strict=True)),
            **{name: getattr(draws, name) for name in Record.SUMMARIES},
            "kept": draws.kept,
        }
    return results


def _or_reason(value: Any) -> dict[str, Any]:
    try:
        return {"value": encode(value)}
    except UnstorableError as error:
        return {"lacks": str(error)}


def _arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    """Those that a file can hold, and what stands in the way of the others."""
    lacks = {name: _or_reason(value).get("lacks") for name, value in arguments.items()}
    held = {name: value for name, value in arguments.items() if not lacks[name]}
    return {"value": encode(held), "lacks": [own for own in lacks.values() if own]}


def save_fit(fit: FitState, path: Source, overwrite: bool) -> None:
    """Write format 1. Its sections are read apart, so that a fault in one spares the others."""
    results, recipe = results_of(fit), fit._extras.recipe
    warm = results["report"].pop("warm")
    tree = {
        "versions": encode(fit.versions),
        "results": encode(results),
        "builder": recipe and recipe.builder,
        "arguments": _arguments(recipe.arguments if recipe else {"args": fit._args}),
        "warm": _or_reason(warm),
    }
    groups = {
        name: group.rename({n: str(n).replace("/", ".") for n in (*group.variables, *group.dims)})
        for name, group in arviz_groups(fit._draws, fit._report, fit.method).items()
    }
    write_archive(path, "fit", tree, groups, overwrite=overwrite)
