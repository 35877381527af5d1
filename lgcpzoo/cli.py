"""The `lgcpzoo` command."""

import argparse
import contextlib
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import lgcpzoo as lz
from lgcpzoo.fitting import ENGINES

_DATASETS = [name for name in lz.datasets.__all__ if name.islower() and name != "sweat_glands"]
_OUTPUTS = ("summary.csv", "intensity.png", "intensity.nc")
_BAD_INPUT, _NOT_CONVERGED = 2, 3


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="lgcpzoo", description=lz.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=lz.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser(
        "fit",
        help="fit a model and print its summary",
        epilog="Exit status: 0 on success, 1 if the fit failed, 2 for bad input, 3 if the fit "
        "did not converge (its results are still written).",
        allow_abbrev=False,
    )
    fit.add_argument("data", help=f"a file of points, or one of {', '.join(_DATASETS)}")
    fit.add_argument("--window", metavar="FILE", help="the study area of a file of points")
    fit.add_argument(
        "--covariate",
        metavar="NAME=FILE",
        action="append",
        default=[],
        help="a raster; may be repeated",
    )
    fit.add_argument("--formula", help="such as '~ elev + grad' (default: all covariates)")
    fit.add_argument("--model", choices=["lgcp", "poisson"], default="lgcp")
    fit.add_argument("--method", choices=["auto", *ENGINES], default="auto")
    fit.add_argument(
        "--cell", type=float, help="the side of the field's cells, in the data's units"
    )
    fit.add_argument("--pad", type=float, help="the margin around the window")
    fit.add_argument("--draws", type=int, help="the number of draws (for each chain)")
    fit.add_argument("--seed", type=int, default=0)
    fit.add_argument("--out", type=Path, metavar="DIR", help=f"write {', '.join(_OUTPUTS)} here")
    fit.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
    fit.add_argument("--no-cache", action="store_true", help="keep no compiled code on disk")
    return parser


def _data(options: argparse.Namespace) -> lz.datasets.Dataset:
    if options.window is not None:
        pattern = lz.read_points(options.data, lz.read_window(options.window))
        data = lz.datasets.Dataset(options.data, pattern, {}, "", "")
    elif options.data in _DATASETS:
        data = getattr(lz.datasets, options.data)()
    else:
        raise lz.InputError(
            f"{options.data} is none of {', '.join(_DATASETS)}, and a file of points needs "
            "--window."
        )
    for entry in options.covariate:
        name, _, path = entry.partition("=")
        if not name.isidentifier() or not path or name in data.covariates:
            raise lz.InputError(
                f"--covariate takes a new name and a file, as in elev=elev.tif, not {entry}."
            )
        data.covariates[name] = lz.read_raster(path)
    return data


def _model(options: argparse.Namespace) -> lz.models.Model:
    data = _data(options)
    formula = options.formula or f"~ {' + '.join(data.covariates) or 1}"
    if options.model == "poisson":
        if options.cell is not None or options.pad is not None:
            raise lz.InputError("--cell and --pad describe a field, which --model poisson lacks.")
        return lz.models.poisson(data.pattern, formula, data.covariates)
    domain = lz.Grid(data.pattern.window, options.cell, options.pad)
    return lz.models.lgcp(data.pattern, formula, data.covariates, domain=domain)


def _prepare_folder(folder: Path, overwrite: bool) -> None:
    """Find out before the fit, and not after it, whether its results can be written."""
    earlier = [str(folder / name) for name in _OUTPUTS if (folder / name).exists()]
    if earlier and not overwrite:
        raise lz.InputError(f"{earlier[0]} exists. Choose another --out, or pass --overwrite.")
    folder.mkdir(parents=True, exist_ok=True)


def _fit(options: argparse.Namespace) -> int:
    model = _model(options)
    if options.out:
        _prepare_folder(options.out, options.overwrite)
    if not options.no_cache:
        with contextlib.suppress(OSError):  # a read-only home costs time, nothing else
            lz.enable_cache()
    extra = {} if options.draws is None else {"draws": options.draws}
    with warnings.catch_warnings():
        # The printed fit lists these itself.
        warnings.simplefilter("ignore", lz.LgcpzooWarning)
        fit = lz.fit(model, method=options.method, seed=options.seed, **extra)
    print(fit)
    if options.out:
        import matplotlib

        matplotlib.use("Agg")
        table, picture, maps = (options.out / name for name in _OUTPUTS)
        lz.write_table(fit.summary().rename_axis("parameter"), table, overwrite=True)
        lz.write_map(fit.intensity(), maps, overwrite=True)
        fit.plot().savefig(picture, dpi=130, bbox_inches="tight")
        print(f"\nWrote {table}, {picture} and {maps}")
    return 0 if fit.converged else _NOT_CONVERGED


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"lgcpzoo: warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return _fit(options)
    except (lz.InputError, lz.FitError, OSError) as error:
        print(f"lgcpzoo: error: {error}", file=sys.stderr)
        return _BAD_INPUT if isinstance(error, lz.InputError) else 1
