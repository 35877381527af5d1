"""A fit from its saved parts."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from lgcpzoo.errors import InputError, collecting
from lgcpzoo.inference.draws import Draws
from lgcpzoo.inference.reading import read_model
from lgcpzoo.inference.recording import Record, Report
from lgcpzoo.inference.threads import engine_settings
from lgcpzoo.io.files import Source
from lgcpzoo.posterior.export import to_arviz
from lgcpzoo.posterior.result import Fit
from lgcpzoo.sites.model import Model, Recipe
from lgcpzoo.sites.safe_formulas import distrusting
from lgcpzoo.storage import decode, read_archive, read_groups

_CHECKED_DRAWS = 5
# What data of the wrong form make our own constructors raise.
_MALFORMED = ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError


def _record(results: dict[str, Any], model: Any, args: tuple[Any, ...]) -> Record:
    """The saved draws on a model, if that gives the saved results for some of them."""
    saved, problem = results["record"], read_model(model, args)
    record = Record(problem, *results["shape"])
    sizes = {name: part.stop - part.start for name, part in problem.sites.items()}
    if (
        sizes != {name: own.shape[1] for name, own in saved["sites"].items()}
        or [own.shape[1] for own in record.fields] != [f.shape[1] for f in saved["fields"].values()]
        or set(problem.variables) != set(results["variables"])
        or set(record.totals) != set(saved["totals"])
    ):
        raise InputError("the model has other variables, or other cells, than were fitted")
    for name, part in problem.sites.items():
        record.parameters[:, part] = saved["sites"][name]
    record.kept, record.fields = saved["kept"], list(saved["fields"].values())

    rows = record.kept[:_CHECKED_DRAWS]
    record.add(rows, record.parameters[rows], [own[: len(rows)] for own in record.fields])
    again = record.variables | record.unreported
    pairs = [(again[name], own) for name, own in results["variables"].items()]
    pairs += [(record.log_likelihood[name], own) for name, own in saved["log_likelihood"].items()]
    for new, old in pairs:
        # Fields were kept in float32, which may tip a cell of one draw into another class.
        slack = 1e-5 * np.max(np.abs(old[rows]), where=np.isfinite(old[rows]), initial=0)
        if new.shape != old.shape or not any(
            np.allclose(new[row], old[row], rtol=1e-4, atol=slack, equal_nan=True) for row in rows
        ):
            raise InputError("the model, or its data, gives other results than were saved")
    for name, own in again.items():
        own[...] = results["variables"][name]
    for name in Record.SUMMARIES:
        setattr(record, name, saved[name])
    return record


def restore(results: dict[str, Any], model: Any, args: tuple[Any, ...]) -> Fit:
    """The inverse of `results_of`. Without a model there are no fields."""
    draws = Draws(results["shape"], results["variables"], results["priors"], results["dims"])
    if model is not None and "record" in results:
        with engine_settings():
            draws = _record(results, model, args)
    method, options, seed = (results[name] for name in ("method", "options", "seed"))
    report = Report(**results["report"])
    fit = Fit(model, args, method, options, seed, draws, report, results["warnings"])
    fit._title = results["title"]
    return fit


def _arguments(tree: dict[str, Any]) -> dict[str, Any]:
    if lacks := tree["arguments"]["lacks"]:
        raise InputError(f"the model has {lacks[0]}, which no file can hold")
    return dict(decode(tree["arguments"]["value"]))


def _with_own_model(tree: dict[str, Any], results: dict[str, Any]) -> Fit:
    if tree["builder"] is None:
        raise InputError("the model is a function of your own, which no file can hold")
    with distrusting():
        model = Recipe(tree["builder"], _arguments(tree)).build()
    return restore(results, model, ())


def load(path: Source, model: Callable[..., Any] | None = None, *args: Any) -> Fit:
    """Open a fit that `Fit.save` wrote. Nothing in the file is run as code.

    A file cannot hold a function, so a fit whose model has one opens with its `summary` and `idata`
    alone, unless you pass that model again.

    Args:
        model: The model that was fitted. It is refused if it does not give the saved results.
        args: Those of your own function. The default is the saved ones.
    """
    tree = read_archive(path, "fit")
    with collecting():  # the fit has given them already
        try:
            results, versions = decode(tree["results"]), decode(tree["versions"])
            # It only starts refits, so a release that no longer knows it can do without.
            with contextlib.suppress(*_MALFORMED):
                results["report"]["warm"] = decode(tree["warm"]["value"])
            fit = restore(results, None, ())
        except _MALFORMED as error:
            raise InputError(
                f"{path} is damaged: its results cannot be read ({error!r})."
            ) from None
        if model is not None:
            try:
                own = isinstance(model, Model) or args or tree["builder"]
                fit = restore(results, model, args if own else _arguments(tree)["args"])
            except InputError as error:
                raise InputError(f"{path} cannot be loaded with this model: {error}.") from None
        else:
            try:
                fit = _with_own_model(tree, results)
            except _MALFORMED as error:
                fit._without_model = (
                    f"{str(error).rstrip('.')}. Pass the model again, as in lz.load(path, model)."
                )
                fit.idata = to_arviz(read_groups(path, "fit"))
    fit.versions = versions
    return fit
