import numpy as np
import pandas as pd
import pytest

import lgcpzoo as lz
from lgcpzoo.domains.spacetime import dated
from lgcpzoo.saving.migrations import _read_as_before
from lgcpzoo.saving.storage import decode, encode
from tests.helpers import SQUARE


def pattern(times):
    xy = np.random.default_rng(0).uniform(0, 100, (len(times), 2))
    return lz.PointPattern(xy, SQUARE, {"t": times})


def periods_of(times, edges, **options):
    return lz.SpaceTime(None, "t", edges, **options).spanning(pattern(times)).periods


def by_period(obs):
    number = obs.covariates["period"].astype(int)
    return np.bincount(number, obs.counts), np.bincount(number, obs.weights) / SQUARE.area


ZONES = None, "Europe/Madrid", "America/Sao_Paulo", "Australia/Lord_Howe", "Asia/Kathmandu"
# The frequencies, each with a time between events that divides its periods finely.
STEPS = {"YE-JUN": "1D", "quarter": "6h", "month": "2h", "W-SAT": "30min", "28D": "2h"}
STEPS |= {"day": "5min", "5h": "1min", "hour": "12s", "20min": "4s"}


@pytest.mark.parametrize("seed", range(45))
def test_a_steady_rate_comes_out_steady(seed):
    rng, zone = np.random.default_rng(seed), ZONES[seed % 5]
    frequency, step = list(STEPS.items())[seed % 9]
    step, count = pd.Timedelta(step), rng.integers(500, 4000)
    # The records reach well over a change of the zone's clock.
    changes = {
        "America/Sao_Paulo": ["2017-10-15 03:00", "2018-02-18 02:00"],
        "Australia/Lord_Howe": ["2017-09-30 15:30", "2018-03-31 15:00"],
    }.get(zone, ["2017-10-29 01:00", "2018-03-25 01:00"])
    start = pd.Timestamp(changes[seed % 2], tz="UTC") - step * rng.integers(count)
    margin = pd.Timedelta(hours=2)
    start, count = start - margin, count + 2 * margin // step
    times = pd.date_range(start, periods=count, freq=step).tz_convert(zone)
    domain, _, found = dated(lz.SpaceTime(None, "t", frequency, unit="second"), pattern(times))
    due = domain.periods.lengths / step.total_seconds()
    assert np.abs(np.bincount(found) - due)[1:-1].max(initial=0) < 1
    # A gap in which a dozen events were due is not yet most unlikely.
    assert np.abs(np.bincount(found) - due).max() <= 13


def test_random_records_keep_their_ends_unless_they_stop_short():
    for seed in range(30):
        times = np.random.default_rng(seed).uniform(0, 4, 600)
        assert list(periods_of(times, 1).lengths) == [1] * 4
        short = periods_of(times[(times > 0.3) & (times < 3.5)], 1).lengths
        assert short == pytest.approx([0.7, 1, 1, 0.5], abs=0.05)


@pytest.mark.parametrize("written", [lambda days: days, lambda days: days.strftime("%d/%m/%Y")])
def test_records_by_the_day_end_with_their_last_day(written):
    days = pd.date_range("2021-01-03", "2021-03-29").repeat(20)
    obs = lz.Observation(pattern(written(days)), lz.SpaceTime(None, "t", "month"), step=100)
    for one in obs, decode(encode(obs)):
        assert by_period(one)[1] == pytest.approx([29, 28, 29])
    periods = obs.domain.periods
    assert "watched from 2021-01-03 to 2021-03-30" in repr(periods)
    assert list(periods.steps()) == [1, 1]
    longer = obs.domain.with_edges(periods.edges.append(periods.following(2)))
    assert list(longer.periods.lengths) == [29, 28, 29, 30, 31]


@pytest.mark.parametrize(
    ("times", "edges"),
    [
        (pd.date_range("2020-01", "2020-12", freq="MS"), "month"),
        (pd.date_range("2020-01", "2021-01", freq="ME"), "month"),
        (pd.date_range("2020-01", "2021-12", freq="MS") + pd.Timedelta(days=14), "year"),
        (pd.date_range("2020-01", "2021-01", freq="ME"), "quarter"),
        (pd.Index([2010, 2011, 2012]), 1),
        (pd.Index([day for day in pd.date_range("2019", "2022") if 3 < day.month < 9]), "year"),
        (pd.Index([day for day in pd.date_range("2019", "2021") if 3 < day.month < 9]), "year"),
    ],
)
def test_coarse_or_seasonal_records_fill_their_periods(times, edges):
    assert periods_of(times.repeat(100), edges).watched is None


