"""A fit as a notebook shows it: what printing it gives, with real tables."""

from lgcpzoo.display.report.estimates import parameter_table, totals_table
from lgcpzoo.display.report.subject import Subject
from lgcpzoo.display.report.templates import render


def notebook_html(subject: Subject) -> str:
    """The title, the summary, the totals, the priors and the warnings. It runs no model."""
    fit, posterior = subject.fit, subject.posterior
    chains, draws = posterior.draws.shape
    size = f"{draws} draws" if chains == 1 else f"{chains} chains of {draws} draws"
    totals, periods = totals_table(subject), posterior.periods()
    notes = []
    if totals is not None and periods is not None:
        notes.append(f"The totals are sums over the periods. Intensities are {periods.per}.")
    return render(
        "notebook.html",
        title=posterior.title,
        subtitle=f"Fitted by {fit.method}, {size}, seed {fit.seed}",
        tables=[parameter_table(subject), *([] if totals is None else [totals])],
        notes=notes,
        priors=fit.priors,
        converged=fit.converged,
        warnings=fit.warnings,
    )
