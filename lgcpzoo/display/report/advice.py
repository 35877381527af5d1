"""What a report suggests when a check fails: only that which the model lacks."""

from lgcpzoo.display.report.content import Subject
from lgcpzoo.results.surfaces import Surface


def _either(options: dict[str, object]) -> str:
    """A sentence with those of some remedies that apply."""
    *others, last = ["further covariates", *(text for text, is_apt in options.items() if is_apt)]
    rest = ", ".join(others) + ("," if len(others) > 1 else "")
    return f"Try {rest} or {last}." if others else f"Try {last}."


def _options(subject: Subject) -> dict[str, object]:
    """The builder's arguments; none for a user's own function."""
    return subject.recipe.arguments if subject.recipe else {}


def _has_field(subject: Subject) -> bool:
    problem = subject.posterior.record.problem
    return any(name not in problem.terms for name in problem.prior_ranges)


def _field(subject: Subject) -> dict[str, object]:
    """The remedies that concern the field."""
    options, has_field = _options(subject), _has_field(subject)
    added = "`field=True`" if "field" in options else "a model with a field, such as `lgcp`"
    return {
        added if options else "a field": not has_field,
        "`scales=2` for a second, broad field": has_field and options.get("scales") == 1,
    }


def for_clusters(subject: Subject, site: str | None) -> str:
    """For points that cluster more than a model with an intensity allows."""
    options, record = _options(subject), subject.posterior.record
    lacks_nugget = not Surface(record, site or next(iter(subject.surfaces))).has_nugget
    nugget = "`nugget=True`" if options else "a nugget in `lz.observe`"
    remedies = _field(subject) | {
        "finer cells for the field": _has_field(subject),
        "a smaller `step`, since the nugget's clumps are as wide as that": not lacks_nugget,
        f"{nugget} for tight clumps": lacks_nugget and (not options or "nugget" in options),
    }
    return _either(remedies)


def for_rows(subject: Subject, site: str) -> str:
    """For values in rows that vary more than the model allows."""
    kinds = {term.kind for term in subject.posterior.record.problem.terms.values()}
    options = _options(subject)
    # In polygons the nugget is a random effect of each row.
    is_counted = site in subject.surfaces and "nugget" in options
    return _either(
        _field(subject)
        | {
            "`nugget=True`": is_counted and not options["nugget"],
            "a random effect": not is_counted and "re" not in kinds,
        }
    )
