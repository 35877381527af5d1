"""What a reader is told first: how far the results can be trusted, and why."""

from typing import NamedTuple

from lgcpzoo.display.report.checks import Checked
from lgcpzoo.display.report.content import counted
from lgcpzoo.display.report.subject import Subject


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


def verdict_on(subject: Subject, checked: Checked, later: list[str]) -> Verdict:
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
