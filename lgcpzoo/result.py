"""The object that `lz.fit` and `lz.load` return."""

from collections.abc import Callable
from typing import Any

from lgcpzoo.data.io.files import Source
from lgcpzoo.display.report.notebook import notebook_html
from lgcpzoo.display.report.subject import Subject
from lgcpzoo.errors import DataWarning, InputError, warn, whole
from lgcpzoo.models.common.pairs import PairResults
from lgcpzoo.models.cox.results import GroupResults
from lgcpzoo.models.joint.risk_results import RiskResults
from lgcpzoo.models.level_sets.results import ClassResults
from lgcpzoo.models.sequential.family import NoiseResults
from lgcpzoo.models.sources.results import InfluenceResults
from lgcpzoo.results.export import to_arviz
from lgcpzoo.results.results import posterior_of
from lgcpzoo.results.row_results import RowResults
from lgcpzoo.saving.reading import read_fit, restore
from lgcpzoo.saving.storage.archive import read_groups
from lgcpzoo.saving.writing import results_of, save_fit


class Fit(
    ClassResults,
    GroupResults,
    InfluenceResults,
    NoiseResults,
    PairResults,
    RiskResults,
    RowResults,
):
    """A fitted model. Print it for the priors, the summary and the verdict.

    Where a model has several `observe` calls, `site` names the one that is meant. In a
    multitype model it names a type. Without it, maps and predictions then gain the dimension
    `type`, and counts and simulations are of all types together. With replicates it names a plot.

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
        from lgcpzoo.display.report.page import write_report

        if whole("ahead", ahead, least=0) and not self._posterior.periods():
            raise InputError("ahead is for a fit on a SpaceTime, and this fit has no periods.")
        write_report(Subject(self, points, ahead), path, title, checks, overwrite)

    def _repr_html_(self) -> str:
        return notebook_html(Subject(self))

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickle, (results_of(self._posterior), self.model, self._posterior.args)


def _unpickle(results: dict[str, Any], model: Any, args: tuple[object, ...]) -> Fit:
    return Fit(restore(results, model, args))


def load(path: Source, model: Callable[..., object] | None = None, *args: object) -> Fit:
    """Open a fit that `Fit.save` wrote. Nothing in the file is run as code.

    A file cannot hold a function, so a fit whose model has one opens with its `summary` and `idata`
    alone, and a `DataWarning`, unless you pass that model again.

    Args:
        model: The model that was fitted. It is refused if its data, settings or priors are others,
            or if it does not give the saved results. Where it has a default domain, quadrature
            or prior, the file's takes its place.
        args: The arguments of your own function. The default is the saved ones.
    """
    fit = Fit(read_fit(path, model, args))
    if fit.model is None:
        fit.idata = to_arviz(read_groups(path, "fit"))
        reason, remedy = posterior_of(fit).lacks_model
        warn(f"{path} opened with only its summary and idata: {reason}. {remedy}", DataWarning)
    return fit
