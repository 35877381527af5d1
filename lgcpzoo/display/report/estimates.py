"""The sections that are tables: parameters, rate ratios and totals."""

from collections.abc import Collection

import numpy as np

from lgcpzoo.display.report.content import Block, Facts, Heading, Paragraph, Subject, Table, number
from lgcpzoo.display.report.model import meanings
from lgcpzoo.models.cox.groups import DETECTED_SIZE, MEAN_SIZE

_ENDS = {"lower": "Lower (2.5%)", "upper": "Upper (97.5%)"}
_SAMPLING = {"ess_bulk": "Effective draws", "r_hat": "R-hat"}
_POSTERIOR = (
    "Each row has a parameter's posterior mean and standard deviation (SD). Given the model and "
    "the data, the parameter lies between the lower and the upper value with a probability of 95%."
)
_ESTIMATES = (
    "Each row has a parameter's maximum-likelihood estimate, its standard error, and a 95% "
    "confidence interval."
)
_CHAINS = (
    " The sampler has done its work if R-hat is at most 1.01, and there are 400 effective draws."
)


def parameter_table(subject: Subject) -> Table:
    """The fit's summary, as text."""
    summary = subject.fit.summary()
    centre = ("Estimate", "Standard error") if subject.fit.method == "mle" else ("Mean", "SD")
    names = dict(zip(("mean", "sd"), centre, strict=True)) | _ENDS
    names |= {key: name for key, name in _SAMPLING.items() if key in summary}
    formats = {"ess_bulk": lambda value: number(round(value, 0)), "r_hat": _r_hat}
    rows = [
        [str(label), *(formats.get(key, number)(row[key]) for key in names)]
        for label, row in summary.iterrows()
    ]
    return Table(["Parameter", *names.values()], rows)


def _r_hat(value: float) -> str:
    return f"{value:.3f}" if value < 100 else number(value)


def _round_rises(subject: Subject) -> dict[str, float]:
    """For each covariate that is measured, a power of ten that is near its spread."""
    obs = subject.observations[0]
    columns = {"x": obs.x, "y": obs.y, **obs.covariates}
    spreads = {
        name: np.nanstd(values)
        for name, values in columns.items()
        if name not in obs.levels and not np.isin(values, (0, 1)).all()
    }
    return {name: 10.0 ** round(np.log10(spread)) for name, spread in spreads.items() if spread > 0}


def _units(subject: Subject, terms: Collection[str]) -> str:
    """Sentences with the units of those terms that are not the user's own covariates."""
    length, periods = subject.observations[0].window.unit, subject.posterior.periods()
    units = {"x": length, "y": length, "time": periods and periods.unit}
    named = (name for name in units if units[name] and name in terms)
    return "".join(f" The unit of `{name}` is 1 {units[name]}." for name in named)


def _rate_ratios(subject: Subject) -> list[Block]:
    """The coefficients as ratios. Only of a zoo model is it known that they are logarithms."""
    if (
        subject.recipe is None
        or not subject.observations
        or not hasattr(subject.fit, "rate_ratios")
    ):
        return []
    terms = subject.fit.rate_ratios().index
    per = {name: rise for name, rise in _round_rises(subject).items() if name in terms}
    ratios = subject.fit.rate_ratios(per)[["per", "median", "lower", "upper"]]
    rows = [[str(term), *map(number, row)] for term, row in ratios.iterrows()]
    are_odds = subject.recipe.builder == "case_control"
    rate = "risk is" if hasattr(subject.fit, "relative_risk") else "intensity is"
    text = (
        f"A ratio is the factor by which the {'odds are' if are_odds else rate} "
        "multiplied when one term rises by the amount shown and the others stay as they are. A "
        "ratio of 1 is no effect, and 1.2 is 20% more."
    )
    text += _units(subject, terms)
    if any("[T." in term for term in terms):
        text += " A level of a factor, written as in `soil[T.dry]`, is compared with the first."
    if any("bias_" in term for term in terms):
        text += " Those of `bias_beta` multiply the share that is recorded."
    table = Table(["Term", "For a rise of", "Ratio", *_ENDS.values()], rows)
    return [Heading("Odds ratios" if are_odds else "Rate ratios"), Paragraph(text), table]


