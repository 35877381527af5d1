"""`lgcpzoo check` and `lgcpzoo compare`, on saved fits."""

from __future__ import annotations

import argparse
from typing import Any

import lgcpzoo as lz
from lgcpzoo.cli._common import NOT_CONVERGED, add_command, prepare_folder, write_picture
from lgcpzoo.errors import collecting

_QUESTIONS = {
    "fresh": "Does the model make such patterns?",
    "fitted": "Are the points Poisson given the fitted fields?",
}


def add_commands(commands: Any) -> None:
    """Add the commands and their flags."""
    outputs = "envelopes.png (for points) or residuals.csv (for values in rows)"
    add = add_command(commands, "check", _check, outputs).add_argument
    add("file", help="This is the saved fit to check, such as DIR/fit.nc.")
    add(
        "--simulations",
        type=int,
        default=199,
        metavar="N",
        help="Compare the data with this many simulated data sets. The default is 199.",
    )
    add("--site", help="Check this type of point or this plot, if the fit has several.")

    add = add_command(commands, "compare", _compare, "the table comparison.csv").add_argument
    add("files", nargs="+", metavar="file", help="Name two or more saved fits of the same data.")
    add(
        "--method",
        choices=["thinning", "blocks", "forecast", "loo", "patterns", "aic", "summaries"],
        help="Choose which data are held out. The default, thinning, holds out random points or "
        "rows; blocks holds out whole parts of the window; forecast holds out the last periods; "
        "loo leaves out each small group; and patterns, the default for replicates, each pattern. "
        "aic is for fits by mle, and "
        "summaries scores simulations. Regular models get a default that serves them.",
    )
    add("--sites", nargs="+", metavar="NAME", help="Score only these data, such as points.")
    add(
        "--buffer",
        type=float,
        default=0,
        metavar="LENGTH",
        help="With --method loo, also leave out the groups within this distance of each.",
    )
    add(
        "--folds",
        type=int,
        default=5,
        metavar="N",
        help="Hold out this many parts of the data in turn, and refit each model for each part. "
        "The default is 5.",
    )
    add(
        "--draws",
        type=int,
        metavar="N",
        help="Take this many draws in each refit. The default is as many as the saved fit has.",
    )


def _load(path: str) -> lz.Fit:
    """A saved fit with its model, which no command can do without or be given."""
    from lgcpzoo.results.results import posterior_of
    from lgcpzoo.saving.rebuilding import PASS_AGAIN

    with collecting():
        fit = lz.load(path)
    if fit.model is None:
        refit = "Fit it again with a formula and priors that a file can hold."
        reason, remedy = posterior_of(fit).lacks_model
        remedy = refit if remedy == PASS_AGAIN else remedy
        raise lz.InputError(f"{path} opens without its model: {reason}. {remedy}")
    return fit


def _draw(envelopes: dict[str, lz.checks.Envelope]) -> Any:
    from lgcpzoo.display.style import chart_panels, name_axes

    figure, axes = chart_panels(len(envelopes), 1, 2.8)
    for ax, (field, envelope) in zip(axes, envelopes.items(), strict=True):
        name_axes(ax, title=f"{_QUESTIONS[field]} p = {envelope.p_value:.3g}")
        envelope.plot(ax)
    return figure


def _check_rows(fit: lz.Fit, options: argparse.Namespace) -> None:
    table = lz.checks.row_residuals(fit, simulations=options.simulations, seed=options.seed)
    outside = (table["quantile"] - 0.5).abs() > 0.475
    print(
        f"Does the model make such values? {outside.sum()} of {len(table)} rows lie outside their "
        f"95% predictive intervals, where up to {0.05 * len(table):.0f} are expected to."
    )
    if options.out:
        lz.write_table(table.rename_axis("row"), options.out / "residuals.csv", overwrite=True)


def _check(options: argparse.Namespace) -> int:
    """Print a saved fit, and test its data against data that are simulated from it."""
    from lgcpzoo.results.results import posterior_of

    fit = _load(options.file)
    prepare_folder(options, ["envelopes.png", "residuals.csv"])
    print(f"{fit}\n")
    status = 0 if fit.converged else NOT_CONVERGED
    if hasattr(fit, "simulate_rows"):
        _check_rows(fit, options)
        if not hasattr(fit, "abundance"):  # there are no points besides
            return status
    has_fields = hasattr(fit, "field") and posterior_of(fit).record.ranges
    envelopes = {}
    for field in _QUESTIONS if has_fields else ["fresh"]:
        envelopes[field] = lz.checks.posterior_predictive(
            fit, field=field, simulations=options.simulations, seed=options.seed, site=options.site
        )
        print(f"{_QUESTIONS[field]} Global envelope test of L: p = {envelopes[field].p_value:.3g}")
    if options.out:
        write_picture(lambda: _draw(envelopes), options.out / "envelopes.png")
    return status


def _compare(options: argparse.Namespace) -> int:
    """Rank saved fits by how well they predict data that were held out."""
    fits = {name: _load(name) for name in options.files}
    prepare_folder(options, ["comparison.csv"])
    names = "seed", "method", "sites", "folds", "draws", "buffer"
    table = lz.compare(fits, **{name: getattr(options, name) for name in names})
    digits = 4 if "crps" in table else 2
    print(table.to_string(float_format=lambda value: f"{value:.{digits}f}"))
    if options.out:
        lz.write_table(table.rename_axis("fit"), options.out / "comparison.csv", overwrite=True)
    return 0