def test_edges_that_were_listed_or_declared_watched_count_in_full():
    days = pd.date_range("2021-01-01", "2021-02-10").repeat(20)
    assert list(periods_of(days, ["2021-01", "2021-02", "2021-03"]).lengths) == [31, 28]
    assert list(periods_of(days, "month", empty="watched").lengths) == [31, 28]


def test_a_domain_that_is_used_again_follows_its_new_records():
    days = pd.date_range("2021-01-01", "2021-02-20").repeat(20)
    domain = lz.SpaceTime(None, "t", "month").spanning(pattern(days[:820]))
    assert list(domain.periods.lengths) == [31, 10]
    assert list(domain.spanning(pattern(days)).periods.lengths) == [31, 20]


def test_years_without_records_are_asked_about():
    years = np.repeat([2011, 2013, 2016], 50)
    with pytest.raises(lz.InputError, match="3 of 6 periods.* 2012 to 2013, 2014 to 2016. If"):
        periods_of(years, 1)
    with pytest.warns(lz.DataWarning, match="2012 to 2013.*taken as watched"):
        periods_of(years, range(2011, 2018))
    for empty, lengths in ("watched", [1] * 6), ("unwatched", [1, 0, 1, 0, 0, 1]):
        obs = lz.Observation(pattern(years), lz.SpaceTime(None, "t", 1, empty=empty), step=100)
        assert by_period(decode(encode(obs)))[1] == pytest.approx(lengths)


def test_sparse_records_may_leave_periods_empty():
    for seed in range(20):
        assert periods_of(np.random.default_rng(seed).uniform(0, 200, 60), 1).unwatched == ()


@pytest.mark.parametrize("stray", ["2091-01-17", "1900-01-01", "2009-06-05"])
@pytest.mark.parametrize("edges", ["hour", "month", "year"])
def test_a_stray_date_is_named(stray, edges):
    days = [*pd.date_range("2019-01-01", "2019-12-31").astype(str), stray]
    with pytest.raises(lz.InputError, match=f"1 of 366 times .*row 365, {stray}"):
        periods_of(days, edges)


def test_a_date_that_strays_by_less_is_named_with_the_empty_periods():
    days = [*pd.date_range("2019-01-01", "2019-12-31").astype(str), "2020-08-17"]
    with pytest.warns(lz.DataWarning, match="2020-01-01 to 2020-08-01.*beyond them, 2020-08-17"):
        periods_of(days, "month")


@pytest.mark.parametrize(
    ("times", "options", "counts"),
    [
        (["2021", "2021-03-04"], {}, [1, 1]),
        (["21-03-20", "20-03-21"], {"outside": "drop"}, [0, 1]),
        ([2112021, 21032021], {"dates": "%d%m%Y"}, [1, 1]),
    ],
)
def test_a_domain_of_format_2_reads_its_dates_as_it_did(times, options, counts):
    edges = ["2021-01", "2021-02", "2021-04"]
    tree = encode(lz.SpaceTime(None, "t", edges, zone="Europe/Madrid", **options))
    _read_as_before(tree["parts"])
    with lz.errors.collecting():
        obs = lz.Observation(pattern(times), decode(tree), step=100)
    assert np.allclose(by_period(obs), [counts, [31, 59]])


def test_a_fit_counts_the_watched_time_and_forecasts_whole_periods(tmp_path):
    days = pd.date_range("2017-03-01", "2020-08-14")
    points = pattern(days[days.year != 2018].repeat(2))
    domain = lz.SpaceTime(None, "t", "year", empty="unwatched")
    heat = pd.Series({2020: 3, 2019: 1, 2018: 2, 2017: 0})
    model = lz.models.poisson(points, "~ heat", {"heat": heat}, domain=domain, step=100)
    lz.fit(model, method="mle", seed=0).save(tmp_path / "fit.nc")
    fit = lz.load(tmp_path / "fit.nc")
    assert "watched from 2017-03-01 to 2020-08-15, 1 of them unwatched" in str(fit)
    series = fit.series(ahead=1, covariates={"heat": pd.Series({2021: 2})})
    assert series["median"].values == pytest.approx([612, 730, 730, 454, 730], rel=0.01)
    assert np.isnan(series["observed"][1])
    with pytest.warns(lz.DataWarning, match="'heat' was fitted from 0 to 3"):
        fit.forecast_count(1, covariates={"heat": [30]})
