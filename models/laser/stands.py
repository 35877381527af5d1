"""The simulated stands of Kuronen et al. (2018), and the laser estimators' errors in them."""

import functools
import math

import numpy as np
import pandas as pd
from scipy import optimize, special

import lgcpzoo as lz

RULES = ("visible", "center", "proportional", "complete")
WINDOW, STEMS = lz.Window.box(-20, -20, 20, 20), 160
# For each basal area in square metres a hectare, the article's mean diameter in metres.
MEAN_DIAMETERS = {3: 0.06, 12: 0.12, 20: 0.15, 35: 0.21}


def _in_plot(xy: np.ndarray) -> float:
    """The density of stems within 10 m of the centre."""
    return np.sum(np.hypot(*xy.T) < 10) / (100 * np.pi)


def errors(
    stands: list[lz.PointPattern],
    density: float,
    rules: tuple[str, ...] = RULES,
    clearance: float = 1,
    leave_out: bool = False,
) -> pd.DataFrame:
    """Each estimator's `bias`, that bias's standard `error`, and its `rmse`, in % of `density`.

    Subtracting each stand's departure from that density, within 10 m of the centre, takes most of
    the noise out of the bias.
    """
    rows = []
    for stand in stands:
        scan = lz.fieldwork.LaserScan(stand, (0, 0), 10, clearance=clearance)
        tables = {rule: scan.estimate(rule, leave_out=leave_out)["density"] for rule in rules}
        rows.append(100 * (pd.concat(tables) / density - 1))
    table = pd.DataFrame(rows).reset_index(drop=True)
    departures = np.array([_in_plot(stand.xy) for stand in stands]) - density
    steadied = table.sub(100 * departures / density, axis=0)
    rmse = np.sqrt((table**2).mean())
    return pd.DataFrame({"bias": steadied.mean(), "error": steadied.sem(), "rmse": rmse})


def poisson_errors(
    hectare: float, diameter: float, scans: int, seed: int = 0, **options: object
) -> pd.DataFrame:
    """The `errors` in Poisson stands with one diameter. No stem covers the centre."""
    rng, stands = np.random.default_rng(seed), []
    for _ in range(scans):
        xy = lz.simulate.poisson(WINDOW, hectare / 1e4, seed=rng).xy
        xy = xy if options.get("clearance", 1) else xy[np.hypot(*xy.T) > diameter / 2]
        stands.append(lz.PointPattern(xy, WINDOW, {"diameter": np.full(len(xy), diameter)}))
    return errors(stands, hectare / 1e4, **options)


def regular(gamma: float, rng: np.random.Generator) -> np.ndarray:
    """A Strauss pattern of 160 stems with a radius of 2 m. Gamma is 0 for a hard core.

    It lies on a torus, since free edges would draw stems away from the plot.
    """
    xy = rng.uniform(-20, 20, (STEMS, 2)) @ [1, 1j]
    proposals = rng.uniform(-20, 20, (20 * STEMS, 2)) @ [1, 1j]
    for step, proposal in enumerate(proposals):
        others = np.delete(xy, step % STEMS)
        gaps = others - np.array([[xy[step % STEMS]], [proposal]])
        before, after = np.sum(np.abs(gaps - 40 * np.round(gaps / 40)) < 2, axis=1)
        if after <= before or rng.random() < gamma ** (after - before):
            xy[step % STEMS] = proposal
    return np.column_stack([xy.real, xy.imag])


def clustered(reach: float, rng: np.random.Generator) -> np.ndarray:
    """An LGCP pattern of 160 stems, whose field has a correlation of 0.05 at `reach`."""
    cell = min(reach / 4, 1)
    field = lz.simulate.gaussian_field(
        WINDOW, range=0.745 * reach, sigma=1, nu=2, cell=cell, seed=rng
    )
    cells = rng.choice(field.values.size, STEMS, p=special.softmax(field.values.ravel()))
    rows, columns = np.divmod(cells, len(field.x))
    centres = np.column_stack([field.x[columns], field.y[rows]])
    return centres + rng.uniform(-cell / 2, cell / 2, (STEMS, 2))


def diameters(basal_area: int, rng: np.random.Generator) -> np.ndarray:
    """Weibull diameters with the article's mean and basal area, to the nearest 2 cm."""
    mean = MEAN_DIAMETERS[basal_area]
    ratio = 4 * basal_area / (1000 * np.pi) / mean**2
    shape = optimize.brentq(
        lambda k: math.gamma(1 + 2 / k) / math.gamma(1 + 1 / k) ** 2 - ratio, 1, 99
    )
    drawn = mean / math.gamma(1 + 1 / shape) * rng.weibull(shape, STEMS)
    return np.maximum(np.round(drawn / 0.02), 1) * 0.02


STANDS = {f"regular, gamma {gamma}": functools.partial(regular, gamma) for gamma in (0, 0.5)}
STANDS |= {f"clustered, {reach} m": functools.partial(clustered, reach) for reach in (1, 5, 10)}


def stand_errors(kind: str, scans: int, basal_areas: tuple[int, ...] = (12, 35)) -> pd.DataFrame:
    """The `errors` in one of `STANDS`, for each basal area."""
    rng = np.random.default_rng(0)
    places = [STANDS[kind](rng) for _ in range(scans)]
    tables = {}
    for area in basal_areas:
        stands = [lz.PointPattern(xy, WINDOW, {"diameter": diameters(area, rng)}) for xy in places]
        tables[area] = errors(stands, STEMS / WINDOW.area)
    return pd.concat(tables)
