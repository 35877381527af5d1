"""A fit as named parts of data, for a file or for another process."""

from typing import Any

from lgcpzoo.data.io.files import Source
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.errors import DataWarning, collecting, warn
from lgcpzoo.results.export import arviz_groups, without_slashes
from lgcpzoo.results.state import Posterior
from lgcpzoo.saving import rebuilding
from lgcpzoo.saving.identity import draws_identity
from lgcpzoo.saving.rebuilding import PASS_AGAIN
from lgcpzoo.saving.storage import encode, write_archive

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
    groups = without_slashes(arviz_groups(fit.draws, fit.report, fit.method))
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
