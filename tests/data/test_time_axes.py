import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lgcpzoo as lz
from lgcpzoo.data.changing import by_period
from lgcpzoo.data.period_labels import in_period_order

YEARS = lz.SpaceTime(None, "t", ["2010", "2011", "2012", "2013"]).periods
NUMBERS = lz.SpaceTime(None, "t", range(2010, 2014)).periods
EDGES = pd.date_range("2020-01", "2020-04", freq="MS")
LABELS = [
    pd.Index([2010, 2011, 2012]),
    pd.Index(["2010", "2011", "2012"]),
    pd.Index(["X2010", "cases_2011", "2012 [YR]"]),
    pd.Index(["2010-07", "2011Q3", "2012-W20"]),
    pd.period_range("2010", "2012", freq="Y"),
    pd.date_range("2010", "2013", freq="YE"),
    pd.date_range("2010", "2012", freq="YS", tz="Asia/Tokyo"),
    pd.interval_range(2010, 2013, closed="left"),
]


def months(zone=None):
    return lz.SpaceTime(None, "t", EDGES, zone=zone).periods


def cube(times, values, **attrs):
    values = np.asarray(values)[:, None, None].repeat(2, 1).repeat(2, 2)
    coords = {"time": times, "y": [25, 75], "x": [25, 75]}
    return xr.DataArray(values, coords, name="rain", attrs=attrs)


def read(value, periods):
    slices = by_period("Rain", value, periods, "t").slices
    return [lz.Raster.from_xarray(one).values[0, 0] if np.ndim(one) else one for one in slices]


@pytest.mark.parametrize("periods", [YEARS, NUMBERS], ids=["dates", "numbers"])
@pytest.mark.parametrize("labels", LABELS, ids=lambda labels: str(labels[0]))
def test_labels_decide_the_period_in_any_order(labels, periods):
    for order in [2, 0, 1], [2, 1, 0]:
        values = np.array([10.0, 11, 12])[order]
        assert read(pd.Series(values, labels[order]), periods) == [10, 11, 12]
        assert read(cube(labels[order], values), periods) == [10, 11, 12]
        table = pd.DataFrame([values] * 2, columns=labels[order])
        assert [one[0] for one in by_period("Rain", table, periods, "t", 2).slices] == [10, 11, 12]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([2011, 2012, 2013], "'2013' does not lie within"),
        ([2010, 2012], "period 2011 needs one label, and has none"),
        (["2010", "2011-01", "2011-02", "2012"], "has '2011-01' and '2011-02'"),
        (["2010/2011", "2012"], "'2010/2011' does not lie within"),
        (["2010", "2011", "2012", "Total"], "Total"),
        ([7, 8, 9], "labels are numbers"),
    ],
)
def test_a_label_without_a_partner_is_named(labels, message):
    with pytest.raises(lz.InputError, match=message):
        in_period_order("The counts", labels, YEARS)


def test_a_table_by_period_gives_a_covariate_for_each_column():
    points = lz.PointPattern([(0.5, 0.5)], lz.Window.box(0, 0, 1, 1), {"t": [2011]})
    weather = pd.DataFrame({"rain": [3, 1, 2], "wind": [*"cab"]}, [2012, 2011, 2010])
    obs = lz.Observation(points, lz.SpaceTime(None, "t", NUMBERS.edges), weather, step=1)
    assert list(obs.covariates["rain"][obs.counts > 0]) == [1]
    assert obs.levels["wind"][obs.covariates["wind"][obs.counts > 0][0]] == "a"


def test_position_serves_only_without_times():
    assert in_period_order("The counts", ["a", "b", "c"], YEARS) is None
    assert read(pd.Series([3, 1, 2]), NUMBERS) == [3, 1, 2]
    for value in pd.Series([1, 2, 3], [2011, 2012, 2013]), cube([2011, 2012, 2013], [1, 2, 3]):
        with pytest.raises(lz.InputError, match="no value in 1 of 3 periods .first: 2010"):
            read(value, NUMBERS)


def test_a_value_counts_in_each_period_for_its_share():
    assert read(pd.Series({2019: 1, 2020: 2}), months()) == [2, 2, 2]
    weeks = pd.period_range("2019-12-25", "2020-04-05", freq="W")
    weekly = pd.Series(np.arange(len(weeks)) ** 2.0, weeks)
    days = pd.date_range("2020-01-01", "2020-03-31")
    daily = pd.Series(weekly[days.to_period("W")].to_numpy(), days)
    assert read(weekly, months()) == pytest.approx(list(daily.resample("MS").mean()))


