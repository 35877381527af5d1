import datetime

import numpy as np
import pandas as pd
import pytest

import lgcpzoo as lz
from lgcpzoo.domains.spacetime import dated, times_of
from tests.helpers import SQUARE

DAYS = pd.to_datetime(["2021-03-04", "2021-12-25"])


def pattern(times):
    xy = np.linspace(1, 99, 2 * len(times)).reshape(-1, 2)
    return lz.PointPattern(xy, SQUARE, {"when": times})


def read(times, **options):
    return times_of(lz.SpaceTime(None, "when", "month", **options), pattern(times))


@pytest.mark.parametrize(
    ("times", "dates"),
    [
        (["2021-03-04", "2021-12-25"], None),
        ([" 2021/3/4", "2021/12/25 00:00"], None),
        (["2021-03-04T00:00:00Z", "2021-12-25T00:00:00.000Z"], None),
        (["04/03/2021", "25/12/2021"], None),
        (["4.3.21", "25.12.21"], None),
        (["3/4/2021 12:00 AM", "12/25/2021 12:00 AM"], None),
        (["4 March 2021", "Dec 25, 2021"], None),
        (["4-Mar-21", "25-Dec-21"], None),
        ([datetime.date(2021, 3, 4), datetime.datetime(2021, 12, 25)], None),
        (pd.Categorical(["2021-03-04", "2021-12-25"]), None),
        (DAYS.to_period("D"), None),
        (DAYS.tz_localize("Australia/Sydney"), None),
        ([44259, 44555], "excel"),
        (["44259", "25/12/2021"], "excel"),
        ([42797, 43093], "excel-1904"),
        ([1614816000, 1640390400], "unix"),
        ([20210304, 20211225], "%Y%m%d"),
    ],
)
def test_dates_are_read_as_people_save_them(times, dates):
    assert list(read(times, dates=dates)) == list(DAYS)


def test_an_ambiguous_order_names_the_option_that_settles_it():
    with pytest.raises(lz.InputError, match=r"'04/03/2021' may begin .* dates='day-first'"):
        read(["01/01/2021", "04/03/2021"])
    assert read(["04/03/2021"], dates="day-first")[0].month == 3
    assert read(["04/03/2021"], dates="month-first")[0].month == 4


def test_offsets_follow_the_zone_that_is_named():
    times = ["2021-01-31T23:30:00Z", "2021-07-01T00:30+02:00", "2021-07-01 00:30"]
    with pytest.raises(lz.InputError, match="zone='Europe/Madrid'"):
        read(times)
    local = ["2021-02-01 00:30", "2021-07-01 00:30", "2021-07-01 00:30"]
    assert list(read(times, zone="Europe/Madrid")) == list(pd.to_datetime(local))


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([44259, 44555], {}, "holds numbers.*dates='excel'"),
        (["2021-03-04", None], {}, r"missing in 1 of 2 rows \(first: row 1"),
        (["2021-03-04", "2021-02-30"], {}, "no date in 1 of 2 rows.*2021-02-30"),
        (["2021-03-04", "March"], {}, "no date"),
        (["2021-03-04", "12:30"], {}, "no date"),
        (["25/12/2021", "12/25/2021"], {}, "mixes two orders"),
        (["25/12/2021"], {"dates": "month-first"}, "no such month"),
        ([20210304], {"dates": "excel"}, "centuries away"),
        (["2021-03-04"], {"dates": "european"}, "dates must be one of"),
        (["2021-03-04"], {"zone": "Madrid"}, "zone must name"),
        (["2021-03-04"], {"unit": "fortnight"}, "unit must be one of"),
    ],
)
def test_bad_times_are_refused(times, options, message):
    with pytest.raises(lz.InputError, match=message):
        read(times, **options)


@pytest.mark.parametrize(
    ("edges", "first", "count"),
    [
        ("year", "2021-01-01", 1),
        ("YE", "2021-01-01", 1),
        ("M", "2021-03-01", 10),
        ("quarter", "2021-01-01", 4),
        ("week", "2021-03-01", 43),
        ("28D", "2021-03-04", 11),
        ("YS-JUL", "2020-07-01", 2),
    ],
)
def test_a_frequency_spans_the_data(edges, first, count):
    domain = dated(lz.SpaceTime(None, "when", edges), pattern(DAYS))[0]
    assert (domain.edges[0], len(domain.edges)) == (pd.Timestamp(first), count + 1)


def test_a_length_spans_numbers_and_no_period_holds_its_last_edge():
    domain, _, found = dated(lz.SpaceTime(None, "when", 0.1), pattern([0.3, 0.7, 0.69]))
    assert list(domain.edges) == [0.3, 0.4, 0.5, 0.6, 0.7, 0.8]
    assert list(found) == [0, 4, 3]


def test_times_outside_the_periods_are_refused_or_dropped():
    points = pattern([1998, 2000, 1999])
    with pytest.raises(
        lz.InputError, match=r"1 of 3 points lie outside .*row 1, when=2000.*'drop'"
    ):
        dated(lz.SpaceTime(None, "when", [1998, 1999, 2000]), points)
    with pytest.warns(lz.DataWarning, match="dropped"):
        obs = lz.Observation(points, lz.SpaceTime(None, "when", [1998, 1999, 2000], outside="drop"))
    assert list(obs.pattern.marks["when"]) == [1998, 1999]


def test_a_last_period_that_was_hardly_watched_is_pointed_out():
    times = pd.date_range("2020-01-01", "2022-03-01", freq="3D")
    with pytest.warns(lz.DataWarning, match=r"leaves 8\d% of the last period empty"):
        dated(lz.SpaceTime(None, "when", "year"), pattern(times))


def test_months_are_equal_steps_of_unequal_length():
    periods = lz.SpaceTime(None, "when", pd.date_range("2020-01", "2020-05", freq="MS")).periods
    assert list(periods.lengths) == [31, 29, 31, 30]
    assert list(periods.steps()) == [1, 1, 1]
    assert list(periods.following(2)) == list(pd.to_datetime(["2020-06", "2020-07"]))
    assert periods.covariates()["season"][0] == pytest.approx(15.5 / 366)
    assert list(lz.SpaceTime(None, "t", [0, 1, 2, 3, 8]).periods.steps()) == [1, 1, 3]


@pytest.mark.parametrize(
    ("edges", "message"),
    [([1], "two or more"), ([2, 1], "must rise"), ("monthly", "no frequency"), (0, "positive")],
)
def test_bad_edges_are_refused(edges, message):
    with pytest.raises(lz.InputError, match=message):
        lz.SpaceTime(None, "when", edges)


def test_the_limits_count_periods():
    with pytest.raises(lz.InputError, match="5000 periods give .* longer periods"):
        lz.SpaceTime(lz.Grid(SQUARE), "when", range(5001))
    with pytest.raises(lz.InputError, match="With 's', .* periods give"):
        dated(lz.SpaceTime(None, "when", "s"), pattern(DAYS))
