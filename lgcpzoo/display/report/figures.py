"""The sections that are figures: the series, maps, effects, and priors beside posteriors."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lgcpzoo.data.covariates import TabulatedFunction
from lgcpzoo.data.periods import period_labels
from lgcpzoo.display.report import drawings
from lgcpzoo.display.report.content import (
    Block,
    Heading,
    Paragraph,
    Subject,
    Table,
    counted,
    first_sites,
    listed,
    number,
)
from lgcpzoo.display.report.drawings import picture
from lgcpzoo.display.series import plot_series
from lgcpzoo.display.style import with_unit
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.models.common.pairs import typical_distance
from lgcpzoo.results.effects import effect_names

_MAX_EFFECTS, _MAX_PERIODS = 12, 36
_SERIES = {
    "observed": "Observed",
    "median": "Expected (median)",
    "lower": "Lower (2.5%)",
    "upper": "Upper (97.5%)",
    "realised_lower": "Count, lower (2.5%)",
    "realised_upper": "Count, upper (97.5%)",
}
_INTENSITY = (
    "The first map has the estimated intensity, which is the expected number of points for each "
    "unit of area. The second has its uncertainty, as the standard deviation of its logarithm: a "
    "value of 0.35 means that the intensity could well be half or twice what is shown."
)
_TYPES = (
    "Each map has the estimated intensity of one type, which is its expected number of points for "
    "each unit of area. All share one colour scale."
)
_PATTERNS = (
    "Each map has the median intensity in one pattern, which is the expected number of points for "
    "each unit of area. All share one colour scale. Of many patterns, evenly spaced ones are shown."
)
_MATRIX = (
    "Each cell compares how often two types lie at this distance from each other with how often "
    "they would if they were independent, given the covariates. At 2 that is twice as often, and "
    "at 0.5 half as often. Types that go together are listed together."
)
_PAIRS = (
    "Each curve is that ratio for one pair of types, along the distance between them. That of a "
    "type with itself shows how strongly it clusters."
)
_RISK = (
    "The first map has the relative risk, where 2 means twice the average risk of the whole "
    "population. The second has the probability that the risk is above that average. Take a raised "
    "risk seriously only where this is near 1."
)
_RISK_IN_TIME = (
    "Each map has the median relative risk in one period, where 2 means twice the average risk "
    "over all places and periods."
)
_INTENSITY_IN_TIME = (
    "Each map has the median intensity in one period, which is the expected number of points {}. "
    "All share one colour scale."
)
_EFFECTS = (
    "Each panel shows what one covariate adds to the model's linear predictor, with a 95% "
    "interval, while the others stay as they are. That predictor is usually the logarithm of the "
    "intensity or of the odds, so that a rise of 0.7 doubles it and a fall of 0.7 halves it. A "
    "factor's levels are compared with the first."
)
_PRIORS = (
    "Each panel has one parameter's prior, dashed and grey, and its posterior, in blue. Where the "
    "posterior is much narrower, the data have decided it. Where the two are alike, the data say "
    "little, and the estimate rests on the prior."
)


def _headed(site: str, subject: Subject) -> list[Block]:
    return [Heading(site)] if len(subject.surfaces) > 1 else []


def time_section(subject: Subject) -> list[Block]:
    """The expected and the observed number in each period."""
    timed = [site for site, obs in subject.surfaces.items() if layout_of(obs).periods]
    sites, notes = first_sites(timed if hasattr(subject.fit, "series") else [])
    blocks: list[Block] = [*notes]
    for site in sites:
        obs = subject.surfaces[site]
        text = "The expected number of points in each period, with its 95% interval, beside the "
        text += "number that was observed. The wider band is the 95% interval of the count itself, "
        text += "which also varies by chance."
        if obs.survey is not None:
            text += " The expected number includes the points that the survey missed."
        if subject.ahead:
            text += f" The series ends with a forecast of {counted(subject.ahead, 'period')}."
        series = subject.fit.series(site=site, ahead=subject.ahead)
        figure = picture(partial(plot_series, series, None), "A series over time.", text)
        blocks += [*_headed(site, subject), figure]
        if series.sizes["time"] <= _MAX_PERIODS:
            edges = pd.Index(np.append(series["time"], series["time_end"][-1]))
            columns = [series[name].values for name in _SERIES]
            cells = zip(period_labels(edges), *columns, strict=True)
            rows = [[label, *map(number, values)] for label, *values in cells]
            blocks.append(Table(["Period", *_SERIES.values()], rows))
    return blocks


def _risk_maps(subject: Subject) -> list[Block]:
    sources = layout_of(subject.fit.model.observation).sources
    tabulated = {name: s for name, s in sources.items() if isinstance(s, TabulatedFunction)}
    lost = [name for name, source in tabulated.items() if source.function is None]
    if lost and not subject.surfaces:
        text = (
            f"There is no map, since the saved fit has the values of {listed(lost)} only at the "
            "cases and the controls. Pass the model again, as in `lz.load(path, model)`."
        )
        return [Paragraph(text)]
    caption = _RISK_IN_TIME if subject.posterior.periods() else _RISK
    draw = partial(subject.fit.plot, points=subject.shows_points)
    return [picture(draw, "Maps of the relative risk over the study area.", caption)]


def _intensity_maps(subject: Subject) -> list[Block]:
    draw = partial(subject.fit.plot, of="intensity", points=subject.shows_points)
    if subject.study is not None:
        return [picture(draw, "A map of the intensity in each pattern.", _PATTERNS)]
    if subject.has_types:
        return [picture(draw, "A map of the intensity of each type of point.", _TYPES)]
    sites, notes = first_sites(list(subject.surfaces))
    blocks: list[Block] = [*notes]
    for site in sites:
        periods = subject.posterior.periods(site)
        caption = _INTENSITY_IN_TIME.format(periods.per) if periods else _INTENSITY
        description = f"Maps of the intensity of {site} over the study area."
        blocks += [*_headed(site, subject), picture(partial(draw, site=site), description, caption)]
    return blocks


def _field_maps(subject: Subject) -> list[Block]:
    """For values at chosen places, which have no intensity, the fields themselves."""
    if (record := subject.record) is None:
        return []
    blocks: list[Block] = []
    for name in (name for name in record.ranges if name not in record.problem.terms):
        field, obs = subject.fit.field(name), record.problem.fields[name]
        caption = f"The posterior mean of the random field “{name}”"
        caption += ", averaged over the periods." if "time" in field.dims else "."
        draw = partial(drawings.field_map, field, obs.window, name)
        blocks.append(picture(draw, f"A map of the field {name}.", caption))
    return blocks


def maps_section(subject: Subject) -> list[Block]:
    """Maps of the risk, of the intensity and any classes, or else of the fields."""
    if hasattr(subject.fit, "relative_risk"):
        if not subject.patterns:
            return _risk_maps(subject)
        note = Paragraph("The intensity is the risk times the population, and follows both.")
        risk = [Heading("Relative risk"), *_risk_maps(subject)]
        return [*risk, Heading("Intensity"), note, *_intensity_maps(subject)]
    if not subject.surfaces:
        return _field_maps(subject)
    blocks = _intensity_maps(subject)
    if hasattr(subject.fit, "class_probability"):
        window, probabilities = subject.observations[0].window, subject.fit.class_probability()
        draw = partial(drawings.class_maps, probabilities, window)
        caption = "The probability that each place belongs to each class."
        blocks.append(picture(draw, "A map of each class.", caption))
    return blocks


def _curves(subject: Subject) -> list[Block]:
    """The curves of detection and of a source's influence."""
    blocks: list[Block] = []
    if (record := subject.record) is None or subject.recipe is None or not subject.surfaces:
        return blocks
    site, obs = next(iter(subject.surfaces.items()))
    distance = with_unit("Distance", obs.window.unit)
    if site in record.problem.thinned and obs.survey is not None and obs.survey.limits:
        summary = subject.fit.detection_curve(site=site)
        draw = partial(drawings.curve, summary, distance, "Probability of detection")
        caption = "The probability that a point is detected, by its distance from the observer."
        blocks.append(picture(draw, "A curve of detection along distance.", caption))
    if hasattr(subject.fit, "influence_curve"):
        summary = subject.fit.influence_curve()
        draw = partial(drawings.curve, summary, distance, "Effect on the log intensity")
        caption = (
            "What one source adds to the logarithm of the intensity, by the distance from it. "
            "Below zero, points are scarcer near a source."
        )
        blocks.append(picture(draw, "A curve of a source's influence along distance.", caption))
    return blocks


