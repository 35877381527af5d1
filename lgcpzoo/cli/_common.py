"""What the commands share."""

import argparse
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import lgcpzoo as lz

FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130
# These are spelt out so that --help imports nothing heavy. A test holds them to the package.
DATASETS = ["bei", "cells", "clmfires", "gorillas", "humberside", "lansing", "longleaf"]
DATASETS += ["pyramidal", "spruces"]
MODELS = [
    "aggregated_lgcp",
    "case_control",
    "disturbed_ssi",
    "influence",
    "integrated",
    "level_set",
    "lgcp",
    "marked_lgcp",
    "matern3",
    "multitype_lgcp",
    "poisson",
    "sequential_hardcore",
    "sigmoidal",
    "softcore",
    "thinned_lgcp",
]
METHODS = ["laplace", "mcmc", "nuts", "pcnl", "ram", "svi", "mle", "augmented", "abc"]


def add_command(
    commands: Any, name: str, run: Callable[[argparse.Namespace], int], outputs: str
) -> argparse.ArgumentParser:
    """A command that computes, and may write `outputs` to a folder."""
    parser = commands.add_parser(
        name, help=run.__doc__, description=run.__doc__, allow_abbrev=False
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add(
        "--seed",
        type=int,
        default=0,
        help="Set the seed of the random numbers, so that a run can be repeated. The default is 0.",
    )
    add("--out", type=Path, metavar="DIR", help=f"Write {outputs} to this folder.")
    add("--overwrite", action="store_true", help="Replace any earlier results in that folder.")
    add(
        "--limit",
        metavar="KIND=N",
        action="append",
        default=[],
        help="Change one of the limits on size that guard against running out of memory, as in "
        "cells=5e7. Repeat the flag to change several.",
    )
    add(
        "--no-cache",
        action="store_true",
        default=False,
        help="Do not keep compiled code on disk. By default it is kept, so that later runs start "
        "sooner.",
    )
    return parser


def given_flags(options: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The values of those of the named flags that the user gave."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def number_or_name(text: str) -> float | str:
    """A flag's value, as a number if it is one."""
    try:
        return float(text)
    except ValueError:
        return text


def pairs(flag: str, entries: list[str]) -> dict[str, str]:
    """A repeated flag's NAME=VALUE entries."""
    values: dict[str, str] = {}
    for entry in entries:
        name, _, value = entry.partition("=")
        if not name.isidentifier() or not value:
            raise lz.InputError(f"{flag} takes NAME=VALUE with a plain word as NAME, not {entry}.")
        if name in values:
            raise lz.InputError(f"{flag} names {name} twice.")
        values[name] = value
    return values


def prepare_folder(options: argparse.Namespace, names: Iterable[str]) -> None:
    """Find out before the work, and not after it, whether its results can be written."""
    if options.out is None:
        return
    earlier = [options.out / name for name in names if (options.out / name).exists()]
    if earlier and not options.overwrite:
        raise lz.InputError(f"{earlier[0]} exists. Choose another --out, or pass --overwrite.")
    options.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=options.out):
        pass


def write_picture(draw: Callable[[], Any], path: Path) -> None:
    """Save the figure that a function draws at print resolution, with no need of a screen."""
    import matplotlib
    import matplotlib.pyplot as plt

    from lgcpzoo.data.io.writing import replacing
    from lgcpzoo.display.artists import PRINT_DPI

    matplotlib.use("Agg")
    figure = draw()
    with replacing(path, overwrite=True) as scratch:
        figure.savefig(scratch, dpi=PRINT_DPI, bbox_inches="tight")
    plt.close(figure)
