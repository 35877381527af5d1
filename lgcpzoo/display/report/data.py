"""The section on the data: points or rows, window, covariates, survey and periods."""

import numpy as np

from lgcpzoo.data.crs import shortest_name
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.surveys.survey import Survey
from lgcpzoo.data.window import Window
from lgcpzoo.data.zones import Zones
from lgcpzoo.display.report import drawings
from lgcpzoo.display.report.content import Block, Facts, Heading, Subject, counted, listed, number
from lgcpzoo.display.report.figures import picture
from lgcpzoo.domains.domain import as_domain
from lgcpzoo.domains.observations.cases import DENSITY, Cases
from lgcpzoo.domains.observations.observation import Observation, arguments_of, layout_of
from lgcpzoo.domains.observations.rows import Rows
from lgcpzoo.domains.observations.tallies import hidden_in_words
from lgcpzoo.models.base.model import family_of
from lgcpzoo.models.sources.results import InfluenceFamily


def _pattern_facts(subject: Subject) -> dict[str, str]:
    patterns = {site: obs.pattern for site, obs in subject.patterns.items()}
    if not patterns and subject.whole_pattern is not None:
        patterns = {"points": subject.whole_pattern}
    if not patterns:
        return {}
    facts = {"Points": f"{sum(map(len, patterns.values())):,}"}
    if (study := subject.study) is not None:
        sizes = map("{} ({:,})".format, study.names, map(len, study.patterns))
        facts[counted(len(study.names), "pattern")] = listed(sizes)
    elif len(patterns) > 1:
        sizes = map("{} ({:,})".format, patterns, map(len, patterns.values()))
        facts["Types" if subject.has_types else "Plots or sites"] = listed(sizes)
    if isinstance(family := family_of(subject.fit.model), InfluenceFamily):
        facts["Sources"] = f"{sum(map(len, family.influence.sources.values())):,}"
    marks = dict.fromkeys(name for pattern in patterns.values() for name in pattern.marks.columns)
    return facts | ({"Recorded with each point": listed(marks)} if marks else {})


def _row_text(subject: Subject, site: str, rows: Rows) -> str:
    values, count = np.asarray(rows.values, float), len(rows.xy)
    span = f"from {number(values.min())} to {number(values.max())}"
    if site in subject.surfaces:
        polygons = counted(count // max(rows.periods, 1), "polygon")
        when = f" in each of {rows.periods} periods" if rows.periods else ""
        if rows.bounds is not None and (hidden := hidden_in_words(rows.bounds)):
            least = f"at least {rows.bounds[0].sum():,.0f} in all"
            return f"Counts in {polygons}{when}, with {hidden}, and {least}"
        return f"Counts in {polygons}{when}, {span}, and {values.sum():,.0f} in all"
    if np.isin(values, (0, 1)).all():
        return f"{counted(count, 'row')}, of which {values.sum():,.0f} are 1 and the others 0"
    return f"{counted(count, 'row')}, with values {span} and the mean {number(values.mean())}"


def _window_facts(windows: list[Window]) -> dict[str, str]:
    first = windows[0]
    unit = first.unit
    if all(window == first for window in windows):
        x0, y0, x1, y1 = (f"{bound:,.8g}" for bound in first.bounds)
        area = f"An area of {number(first.area)}, with x from {x0} to {x1} and y from {y0} to {y1}"
    else:
        total = number(sum(window.area for window in windows))
        area = f"{len(windows)} windows, with an area of {total} in all"
    if first.crs is None:
        system = "None was given, so lengths and areas are in the units of the coordinates"
        system += f" ({unit})" if unit else ""
    else:
        system = shortest_name(first.crs) + (
            f", with lengths in {unit} and areas in {unit}²" if unit else ""
        )
    if first.source_crs is not None:
        system += f". The data were projected from {shortest_name(first.source_crs)}"
    return {"Study area (window)": area, "Coordinate system (CRS)": system}


def _surveys(obs: Observation) -> list[Survey]:
    """An observation's surveys as they were given, which on a SpaceTime may be one a period."""
    given = arguments_of(obs).get("survey")
    return [given] if isinstance(given, Survey) else [s for s in given or () if s is not None]


def _survey_text(survey: Survey) -> str:
    what = "A map of effort"
    if survey.kind != "effort":
        what = counted(len(survey.ids), survey.kind.removesuffix("s"))
    if survey.limits:
        near, far = map(number, survey.limits)
        what += f", searched at distances from {near} to {far}"
    return f"{what}, covering an area of {number(survey.area)}"


def _covariates(observations: list[Observation]) -> dict[str, str]:
    """The values of each covariate that the model met."""
    texts, first = {}, observations[0]
    of_time = as_domain(first.domain).time_names()
    for name in (name for name in first.covariates if name not in (*of_time, DENSITY)):
        having = (obs for obs in observations if name in obs.covariates)
        values = np.concatenate([obs.covariates[name] for obs in having])
        if name in first.levels:
            text = f"A factor with the levels {listed(first.levels[name])}"
        else:
            text = f"Numbers from {number(np.nanmin(values))} to {number(np.nanmax(values))}"
        if isinstance(raster := layout_of(first).sources.get(name), Raster):
            text += f", on a raster of {len(raster.y):,} by {len(raster.x):,} pixels"
        elif isinstance(raster, Zones):
            text += f", in {counted(len(raster.values), 'polygon')}"
        texts[name] = text
    return texts


def _outline(subject: Subject) -> list[Block]:
    """A map of the data, where no later map shows the points or where they were looked for."""
    surveyed = [obs for obs in subject.patterns.values() if obs.survey is not None]
    pattern: PointPattern | None = surveyed[0].pattern if surveyed else subject.whole_pattern
    if pattern is None or not subject.shows_points or (subject.surfaces and not surveyed):
        return []
    surveys = _surveys(surveyed[0]) if surveyed else []
    text = "The points in their window"
    if surveyed:
        text += ", with the searched places shaded"
    return [picture(lambda: drawings.data_map(pattern, surveys), f"A map. {text}.", f"{text}.")]


def data_section(subject: Subject) -> list[Block]:
    """What was observed, where and when."""
    facts = _pattern_facts(subject)
    for site, rows in subject.rows.items():
        if subject.recipe is not None and subject.recipe.builder == "case_control":
            for name in ("cases", "controls"):
                facts[name.capitalize()] = f"{len(subject.recipe.arguments[name]):,}"
        else:
            facts[f"Values of “{site}”"] = _row_text(subject, site, rows)
    observations = subject.observations
    places = [*observations, *subject.rows.values(), subject.whole_pattern]
    windows = [place.window for place in places if place is not None]
    if not windows:
        return []
    facts |= _window_facts(windows[: max(len(observations), 1)])
    if observations and isinstance(cases := observations[0], Cases):
        periods = subject.posterior.periods()
        people = cases.at_risk.sum() / (periods.lengths.sum() if periods else 1)
        facts["Population at risk"] = number(people) + (", on average over time" if periods else "")
    surveys = (survey for obs in observations for survey in _surveys(obs))
    if texts := dict.fromkeys(map(_survey_text, surveys)):
        facts["Survey"] = "; ".join(list(texts)[:3]) + ("; and others" if len(texts) > 3 else "")
    if (periods := subject.posterior.periods()) is not None:
        facts["Periods"] = f"{periods}. Intensities are {periods.per}."
    blocks: list[Block] = [Facts(facts), *_outline(subject)]
    if observations and (covariates := _covariates(observations)):
        blocks += [Heading("Covariates"), Facts(covariates)]
    return blocks
