"""A fit's report, from its sections to its file."""

from pathlib import Path

from lgcpzoo.data.io.files import Source
from lgcpzoo.data.io.writing import replacing
from lgcpzoo.display.report.checks import Checked, run_checks
from lgcpzoo.display.report.content import Paragraph
from lgcpzoo.display.report.data import data_section
from lgcpzoo.display.report.estimates import parameter_section, totals_section
from lgcpzoo.display.report.figures import (
    effects_section,
    maps_section,
    priors_section,
    time_section,
)
from lgcpzoo.display.report.model import model_section
from lgcpzoo.display.report.repeating import repeating_section
from lgcpzoo.display.report.subject import Subject
from lgcpzoo.display.report.templates import render
from lgcpzoo.display.report.verdict import verdict_on
from lgcpzoo.errors import InputError, collecting, instance

_UNCHECKED = "The checks were left out when this page was made, with `checks=False`."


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
            "Effects": effects_section(subject),
            "Prior and posterior": priors_section(subject),
            "Checks": checked.blocks,
            "Repeating the fit": repeating_section(subject),
        }
    verdict = verdict_on(subject, checked, [message for message, _ in warnings])
    shown = {name: blocks for name, blocks in sections.items() if blocks}
    subtitle = subject.posterior.title
    return render("page.html", title=title, subtitle=subtitle, verdict=verdict, sections=shown)


def write_report(subject: Subject, path: Source, title: str, checks: bool, overwrite: bool) -> None:
    """Write the page of `Fit.report`. A path that cannot be written is refused before the work."""
    instance("title", title, str)
    target = Path(path).expanduser()
    if target.is_dir() or target.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"path must name a file that ends in .html, and {target} does not.")
    with replacing(target, overwrite) as scratch, scratch.open("wb") as file:
        file.write(_page(subject, title, checks).encode("utf-8", "replace"))
