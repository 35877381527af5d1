"""The job of a risk map: imdepi at the defaults, excursion sets, and suppressed counts."""

import time

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial.distance import cdist

import lgcpzoo as lz
from tests.districts import districts
from tests.helpers import SQUARE, external, matern_correlation

pytestmark = pytest.mark.validate

# The true fields lie on pixels, of which 3 by 3 make one of the fits' cells.
SIDE, CELL = 60, 5
AXIS = (np.arange(SIDE) + 0.5) * 100 / SIDE
CENTRES = np.stack(np.meshgrid(AXIS, AXIS), axis=-1).reshape(-1, 2)
PIXELS = shapely.box(*(CENTRES - 50 / SIDE).T, *(CENTRES + 50 / SIDE).T)


def test_imdepi_goes_from_cases_to_a_forecast_with_one_warning():
    folder, start = external("imdepi"), time.perf_counter()
    table = pd.read_csv(folder / "regions.csv", dtype={"district": str}, index_col="district")
    regions = gpd.GeoDataFrame(table[["population"]], geometry=gpd.GeoSeries.from_wkt(table["wkt"]))
    points = pd.read_csv(folder / "points.csv")
    dates = {"date": pd.Timestamp("2002") + pd.to_timedelta(points["t"], "D")}
    with pytest.warns(lz.DuplicatePointsWarning):
        cases = lz.PointPattern(points[["x", "y"]], lz.Window(regions, unit="km"), dates)
    years = lz.SpaceTime(None, "date", "year")
    fit = lz.fit(lz.models.lgcp(cases, population=regions, domain=years), seed=0)
    fit.plot()
    raised = fit.excursion(1)
    before = time.perf_counter()
    risks = fit.relative_risk(regions, by_period=True)
    after = time.perf_counter()
    lz.plot_map(risks, regions)
    ahead = fit.series(ahead=1).isel(time=-1)
    fit.forecast(1)
    plt.close("all")
    print(f"{time.perf_counter() - start:.0f} s in all, and {after - before:.1f} s for the table")

    assert fit.warnings == []
    assert len(regions.join(risks)) == 413 * 7
    assert risks["observed"].sum() == pytest.approx(risks["expected"].sum()) == 636
    # The known cluster is in the city and the county of Aachen, and in Heinsberg.
    overall = risks["median"].groupby("district").mean()
    cluster = regions.loc[overall.nlargest(3).index].sort_index()
    assert list(cluster.index) == ["05313", "05354", "05370"]
    in_cluster = shapely.contains_xy(cluster.union_all(), *np.meshgrid(raised["x"], raised["y"]))
    assert raised["inside"].values[:, in_cluster].any(axis=1).all()
    assert 0 < raised["inside"].sum() < (raised["exceedance"] > 0.95).sum()
    assert ahead["realised_lower"] < 636 / 7 < ahead["realised_upper"]
    assert (fit.summary()["sd"] < fit.summary().eval("upper - lower")).all()


def people_in_pixels(table):
    """Districts by pixels."""
    shared = shapely.area(shapely.intersection(np.asarray(table.geometry)[:, None], PIXELS))
    return shared * (table["people"] / table.area).to_numpy()[:, None]


def field_root(range_, sigma):
    return sigma * np.linalg.cholesky(matern_correlation(cdist(CENTRES, CENTRES), range_, 1))


def in_cells(values):
    return values.reshape(SIDE // 3, 3, SIDE // 3, 3).mean(axis=(1, 3))


def excursion_trials(count):
    """For the risk and the intensity: whether the set is right, its size, and the same for the
    cells that each exceed with that probability."""
    table, root = districts(), field_root(40, 0.8)
    people, density = people_in_pixels(table).sum(axis=0), (table["people"] / table.area).to_numpy()
    tree, grid = shapely.STRtree(table.geometry), lz.Grid(SQUARE, CELL, 100)
    for seed in range(count):
        rng = np.random.default_rng(seed)
        risk = np.exp(root @ rng.standard_normal(len(root)))
        risk /= np.average(risk, weights=people)
        rate = 600 / people.sum() * risk
        xy = CENTRES.repeat(rng.poisson(rate * density.max() * (100 / SIDE) ** 2), axis=0)
        xy = xy + rng.uniform(-50 / SIDE, 50 / SIDE, xy.shape)
        kept = rng.uniform(0, density.max(), len(xy)) < density[tree.nearest(shapely.points(xy))]
        options = {"population": (table, "people"), "domain": grid, "nugget": False, "scales": 1}
        model = lz.models.lgcp(lz.PointPattern(xy[kept], SQUARE), **options)
        fit, found = lz.fit(model, method="laplace", seed=seed), []
        truths = {"risk": (risk, 1), "intensity": (rate * people * (SIDE / 100) ** 2, 0.06)}
        for of, (truth, threshold) in truths.items():
            maps, is_above = fit.excursion(threshold, of=of), in_cells(truth) > threshold
            for cells in (maps["inside"].values, maps["exceedance"].values > 0.95):
                found += [is_above[cells].all(), cells.sum()]
        yield found


@pytest.mark.filterwarnings("ignore::lgcpzoo.errors.ResolutionWarning")  # the grid is fixed
def test_an_excursion_set_is_wholly_right_as_often_as_it_says():
    found = np.reshape(list(excursion_trials(200)), (200, 2, 4)).mean(axis=0)
    print(found)
    right, size, singly_right, _ = found.T
    assert (right >= 0.93).all()
    assert (size > 10).all()
    assert (singly_right < 0.8).all()


def published(counts):
    return np.where(counts < 5, "<5", counts.astype(str))


def covers(draws, truth):
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return (low <= truth) & (truth <= high)


def test_the_rates_interval_covers_with_a_third_of_the_counts_suppressed():
    shapes = [shapely.box(i, j, i + 1, j + 1) for j in range(10) for i in range(10)]
    found = []
    for seed in range(300):
        counts = np.random.default_rng(seed).poisson(5.7, 100)
        options = {"field": False, "nugget": False, "step": 1}
        model = lz.models.aggregated_lgcp(shapes, published(counts), **options)
        draws = lz.fit(model, method="laplace", seed=seed).count()
        found.append([np.mean(counts < 5), covers(draws / 100, 5.7)])
    hidden, covered = np.mean(found, axis=0)
    print(hidden, covered)
    assert 0.3 < hidden < 0.36
    assert 0.86 <= covered <= 0.94


def suppressed_trials(count, **options):
    """The share of the counts that are hidden; and the coverage of the overall rate, and of the
    hidden districts' rates."""
    table, root = districts(60), field_root(50, 0.5)
    people = people_in_pixels(table)
    for seed in range(count):
        rng = np.random.default_rng(seed)
        means = people @ np.exp(root @ rng.standard_normal(len(root)))
        means *= 480 / means.sum()
        counts = rng.poisson(means)
        model = lz.models.aggregated_lgcp(table, published(counts), population="people", **options)
        fit = lz.fit(model, method="laplace", seed=seed)
        rows = fit.counts(table, interval=0.9)
        is_covered = (rows["lower"] <= means) & (means <= rows["upper"])
        yield np.mean(counts < 5), covers(fit.count(), 480), is_covered[counts < 5].mean()


def test_the_default_model_covers_the_rates_of_suppressed_districts():
    hidden, overall, singly = np.mean(list(suppressed_trials(100)), axis=0)
    print(hidden, overall, singly)
    assert 0.3 < hidden < 0.42
    assert overall >= 0.8
    assert 0.85 <= singly <= 0.95