def test_a_period_that_was_partly_watched_takes_the_values_of_that_part():
    days = pd.date_range("2020-01-21", "2020-03-10")
    points = lz.PointPattern(
        np.linspace(0, 1, 1000).reshape(-1, 2), lz.Window.box(0, 0, 1, 1), {"t": days.repeat(10)}
    )
    periods = lz.SpaceTime(None, "t", "month").spanning(points).periods
    year = pd.date_range("2020-01-01", "2020-12-31")
    assert read(pd.Series(year.day, year), periods) == [26, 15, 5.5]
    assert read(pd.Series([1, 2, 3], EDGES[:3]), periods) == [1, 2, 3]


TWICE = EDGES[:3].repeat(2) + pd.to_timedelta([0, 9] * 3, unit="D")


def test_slices_are_masked_and_unpacked_before_their_mean():
    packing = {"scale_factor": 0.5, "add_offset": 100.0, "_FillValue": -5, "valid_max": 50}
    packed = cube(TWICE, np.array([2, 4, -5, 8, 10, 60], "i2"), **packing)
    for array in packed, xr.decode_cf(packed.to_dataset())["rain"], packed.isel(x=0, y=0):
        assert read(array, months()) == [101.5, 104, 105]


def test_an_undeclared_code_is_left_out_of_the_mean():
    values = [1.0, 3, -9999, 5, 6, 8]
    for value in pd.Series(values, TWICE), cube(TWICE, values):
        with pytest.warns(lz.DataWarning, match="Rain has -9999"):
            assert read(value, months()) == [2, 5, 7]


def test_a_period_takes_its_commonest_class():
    times = EDGES[:3].repeat(3) + pd.to_timedelta([0, 9, 19] * 3, unit="D")
    flags = {"flag_values": [1, 2, 3], "flag_meanings": "forest water burnt", "_FillValue": 0}
    cover = cube(times, [1, 3, 3, 3, 1, 0, 0, 0, 1], **flags)
    assert read(cover, months()) == read(cover[::-1], months()) == [2, 2, 0]
    assert read(cover.isel(x=0, y=0), months()) == ["burnt", "burnt", "forest"]
    assert read(pd.Series([*"abbaabccc"], times), months()) == [*"bac"]


@pytest.mark.parametrize("decoded", [True, False])
@pytest.mark.parametrize("zone", [None, "America/Lima"])
def test_cf_bounds_say_when_a_slice_holds(tmp_path, zone, decoded):
    data = cube(EDGES[1:], [1.0, 2, 3]).to_dataset()
    data["edges"] = ("time", "ends"), np.c_[EDGES[:-1], EDGES[1:]]
    data["time"].attrs["bounds"], data["time"].encoding["units"] = "edges", "days since 2000-01-01"
    data.to_netcdf(tmp_path / "rain.nc")
    data = xr.load_dataset(tmp_path / "rain.nc", decode_times=decoded)
    assert read(data["rain"], months(zone)) == [1, 2, 3]
    (tmp_path / "rain.nc").unlink()
    with pytest.raises(lz.InputError, match=r"time_start=dataset\['edges'\]\[:, 0\]"):
        read(data["rain"], months(zone))
    bounds = xr.decode_cf(data)["edges"].variable
    bounded = data["rain"].assign_coords(time_start=bounds[:, 0], time_end=bounds[:, 1])
    assert read(bounded, months(zone)) == [1, 2, 3]


def test_the_hours_of_a_cf_file_are_in_utc():
    hours = pd.date_range("2019-12-31", "2020-04-02", freq="h", tz="UTC")
    local = hours.tz_convert("Asia/Tokyo")
    since = ("time", np.arange(len(hours)), {"units": "hours since 2019-12-31"})
    for array in cube(hours, local.month).assign_coords(time=since), cube(hours, local.month):
        assert read(array, months("Asia/Tokyo")) == [1, 2, 3]


@pytest.mark.parametrize("zone", [None, "Europe/Madrid", "America/Lima"])
def test_maps_that_were_written_come_back_in_their_periods(tmp_path, zone):
    maps = cube(EDGES[:3], [1.0, 2, 3]).assign_coords(months(zone).coords())
    lz.write_map(maps, tmp_path / "rain.nc")
    again = xr.load_dataset(tmp_path / "rain.nc")["rain"]
    (tmp_path / "rain.nc").unlink()
    for periods in months(zone), months():
        assert read(maps, periods) == read(again, periods) == [1, 2, 3]


def test_maps_whose_times_were_moved_leave_their_old_ends_behind():
    maps = cube(EDGES[:3], [1.0, 2, 3]).assign_coords(time_end=("time", EDGES[1:].shift(1)))
    assert read(maps, months()) == [1, 2, 3]


@pytest.mark.parametrize("calendar", ["360_day", "noleap"])
def test_another_calendar_keeps_its_months(calendar):
    pytest.importorskip("cftime")
    days = xr.date_range("2020-01-01", periods=100, calendar=calendar, use_cftime=True)
    assert read(cube(days, days.month), months()) == [1, 2, 3]