def effects_section(subject: Subject) -> list[Block]:
    """The effects of the covariates, and of distance from an observer or a source."""
    blocks: list[Block] = []
    if hasattr(subject.fit, "plot_effects"):
        names = effect_names(subject.fit)
        shown, rest = names[:_MAX_EFFECTS], names[_MAX_EFFECTS:]
        caption = f"{_EFFECTS} There is no room here for {listed(rest)}." if rest else _EFFECTS
        draw = partial(subject.fit.plot_effects, shown)
        blocks.append(picture(draw, f"The estimated effects of {listed(shown)}.", caption))
    return blocks + _curves(subject)


def associations_section(subject: Subject) -> list[Block]:
    """Which types attract or avoid each other."""
    if not hasattr(fit := subject.fit, "associations"):
        return []
    r = typical_distance(subject.posterior)

    def curves() -> Any:
        return fit.plot_pair_correlation(np.linspace(r / 4, 6 * r, 40)).figure

    return [
        picture(partial(fit.plot_associations, r), "A matrix of the pairs of types.", _MATRIX),
        picture(curves, "The pair correlation of each pair of types.", _PAIRS),
    ]


def priors_section(subject: Subject) -> list[Block]:
    """Each parameter's prior beside its posterior."""
    fit = subject.fit
    if fit.model is None or not hasattr(fit, "plot_priors"):
        return []
    return [picture(fit.plot_priors, "The prior and the posterior of each parameter.", _PRIORS)]
