"""Writing a fit to a file, and reading it back."""

import contextlib
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np

from lgcpzoo.blocks.formulas.expressions import distrusting, learning_quantiles
from lgcpzoo.data.io.files import Source
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Draws, Report
from lgcpzoo.engines.runtime.threads import engine_settings
from lgcpzoo.engines.tracing.trace import trace_model
from lgcpzoo.errors import DataWarning, InputError, collecting, warn
from lgcpzoo.limits import trusting_data
from lgcpzoo.models.base.model import Model
from lgcpzoo.results.export import without_slashes
from lgcpzoo.results.idata import saved_groups
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.surfaces import Arguments, ModelFunction
from lgcpzoo.saving import rebuilding
from lgcpzoo.saving.migrations import MIGRATIONS
from lgcpzoo.saving.rebuilding import (
    CHECKED_DRAWS,
    MALFORMED,
    PASS_AGAIN,
    draws_identity,
    model_identity,
    require_same,
)
from lgcpzoo.saving.storage import decode, encode, read_archive, write_archive

# The entries of the section `report`.
_REPORTED = "diagnostics", "problems", "cautions", "sample_stats", "moments", "table", "notes"


def results_of(fit: Posterior) -> dict[str, Any]:
    """A fit's draws, report and settings, without its model."""
    fit.require_model()
    draws, report = fit.draws, fit.report
    results = {
        "title": fit.title,
        "method": fit.method,
        "options": fit.options,
        "seed": fit.seed,
        "warnings": fit.warnings,
        "shape": draws.shape,
        "variables": draws.variables | draws.unreported,
        "priors": draws.priors,
        "dims": draws.dims,
        "report": {name: getattr(report, name) for name in (*_REPORTED, "warm")},
    }
    if isinstance(draws, Record) and draws.log_likelihood:
        sites = {name: draws.parameters[:, part] for name, part in draws.problem.sites.items()}
        results["record"] = {
            "sites": sites,
            "fields": dict(zip(draws.problem.fields, draws.fields, strict=True)),
            **{name: getattr(draws, name) for name in Record.SUMMARIES},
            "kept": draws.kept,
            "means": draws.means,
        }
    return results


def save_fit(fit: Posterior, path: Source, overwrite: bool) -> None:
    """Write the file. Its sections are read apart, so that a fault in one spares the others."""
    results = results_of(fit)
    warm = results["report"].pop("warm")
    with collecting() as changes:
        sections = rebuilding.model_sections(fit.model, fit.args)
    tree = {
        "versions": encode(fit.versions),
        "results": encode(results),
        **sections,
        "draws_identity": encode(draws_identity(fit.model, fit.draws)),
        "warm": rebuilding.or_reason(warm),
    }
    groups = without_slashes(saved_groups(fit))
    write_archive(path, "fit", tree, groups, overwrite=overwrite)
    # The warnings come last, so that the file is there even if they are raised as errors.
    if reason := rebuilding.rebuild_failure(sections):
        message = f"{path} will open with only its summary and idata: {reason}. {PASS_AGAIN}"
        warn(message, DataWarning)
    elif names := rebuilding.function_covariates(fit.model):
        warn(
            f"{path} has the functions {', '.join(names)} only as values at the fit's nodes, so it "
            f"will not predict elsewhere without their values. {PASS_AGAIN}",
            DataWarning,
        )
    for message, category in dict.fromkeys(changes):
        warn(message, category)


# How the message of `limits.require_within` comes to its last remedy.
_LIFT = "; or lift the limit "


