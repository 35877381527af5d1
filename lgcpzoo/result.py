"""The object that `lz.fit` and `lz.load` return."""

import functools
from collections.abc import Callable
from typing import Any

from lgcpzoo import models
from lgcpzoo.data.io.files import Source
from lgcpzoo.engines.tracing.arguments import joined
from lgcpzoo.errors import DataWarning, InputError, warn, whole
from lgcpzoo.models.base.model import family_of
from lgcpzoo.results.effects import EffectResults
from lgcpzoo.results.export import to_arviz
from lgcpzoo.results.figure_results import FigureResults
from lgcpzoo.results.results import Results, needs, posterior_of, refusal_of
from lgcpzoo.results.samples import SampleResults
from lgcpzoo.results.scenario_results import ScenarioResults
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.survey_results import SurveyResults
from lgcpzoo.results.time_results import TimeResults
from lgcpzoo.saving.files import read_fit, restore, results_of, save_fit
from lgcpzoo.saving.storage.archive import read_groups


def family_results() -> list[type[Results]]:
    """The results of every family of the zoo. Importing a builder defines those of its own."""
    for builder in models.__all__:
        getattr(models, builder)
    kinds = Results.__subclasses__()
    for kind in kinds:
        kinds += [child for child in kind.__subclasses__() if child not in kinds]
    return [kind for kind in kinds if not (issubclass(kind, Fit) or issubclass(Fit, kind))]


def _family_with(name: str) -> type[Results] | None:
    """The results of that family which has a public method, if it is not among the common ones."""
    if name.startswith("_") or name in dir(Fit):
        return None
    return next((kind for kind in family_results() if name in vars(kind)), None)


@functools.cache
def _fit_class(results: tuple[type, ...]) -> Any:
    """`Fit` with the methods of a family's results."""
    members = {"__doc__": Fit.__doc__, "__module__": __name__}
    return _FitType("Fit", (*results, Fit), members) if results else Fit


class _FitType(type):
    """Lets `lz.Fit.relative_risk` name a family's method, as for `help`."""

    def __getattr__(cls, name: str) -> Any:
        return type.__getattribute__(_family_with(name) or cls, name)


class Fit(
    SurveyResults,
    ScenarioResults,
    EffectResults,
    FigureResults,
    TimeResults,
    SampleResults,
    metaclass=_FitType,
):
    """A fitted model. Print it for the priors, the summary and the verdict.

    A fit has only the methods that its model can answer, and `dir(fit)` lists them. Asking for
    another raises an error that is both an `InputError` and an `AttributeError`.

    Where a model has several `observe` calls, `site` names the one that is meant. In a
    multitype model it names a type. Without it, maps and predictions then gain the dimension
    `type`, and counts and simulations are of all types together. With replicates it names a plot,
    and with a plate a member by its position: `site=3`, or "trees[3]" among several calls.

    Attributes:
        model: The model that was fitted; None if the fit was loaded without it.
        method: The engine that fitted it.
        seed: The seed of the fit.
        priors: Each variable's prior, in words.
        diagnostics: The engine's figures about its run.
        converged: Whether the engine found nothing wrong with its run.
        warnings: All that was found wrong, with the remedies.
        versions: The versions of Python and of the libraries that made the fit.
    """

    def __new__(cls, posterior: Posterior) -> "Fit":
        family = family_of(posterior.model)
        return super().__new__(_fit_class(family.further_results + family.results))

    def __getattr__(self, name: str) -> Any:
        if (kind := _family_with(name)) and not isinstance(self, kind):
            raise refusal_of(kind, self._posterior)
        return self.__getattribute__(name)  # it fails again, with its own reason

    @needs(Posterior.require_model)
    def save(self, path: Source, *, overwrite: bool = False) -> None:
        """Write one NetCDF file, for `lz.load` and for ArviZ, with the data and the settings.

        It appears whole or not at all. A `DataWarning` says if it will not open whole by itself.

        Args:
            overwrite: Whether an existing file may be replaced.
        """
        save_fit(self._posterior, path, overwrite)

    def report(
        self,
        path: Source,
        *,
        title: str = "Report of a fitted model",
        points: bool = True,
        checks: bool = True,
        ahead: int = 0,
        overwrite: bool = False,
    ) -> None:
        """Write one HTML page about the fit, for a reader who does not know the package.

        It has a verdict with the warnings, the data, the model in words, the estimates, maps,
        effects, checks, and what is needed to repeat the fit. It opens without a network.

        Args:
            path: The file to write, whose name ends in .html.
            title: The heading of the page.
            points: Whether the maps show each point. Pass False if their places are confidential.
            checks: Whether the data are tested against simulations from the fit.
            ahead: On a SpaceTime, the number of periods to forecast in the series of totals.
            overwrite: Whether an existing file may be replaced.
        """
        from lgcpzoo.display.report.content import Subject
        from lgcpzoo.display.report.page import write_report

        if whole("ahead", ahead, least=0) and not self._posterior.periods():
            raise InputError("ahead is for a fit on a SpaceTime, and this fit has no periods.")
        write_report(Subject(self, points, ahead), path, title, checks, overwrite)

    def _repr_html_(self) -> str:
        from lgcpzoo.display.report.page import notebook_html

        return notebook_html(self)

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickle, (results_of(self._posterior), self.model, self._posterior.args)


def _unpickle(results: dict[str, Any], model: Any, args: tuple[object, ...]) -> Fit:
    return Fit(restore(results, model, args))


def load(
    path: Source, model: Callable[..., object] | None = None, *args: object, **keywords: object
) -> Fit:
    """Open a fit that `Fit.save` wrote. Nothing in the file is run as code.

    A file cannot hold a function, so a fit whose model has one opens with its `summary` and `idata`
    alone, and a `DataWarning`, unless you pass that model again.

    Args:
        model: The model that was fitted. It is refused if its data, settings or priors are others,
            or if it does not give the saved results. Where it has a default domain, quadrature
            or prior, the file's takes its place.
        args, keywords: All the arguments of your own function. The default is the saved ones.
    """
    fit = Fit(read_fit(path, model, joined(args, keywords)))
    if fit.model is None:
        fit.idata = to_arviz(read_groups(path, "fit"))
        reason, remedy = posterior_of(fit).lacks_model
        warn(f"{path} opened with only its summary and idata: {reason}. {remedy}", DataWarning)
    return fit
