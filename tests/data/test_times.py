import datetime

import numpy as np
import pandas as pd
import pytest

import lgcpzoo as lz
from lgcpzoo.domains.spacetime import dated, mark_of, read_spans, times_of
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
        ([4032021, 25122021], "%d%m%Y"),
        ([3042021.0, 12252021.0], "%m%d%Y"),
        (["21-03-04", "21-12-25"], "year-first"),
        (["2021-W09-4", "2021W516"], None),
        (["Thu Mar 4 00:00:00 2021", "25th December 2021"], None),
        (["20210304T000000Z", "20211225T0000Z"], None),
        (["04.03.2021, 00:00", "25.12.2021, 0:00:00,0"], None),
        (["04MAR2021:00:00:00", "25DEC2021:00:00:00"], None),
        ([20210304, "2021-12-25"], None),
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
        (["2021-03-04 12:30", "now"], {}, "no date"),
        (["2021-03-04", ""], {}, "no date"),
        (["2021-03-04", "Mar-21"], {}, "no date"),
        (["2021-03-04", "44259"], {}, "no date"),
        (["2021-03-04", "2021-03-04 25:00"], {}, "no date"),
        (["2021-03-04/2021-03-01"], {}, "no date"),
        (["25/04/21", "31/04/21"], {}, "no date.*31/04/21"),
        (["21-03-14", "21-04-15"], {}, "2014-03-21 with dates='day-first'.*2021-03-14 with"),
        (["04/03"], {"dates": "%d/%m"}, "no year"),
        (["2021-03"], {"dates": "%Y-%Q"}, "no format"),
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
        ("Y-JUN", "2020-07-01", 2),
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


@pytest.mark.parametrize(
    ("time", "dates", "start", "end"),
    [
        ("2020", None, "2020-01-01", "2021-01-01"),
        (2020, None, "2020-01-01", "2021-01-01"),
        ("2020-02", None, "2020-02-01", "2020-03-01"),
        ("February 2020", None, "2020-02-01", "2020-03-01"),
        (202002, "%Y%m", "2020-02-01", "2020-03-01"),
        ("2020Q2", None, "2020-04-01", "2020-07-01"),
        ("2020-W01", None, "2019-12-30", "2020-01-06"),
        ("2020-W53", "%G-W%V", "2020-12-28", "2021-01-04"),
        ("2020 10", "%Y %U", "2020-03-08", "2020-03-15"),
        (pd.Period("2020-03-04", "W-SAT"), None, "2020-03-01", "2020-03-08"),
        ("29/02/2020", None, "2020-02-29", "2020-03-01"),
        ("2020-06-01/2020-06-30", None, "2020-06-01", "2020-07-01"),
        ("2020-06-01/15", None, "2020-06-01", "2020-06-16"),
        ("2020-06/08", None, "2020-06-01", "2020-09-01"),
        ("2010/2014", None, "2010-01-01", "2015-01-01"),
        ("2010-2014", None, "2010-01-01", "2015-01-01"),
        ("2021-08-13T10:00Z/2021-08-16T00:00Z", None, "2021-08-13 10:00", "2021-08-16"),
        ("2021-08-13T10:00/11:30", None, "2021-08-13 10:00", "2021-08-13 11:30"),
        ("13/08/2021 3:15 pm", None, "2021-08-13 15:15", "2021-08-13 15:15"),
    ],
)
def test_a_date_lasts_as_long_as_it_says(time, dates, start, end):
    domain = lz.SpaceTime(None, "when", "year", dates=dates)
    spans = read_spans(domain, *mark_of(domain, pattern([time])))
    assert (spans.starts[0], spans.ends[0]) == (pd.Timestamp(start), pd.Timestamp(end))


@pytest.mark.parametrize(
    ("time", "short", "long"),
    [
        ("2021", "month", "year"),
        ("2021-03", "week", "quarter"),
        ("2021-W13", "month", "week"),
        ("2021-03-05", "hour", "day"),
        ("2021-03-20/04-02", "month", "year"),
    ],
)
def test_a_date_belongs_only_to_a_period_that_holds_it_whole(time, short, long):
    points = pattern(["2021-03-04T12:00", time])
    with pytest.raises(lz.InputError, match="not tell the period in 1 of 2 rows.*row 1"):
        dated(lz.SpaceTime(None, "when", short), points)
    with pytest.warns(lz.DataWarning, match="across their edges.*dropped"):
        assert len(dated(lz.SpaceTime(None, "when", short, outside="drop"), points)[1]) == 1
    assert len(dated(lz.SpaceTime(None, "when", long), points)[1]) == 2


def test_a_column_of_whole_days_does_not_tell_the_hour():
    with pytest.raises(lz.InputError, match="not tell the period"):
        dated(lz.SpaceTime(None, "when", "12h"), pattern(pd.date_range("2021", periods=3)))


@pytest.mark.parametrize(
    ("form", "dates"), [("%d-%b-%y", None), ("%d/%m/%y", None), ("%y%m%d", "%y%m%d")]
)
def test_a_year_of_two_digits_is_never_in_the_future(form, dates):
    year = datetime.date.today().year
    days = pd.DatetimeIndex([f"{k}-12-31" for k in range(year - 99, year + 1)])
    assert list(read(days.strftime(form), dates=dates)) == list(days)


def test_the_edges_tell_the_century():
    domain = lz.SpaceTime(None, "when", ["1910", "1915", "1920"])
    assert list(times_of(domain, pattern(["4-Mar-12", "4-Mar-19"])).year) == [1912, 1919]


@pytest.mark.parametrize(
    "frequency", ["W", "W-SAT", "W-MON", "2W", "ME", "2ME", "BME", "QE-NOV", "YE-JUN", "SMS", "50h"]
)
def test_a_frequency_counts_as_pandas_does_and_a_forecast_continues_it(frequency):
    times = pd.date_range("2020-02-29", "2023-12-31", freq="31h")
    early = times[times < "2021"]
    domain, _, found = dated(lz.SpaceTime(None, "when", frequency), pattern(early))
    assert list(np.bincount(found)) == list(pd.Series(1, early).resample(frequency).sum())
    edges = domain.edges.append(domain.periods.following(2))
    later = pd.Series(1, times).resample(frequency).sum()[: len(edges) - 1]
    assert list(np.diff(times.searchsorted(edges))) == list(later)


@pytest.mark.parametrize(("start", "frequency"), [("2021-01-04", "28D"), ("2020-12-31", "ME")])
def test_a_forecast_continues_the_frequency_of_edges_that_were_listed(start, frequency):
    edges = pd.date_range(start, periods=6, freq=frequency)
    assert list(lz.SpaceTime(None, "when", edges[:3]).periods.following(3)) == list(edges[3:])


def test_times_in_two_zones_are_aligned_or_refused():
    instants = pd.to_datetime(["2021-01-31 23:30"], utc=True)
    both = pattern(instants), pattern(instants.tz_convert("Asia/Tokyo"))
    with pytest.raises(lz.InputError, match="zones Asia/Tokyo and UTC"):
        lz.SpaceTime(None, "when", "month").spanning(*both)
    domain = lz.SpaceTime(None, "when", "month").spanning(both[1])
    assert times_of(domain, both[0])[0] == pd.Timestamp("2021-02-01 08:30")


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
    with pytest.raises(lz.InputError, match="2 times .* get 7104 periods, nearly all"):
        dated(lz.SpaceTime(None, "when", "hour"), pattern(DAYS))