def _record(results: dict[str, Any], model: ModelFunction, args: Arguments) -> Record:
    """A record of the saved draws. The model must reproduce the results of a few of them."""
    saved, problem = results["record"], trace_model(model, args)
    record = Record(problem, *results["shape"])
    fields = list(saved["fields"].values())
    sizes = {name: part.stop - part.start for name, part in problem.sites.items()}
    if (
        sizes != {name: draws.shape[1] for name, draws in saved["sites"].items()}
        or [field.shape[1] for field in record.fields] != [field.shape[1] for field in fields]
        or set(problem.variables) != set(results["variables"])
        or set(record.totals) != set(saved["totals"])
    ):
        raise InputError("the model has other variables, or other cells, than were fitted")
    for name, part in problem.sites.items():
        record.parameters[:, part] = saved["sites"][name]
    record.kept, record.fields = saved["kept"], fields

    rows = record.kept[:CHECKED_DRAWS]
    record.add(rows, record.parameters[rows], [field[: len(rows)] for field in fields])
    recomputed = record.variables | record.unreported
    pairs = [(recomputed[name], old) for name, old in results["variables"].items()]
    pairs += [(record.log_likelihood[name], old) for name, old in saved["log_likelihood"].items()]
    for new, old in pairs:
        # Fields were kept in float32, which may tip a cell of one draw into another class.
        slack = 1e-5 * np.max(np.abs(old[rows]), where=np.isfinite(old[rows]), initial=0)
        if new.shape != old.shape or not any(
            np.allclose(new[row], old[row], rtol=1e-4, atol=slack, equal_nan=True) for row in rows
        ):
            raise InputError("the model, or its data, gives other results than were saved")
    for name, draws in recomputed.items():
        draws[...] = results["variables"][name]
    for name in Record.SUMMARIES:
        setattr(record, name, saved[name])
    record.means = saved.get("means", {})  # format 1 has none
    return record


def restore(results: dict[str, Any], model: ModelFunction | None, args: Arguments) -> Posterior:
    """The inverse of `results_of`. Without a model there are no fields."""
    draws = Draws(results["shape"], results["variables"], results["priors"], results["dims"])
    if model is not None and "record" in results:
        with engine_settings():
            draws = _record(results, model, args)
    method, options, seed = (results[name] for name in ("method", "options", "seed"))
    report = Report(**results["report"])
    warnings, title = results["warnings"], results["title"]
    return Posterior(model, args, method, options, seed, draws, report, warnings, title)


def _checked(
    tree: dict[str, Any], results: dict[str, Any], model: ModelFunction, args: Arguments
) -> Posterior:
    """The fit, restored on a model whose fingerprints must match the saved ones."""
    require_same(decode(tree["model_identity"]), model_identity(model))
    fit = restore(results, model, args)
    require_same(decode(tree["draws_identity"]), draws_identity(model, fit.draws))
    return fit


def _with_given_model(
    tree: dict[str, Any], results: dict[str, Any], model: ModelFunction, args: Arguments
) -> Posterior:
    if isinstance(model, Model) or args or tree["builder"]:
        try:
            return _checked(tree, results, model, args)
        except InputError as difference:
            try:
                model, args = rebuilding.with_saved_defaults(tree, model, args)
            except MALFORMED:
                raise difference from None
        return _checked(tree, results, model, args)
    with distrusting():  # the function may take a formula from among the saved arguments
        return _checked(tree, results, model, rebuilding.saved_arguments(tree)["args"])


def _reason_and_remedy(error: Exception) -> tuple[str, str]:
    cause, limited, how = str(error).partition(_LIFT)
    if limited:
        return cause.rpartition(". ")[0], f"Lift the limit {how}"
    return cause.rstrip("."), PASS_AGAIN


def read_fit(path: Source, model: ModelFunction | None, args: Arguments) -> Posterior:
    """The fit in a file, on the model that is given or that the file describes; see `lz.load`."""
    tree = read_archive(path, "fit", MIGRATIONS)
    # The fit has given its warnings already.
    with collecting(), trusting_data(), learning_quantiles(tree.get("learns_quantiles", True)):
        try:
            results, versions = decode(tree["results"]), decode(tree["versions"])
            # The warm start only serves refits, and its form may change with any release.
            with contextlib.suppress(*MALFORMED):
                if versions["lgcpzoo"] == version("lgcpzoo"):
                    results["report"]["warm"] = decode(tree["warm"]["value"])
            fit = restore(results, None, ())
        except MALFORMED as error:
            fault = f"{path} is damaged: its results cannot be read ({error!r})."
            raise InputError(fault) from None
        if model is not None:
            try:
                fit = _with_given_model(tree, results, model, args)
            except InputError as error:
                reason = str(error).rstrip(".")
                raise InputError(f"{path} cannot be loaded with this model: {reason}.") from None
        else:
            try:
                with distrusting():
                    fit = _checked(tree, results, rebuilding.rebuild(tree), ())
            except MALFORMED as error:
                fit.lacks_model = _reason_and_remedy(error)
    return replace(fit, versions=versions)
