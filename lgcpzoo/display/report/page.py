"""A fit as HTML: its report with the verdict, and its view in a notebook."""

import base64
import functools
import hashlib
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, get_args

from lgcpzoo.data.io.files import Source
from lgcpzoo.data.io.writing import replacing
from lgcpzoo.display.report.checks import Checked, run_checks
from lgcpzoo.display.report.content import Block, Paragraph, Subject, counted
from lgcpzoo.display.report.data import data_section
from lgcpzoo.display.report.estimates import (
    parameter_section,
    parameter_table,
    totals_section,
    totals_table,
)
from lgcpzoo.display.report.figures import (
    associations_section,
    effects_section,
    maps_section,
    priors_section,
    time_section,
)
from lgcpzoo.display.report.model import model_section
from lgcpzoo.display.report.repeating import repeating_section
from lgcpzoo.errors import InputError, collecting, instance
from lgcpzoo.results.results import posterior_of

if TYPE_CHECKING:
    from jinja2 import Environment

_UNCHECKED = "The checks were left out when this page was made, with `checks=False`."


class Verdict(NamedTuple):
    """The box at the top of a page.

    Attributes:
        level: "good", "care" or "bad", which sets its colour.
        findings: The fit's warnings and the checks that failed, each with its remedy.
    """

    level: str
    headline: str
    text: str
    findings: list[str]


def _verdict_on(subject: Subject, checked: Checked, later: list[str]) -> Verdict:
    """Judge a fit by its run, its checks, its warnings and the `later` ones of its results."""
    fit, failed = subject.fit, len(checked.failures)
    messages = dict.fromkeys([*fit.warnings, *later])
    findings = [*messages, *checked.failures]
    warnings = counted(len(messages), "warning") if messages else "no warning"
    if fit.converged:
        sentences = [f"The fit converged, and gave {warnings}."]
    else:
        sentences = ["The fit did not converge, so its numbers may be wrong."]
    if not checked.made:
        sentences.append("The model was not tested against the data.")
    elif checked.made == 1:
        sentences.append(f"The model {'failed' if failed else 'passed'} a test against the data.")
    else:
        outcome = f"failed {failed} of" if failed else "passed"
        sentences.append(f"The model {outcome} {checked.made} tests against the data.")
    if fit.model is None:
        reason, remedy = subject.posterior.lacks_model
        sentences.append(
            f"The fit was opened without its model, since {reason}. So this page has no data, "
            f"totals, maps, effects or checks. {remedy}"
        )
    text = " ".join(sentences)
    if not fit.converged:
        return Verdict("bad", "Do not rely on these results yet", text, findings)
    if findings:
        return Verdict("care", "Read these results with care", text, findings)
    return Verdict("good", "No problem was found", text, findings)


def _source(name: str) -> str:
    return (files("lgcpzoo.display.report") / "html" / name).read_text(encoding="utf-8")


@functools.cache
def _environment() -> "Environment":
    import jinja2
    from markupsafe import Markup

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_source),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    for kind in get_args(Block):
        environment.tests[kind.__name__] = lambda value, kind=kind: isinstance(value, kind)
    # The page's security policy admits this one style sheet, by its digest.
    style = _source("page.css")
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    environment.globals.update(style=Markup(style), style_digest=f"sha256-{digest}")
    return environment


def _render(template: str, **values: object) -> str:
    """The HTML of one of the files in the folder html."""
    return _environment().get_template(template).render(values)


def _page(subject: Subject, title: str, checks: bool) -> str:
    with collecting() as warnings:
        checked = run_checks(subject) if checks else Checked([Paragraph(_UNCHECKED)])
        sections = {
            "Data": data_section(subject),
            "Model": model_section(subject),
            "Parameters": parameter_section(subject),
            "Totals": totals_section(subject),
            "Over time": time_section(subject),
            "Maps": maps_section(subject),
            "Associations": associations_section(subject),
            "Effects": effects_section(subject),
            "Prior and posterior": priors_section(subject),
            "Checks": checked.blocks,
            "Repeating the fit": repeating_section(subject),
        }
    verdict = _verdict_on(subject, checked, [message for message, _ in warnings])
    shown = {name: blocks for name, blocks in sections.items() if blocks}
    subtitle = subject.posterior.title
    return _render("page.html", title=title, subtitle=subtitle, verdict=verdict, sections=shown)


def write_report(subject: Subject, path: Source, title: str, checks: bool, overwrite: bool) -> None:
    """Write the page of `Fit.report`. A path that cannot be written is refused before the work."""
    instance("title", title, str)
    target = Path(path).expanduser()
    if target.is_dir() or target.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"path must name a file that ends in .html, and {target} does not.")
    with replacing(target, overwrite) as scratch, scratch.open("wb") as file:
        file.write(_page(subject, title, checks).encode("utf-8", "replace"))


def notebook_html(fit: Any) -> str:
    """The title, the summary, the totals, the priors and the warnings. It runs no model."""
    subject, posterior = Subject(fit), posterior_of(fit)
    totals, periods = totals_table(subject), posterior.periods()
    notes = []
    if totals is not None and periods is not None:
        notes.append(f"The totals are sums over the periods. Intensities are {periods.per}.")
    return _render(
        "notebook.html",
        title=posterior.title,
        subtitle=posterior.subtitle,
        tables=[parameter_table(subject), *([] if totals is None else [totals])],
        notes=notes,
        priors=fit.priors,
        converged=fit.converged,
        warnings=fit.warnings,
    )
