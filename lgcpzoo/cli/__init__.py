"""The `lgcpzoo` command."""

import argparse
import atexit
import contextlib
import functools
import gc
import io
import sys
import warnings
from collections.abc import Sequence

import lgcpzoo as lz
from lgcpzoo.cli import _fitting, _saved
from lgcpzoo.cli._common import BAD_INPUT, DATASETS, FAILED, INTERRUPTED, MODELS, pairs


def _list(kind: str, names: list[str], _: object) -> int:
    module = getattr(lz, kind)
    for name in names:
        print(f"{name:{max(map(len, names))}}  {getattr(module, name).__doc__.splitlines()[0]}")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lgcpzoo",
        description="Fit Bayesian spatial point-process models to your own files, and check and "
        "compare the fits. For a first try, run `lgcpzoo fit bei --out results`. Each command has "
        "its own --help.",
        epilog="The exit status is 0 on success, 1 on failure, 2 for bad input and 130 after "
        "Ctrl-C. It is 3 if a fit did not converge, and its results are then still written.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=lz.__version__)
    parser.set_defaults(limit=[], no_cache=True)
    commands = parser.add_subparsers(dest="command", required=True)
    _fitting.add_commands(commands)
    _saved.add_commands(commands)
    for name, names, purpose in (
        ("models", MODELS, "List the models that `fit --model` takes."),
        ("datasets", DATASETS, "List the data sets that ship with the package."),
    ):
        listing = commands.add_parser(name, help=purpose, description=purpose)
        listing.set_defaults(run=functools.partial(_list, name, names))
    return parser


def _run(options: argparse.Namespace) -> int:
    if not options.no_cache:
        with contextlib.suppress(OSError):  # a read-only home costs time, nothing else
            lz.enable_cache()
    try:
        limits = {kind: float(limit) for kind, limit in pairs("--limit", options.limit).items()}
    except ValueError:
        raise lz.InputError("--limit takes a kind and a number, as in cells=5e7.") from None
    with lz.set_limits(**limits):
        return int(options.run(options))


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"lgcpzoo: warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may be beyond the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    options = _parser().parse_args(arguments)
    if arguments is None:
        # The process is ours. Sweeping the libraries' many objects would take a tenth of its time.
        gc.set_threshold(200_000, 50, 50)
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return _run(options)
    except (lz.InputError, lz.FitError, OSError, MemoryError) as error:
        message = " ".join(str(error).split()) or "There is not enough memory."
        message = message.replace("with x= and y=", "with --x and --y")
        print(f"lgcpzoo: error: {message}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, lz.InputError) else FAILED
    except KeyboardInterrupt:
        print("lgcpzoo: interrupted", file=sys.stderr)
        return INTERRUPTED