def parameter_section(subject: Subject) -> list[Block]:
    """The table of parameters, what they mean, and the coefficients as ratios."""
    table = parameter_table(subject)
    text = _ESTIMATES if subject.fit.method == "mle" else _POSTERIOR
    blocks: list[Block] = [Paragraph(text + _CHAINS if "R-hat" in table.columns else text), table]
    if texts := meanings(subject):
        blocks += [Heading("What the parameters mean"), Facts(texts)]
    return blocks + _rate_ratios(subject)


def _totalled(subject: Subject) -> dict[str, list[str]]:
    """The sites that make up each total. Those of replicates are added up."""
    if subject.study is None:
        return {site: [site] for site in subject.surfaces}
    kinds = subject.posterior.record.problem.observed
    return {kind: subject.posterior.plots(kind, required=True) for kind in kinds}


def _by_pattern(subject: Subject) -> list[Block]:
    if subject.study is None:
        return []
    table = subject.fit.by_pattern()
    numbers = {"area": "Area", "observed": "Observed", "median": "Expected (median)"} | _ENDS
    columns = [name for name in subject.study.table if name in table and name not in numbers]
    rows = [
        [str(name), *map(str, row[columns]), *map(number, row[list(numbers)])]
        for name, row in table.iterrows()
    ]
    return [Heading("By pattern"), Table(["Pattern", *map(str, columns), *numbers.values()], rows)]


def totals_table(subject: Subject) -> Table | None:
    """The observed and the expected number at each site; None if the model has no intensity."""
    if (record := subject.record) is None or not record.blocks:
        return None
    is_mle = subject.fit.method == "mle"

    def row(label: str, seen: str, draws: np.ndarray, estimate: float | None = None) -> list[str]:
        lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975])
        centre = [median if estimate is None else estimate] if is_mle else [draws.mean(), median]
        return [label, seen, *map(number, [*centre, lower, upper])]

    rows = []
    for site, parts in _totalled(subject).items():
        count = sum(record.blocks[part].counts.sum() for part in parts)
        seen = f"{record.blocks[parts[0]].at_least}{count:,.0f}"
        total = np.sum([record.totals[part] for part in parts], axis=0)
        estimate = sum(subject.fit.diagnostics["count"][part] for part in parts) if is_mle else None
        if subject.surfaces[parts[0]].survey is None and parts[0] not in record.problem.thinned:
            rows.append(row(site, seen, total, estimate))
            continue
        detections = np.sum([record.detections[part] for part in parts], axis=0)
        rows.append(row(f"detections of {site}", seen, detections))
        if not hasattr(subject.fit, "counts"):
            continue
        rows.append(row(f"{site} in all, seen or not", "", total, estimate))
        if DETECTED_SIZE in record.unreported:
            rows.append(row("individuals in those groups", "", total * record.variables[MEAN_SIZE]))
    centres = ["Estimate"] if is_mle else ["Mean", "Median"]
    return Table(["Expected number of", "Observed", *centres, *_ENDS.values()], rows)


def totals_section(subject: Subject) -> list[Block]:
    """The number of points that the model expects in the whole window."""
    if (table := totals_table(subject)) is None:
        return []
    text = (
        "This is the number of points that the model expects in the whole study area. The interval "
        "is for that expectation. A new count would vary by chance as well."
    )
    if len(table.rows) > len(_totalled(subject)):
        text += " The detections are what the search would record, over all of its visits."
    if (periods := subject.posterior.periods()) is not None:
        text += f" The numbers are sums over the {len(periods)} periods."
        if periods.are_visits:
            text += " An individual that stays is counted again in each."
    return [Paragraph(text), table, *_by_pattern(subject)]
