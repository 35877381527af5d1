"""`lgcpzoo fit`."""

from __future__ import annotations

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

import lgcpzoo as lz
from lgcpzoo.cli import _common as common
from lgcpzoo.cli import _reading, _results
from lgcpzoo.cli._modelling import add_flags, build_model
from lgcpzoo.errors import collecting, warn

_REPORT = "report.html"
_OUTPUTS = "fit.nc", *_results.NAMES, _REPORT
_CHECKPOINT, _PARTIAL = "checkpoint.nc", "interrupted.nc"
_COUNTS = {
    "draws": "Keep N draws from the posterior, or N in each chain of a sampler. By default a "
    "sampler goes on until it has converged, for up to ten times its first length.",
    "chains": "Run N chains of a sampler. The default is 4.",
    "warmup": "Tune each chain of a sampler for N steps before any draw is kept.",
    "thin": "Make N steps for each draw that is kept. This is for pcnl, ram and augmented.",
    "simulations": "Simulate N data sets. This is for abc.",
}


def add_commands(commands: Any) -> None:
    """Add the command and its flags."""
    outputs = "the fit, its summary, its maps, a report and a checkpoint"
    parser = common.add_command(commands, "fit", _fit, outputs)
    parser.add_argument(
        "--no-report", action="store_true", help=f"Leave {_REPORT} out of what --out writes."
    )
    _reading.add_flags(parser)
    add_flags(parser)
    _results.add_flags(parser)
    engine = parser.add_argument_group("engine")
    engine.add_argument(
        "--method",
        choices=["auto", *common.METHODS],
        default="auto",
        help="Choose how the model is fitted. The default, auto, takes the fast Laplace "
        "approximation where that suits the model, and otherwise the model's usual sampler.",
    )
    for name, text in _COUNTS.items():
        engine.add_argument(f"--{name}", type=int, metavar="N", help=text)
    engine.add_argument(
        "--target-accept",
        type=float,
        metavar="P",
        help="Tune mcmc or nuts to accept this share of its proposals. A value such as 0.99 "
        "takes smaller steps, which helps if the fit warns of divergences.",
    )


def _warn_of_losses(model: lz.models.Model, path: Path) -> None:
    """Say before the work, and not after it, what the saved fit will lack."""
    from lgcpzoo.saving.rebuilding import model_sections, rebuild_failure

    if reason := rebuild_failure(model_sections(model, ())):
        warn(
            f"`lgcpzoo check` and `compare` will not take {path}: {reason}. The summary and the "
            "maps will be whole. To use those commands too, give such a term as a --covariate.",
            lz.DataWarning,
        )


def _save(fit: lz.Fit, folder: Path) -> None:
    interrupted = fit.diagnostics.get("interrupted")
    with collecting():  # `_warn_of_losses` has given them
        fit.save(folder / (_PARTIAL if interrupted else _OUTPUTS[0]), overwrite=True)
    if not interrupted:
        # What an earlier run left must not pass for this one's.
        for name in (*_OUTPUTS[1:], _CHECKPOINT, _PARTIAL):
            (folder / name).unlink(missing_ok=True)
        for later in folder.glob("checkpoint.[0-9].nc"):  # those of refits on a better domain
            later.unlink()


def _write_report(fit: lz.Fit, folder: Path, ahead: int) -> bool:
    """Write the report, and say whether that worked. The other files are safe by now."""
    import matplotlib

    matplotlib.use("Agg")  # the command needs no screen
    try:
        fit.report(folder / _REPORT, ahead=ahead, overwrite=True)
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        print(
            f"lgcpzoo: error: {_REPORT} could not be written ({cause}). The other results are "
            "whole. Pass --no-report to leave it out.",
            file=sys.stderr,
        )
        return False
    return True


def _fit(options: argparse.Namespace) -> int:
    """Fit a model and print its summary."""
    (model, regions), folder = build_model(options), options.out
    _results.check_flags(options, model, regions)
    common.prepare_folder(options, _OUTPUTS)
    if folder:
        _warn_of_losses(model, folder / _OUTPUTS[0])
    given = common.given_flags(options, ["method", "seed", *_COUNTS, "target_accept"])
    checkpoint = folder and folder / _CHECKPOINT
    with warnings.catch_warnings():
        # The printed fit lists the others itself.
        warnings.simplefilter("ignore", lz.LgcpzooWarning)
        warnings.simplefilter("default", lz.DataWarning)
        fit = lz.fit(model, checkpoint=checkpoint, **given)
    if folder:
        _save(fit, folder)  # first, since printing can fail
    print(fit)
    if fit.diagnostics.get("interrupted"):
        if folder:
            print(f"\nWrote {folder / _PARTIAL}. The same command resumes the run.")
        return common.INTERRUPTED
    if folder:
        _results.write(fit, options, regions)
        is_whole = options.no_report or _write_report(fit, folder, options.ahead or 0)
        written = ", ".join(name for name in _OUTPUTS if (folder / name).exists())
        print(f"\nWrote {written} in {folder}")
        if not is_whole:
            return common.FAILED
    return 0 if fit.converged else common.NOT_CONVERGED
