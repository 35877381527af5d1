"""Labels decide what goes with what, in whatever order and form the values come."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import lgcpzoo as lz
from lgcpzoo.domains.observations.observation import arguments_of
from lgcpzoo.saving.storage import decode, encode

NAMES, CODES = ["west", "mid", "east", "coast"], ["01003", "01001", "39001", "01007"]
STRIPS = [shapely.box(x, 0, x + 1, 4) for x in range(4)]
TABLE = gpd.GeoDataFrame({"district": NAMES, "fips": CODES}, geometry=STRIPS)
YEARS = [2019, 2020, 2021]
CASES = pd.DataFrame(np.arange(12).reshape(4, 3) ** 2, pd.Index(NAMES, name="district"), YEARS)
DATED = lz.SpaceTime(None, "year", pd.date_range("2019", "2022", freq="YS"))


def by_row(areas, values):
    return np.bincount(areas.node_rows, values) / np.bincount(areas.node_rows)


def shuffled(table, rng):
    return table.iloc[rng.permutation(len(table))]


COLUMNS = {
    "series": lambda column: column,
    "unnamed": lambda column: column.rename_axis(None),
    "mapping": lambda column: column.to_dict(),
    "array": lambda column: column.to_xarray(),
    "table": lambda column: column.rename("value").reset_index(),
    "numbers for codes": lambda column: column.rename(
        dict(zip(NAMES, map(int, CODES), strict=True))
    ).rename_axis("FIPS"),
}


@pytest.mark.parametrize("form", COLUMNS)
@pytest.mark.parametrize("polygons", [TABLE, TABLE.set_index("district")], ids=["column", "index"])
def test_shuffling_values_by_polygon_changes_nothing(form, polygons):
    rng = np.random.default_rng(list(COLUMNS).index(form))
    counts, people, z = (COLUMNS[form](shuffled(CASES[year] + 1, rng)) for year in YEARS)
    order = rng.permutation(4)
    areas = lz.Areas(polygons.iloc[order], None, {"z": z}, counts=counts, population=people, step=2)
    found = np.c_[areas.observed, areas.population, by_row(areas, areas.covariates["z"])]
    np.testing.assert_allclose(found, CASES.to_numpy()[order] + 1)


def long(wide):
    return wide.rename_axis(columns="year").stack()


TABLES = {
    "wide": lambda wide: wide,
    "dates": lambda wide: wide.rename(columns=lambda year: pd.Timestamp(year, 7, 1)),
    "names": lambda wide: wide.add_prefix("cases_").reset_index(),
    "transposed": lambda wide: wide.T,
    "long": long,
    "long by time": lambda wide: long(wide).swaplevel().rename_axis([None, None]),
    "long table": lambda wide: long(wide).rename("n").reset_index(),
    "pairs": lambda wide: long(wide).to_dict(),
    "nested": lambda wide: wide.to_dict(),
    "array": lambda wide: xr.DataArray(wide.rename_axis(columns="year")).T,
}


@pytest.mark.parametrize("form", TABLES)
@pytest.mark.parametrize("edges", [DATED.edges, 1], ids=["dates", "from the labels"])
def test_shuffling_tables_by_period_changes_nothing(form, edges):
    rng = np.random.default_rng(list(TABLES).index(form))
    counts, people, z = (
        TABLES[form](shuffled(shuffled(CASES + more, rng).T, rng).T) for more in range(3)
    )
    domain = lz.SpaceTime(None, "year", edges)
    areas = lz.Areas(TABLE, domain, {"z": z}, counts=counts, population=people, step=4)
    people = areas.population / np.repeat(areas.domain.periods.lengths, 4)
    found = np.c_[areas.observed, people, by_row(areas, areas.covariates["z"])]
    np.testing.assert_allclose(found, CASES.to_numpy().T.reshape(-1, 1) + np.arange(3))


def test_a_table_may_repeat_each_polygon_in_each_period():
    rows = TABLE.assign(z=[4, 1, 3, 2]).merge(long(CASES).rename("cases").reset_index())
    rows = shuffled(rows, np.random.default_rng(0))
    domain = lz.SpaceTime(None, "year", "year")
    model = lz.models.aggregated_lgcp(rows, "Cases", "~ Z", field=False, domain=domain, step=4)
    areas, order = model.observation, rows["district"].unique()
    assert areas.observed.tolist() == CASES.loc[order].to_numpy().T.ravel().tolist()
    np.testing.assert_array_equal(areas.covariates["Z"], np.take([4, 1, 3, 2], areas.x.astype(int)))


def test_months_are_added_up_only_if_they_fill_the_years():
    months = pd.DataFrame(1, NAMES, pd.period_range("2019-01", "2021-12", freq="M"))
    assert set(lz.Areas(TABLE, DATED, counts=months, step=4).observed) == {12}
    with pytest.raises(lz.InputError, match="the period 2019 needs one label"):
        lz.Areas(TABLE, DATED, counts=months.iloc[:, :-2], step=4)


@pytest.mark.parametrize(
    ("polygons", "counts", "message"),
    [
        (TABLE, CASES[2019].rename({"mid": "middle"}), "'middle', which none of the polygons"),
        (TABLE, CASES[2019].drop("east"), r"1 of the 4 polygons \(first: 'east'\)"),
        (TABLE, CASES[2019].iloc[[0, 1, 1, 2, 3]], "2 values for 'mid'"),
        (TABLE.set_index("district"), pd.Series([1, 2, 3, 4]), "label 0, which none"),
        (TABLE, pd.Series([1, 2, 3, 4], [1, 2, 3, 4]), "label 4, which none"),
        (STRIPS, CASES[2019], "they have none"),
        (STRIPS, pd.Series([1, 2, 3, 4], [2, 0, 1, 3]), "sort_index.*to_numpy"),
    ],
)
def test_a_label_without_a_partner_is_named(polygons, counts, message):
    with pytest.raises(lz.InputError, match=message):
        lz.Areas(polygons, counts=counts, step=4)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        (long(CASES).drop(("east", 2020)), "'east' in 2020"),
        (CASES.rename(columns={2021: 2022}), "'2022' does not lie within"),
        (CASES.set_axis(["Feb", "Jan", "Mar"], axis=1), "out of order"),
        (CASES.set_axis(["t1", "t10", "t2"], axis=1), "out of order"),
    ],
)
def test_a_period_without_a_partner_is_named(counts, message):
    with pytest.raises(lz.InputError, match=message):
        lz.Areas(TABLE, DATED, counts=counts, step=4)


def test_rows_that_a_filter_left_go_by_position_beside_bare_polygons():
    counts = pd.Series([5, 6, 7, 8], [0, 2, 3, 7])
    assert lz.Areas(STRIPS, counts=counts, step=4).observed.tolist() == [5, 6, 7, 8]


def test_as_many_values_as_polygons_and_periods_need_labels():
    domain, rain = lz.SpaceTime(None, "t", range(5)), [5.0, 6.0, 7.0, 8.0]

    def laid_out(value):
        areas = lz.Areas(STRIPS, domain, {"rain": value}, counts=np.ones((4, 4)), step=4)
        areas = decode(encode(areas))
        return by_row(areas, areas.covariates["rain"]).reshape(4, 4)

    for bare in (rain, np.array(rain), pd.Series(rain)):
        with pytest.raises(lz.InputError, match="each of the polygons or one for each period"):
            laid_out(bare)
    np.testing.assert_allclose(laid_out(pd.Series(rain).rename_axis("region")), [rain] * 4)
    np.testing.assert_allclose(laid_out(pd.Series(rain).rename_axis("t")).T, [rain] * 4)
    places = pd.DataFrame({"x": range(4), "y": range(4), "t": [3, 2, 1, 0]})
    with pytest.raises(lz.InputError, match="each of the places or one for each period"):
        lz.Locations(places, domain, {"rain": rain})


def test_saved_polygons_keep_their_labels():
    areas = decode(encode(lz.Areas(TABLE.set_index("fips"), counts=CASES[2020], step=4)))
    read = arguments_of(areas)["polygons"].read
    by_code = pd.Series([1, 2, 3, 4], CODES).sort_index()
    assert read("population", by_code, None, None).tolist() == [1, 2, 3, 4]
    assert read("population", CASES[2021].sort_index(), None, None).tolist() == list(CASES[2021])


@pytest.mark.parametrize("domain", [None, DATED])
def test_shuffling_the_columns_of_places_changes_nothing(domain):
    rng = np.random.default_rng(0)
    columns = {"x": rng.random(9), "y": rng.random(9), "age": rng.random(9), "year": YEARS * 3}
    table = pd.DataFrame(columns, pd.Index(list("abcdefghi"), name="plot"))
    covariates = shuffled(table[["age", "year"]], rng)
    for given in (covariates, covariates.reset_index(), dict(covariates.items())):
        places = lz.Locations(table[["x", "y"]], domain, given)
        np.testing.assert_array_equal(places.covariates["age"], table["age"])
        if domain:
            assert places.covariates["period"].tolist() == [0, 1, 2] * 3


@pytest.mark.parametrize(("odd", "message"), [(-9999, "a code for a missing"), ("n/a", "'n/a'")])
def test_codes_for_missing_values_are_not_fitted(odd, message):
    with pytest.raises(lz.InputError, match=message):
        lz.Areas(STRIPS, None, {"z": [0.5, 1.5, odd, 2.5]}, step=4)


def test_listed_columns_keep_their_order_unless_they_name_the_periods():
    table = TABLE.join(CASES.add_prefix("n"), on="district")

    def first_polygon(edges):
        options = {"domain": lz.SpaceTime(None, "t", edges), "field": False, "step": 4}
        model = lz.models.aggregated_lgcp(table, ["n2021", "n2019", "n2020"], **options)
        return model.observation.observed[::4].tolist()

    assert first_polygon(range(2019, 2023)) == [0, 1, 4]
    assert first_polygon(range(4)) == [4, 0, 1]
