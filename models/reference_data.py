"""Reading the data sets that may not be redistributed, each from a folder of plain files."""

import warnings
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import shapely

import lgcpzoo as lz

# The prior of every coefficient in the reference fits by TMB.
VAGUE = dist.Normal(0, 1000**0.5)


def window(folder: Path) -> lz.Window:
    return lz.Window((folder / "window.wkt").read_text())


def points(folder: Path) -> lz.PointPattern:
    table = pd.read_csv(folder / "points.csv")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.DuplicatePointsWarning)
        return lz.PointPattern(table, window(folder), table.drop(columns=["x", "y"]))


def mesh(folder: Path, area: lz.Window | None = None) -> lz.Mesh:
    parts = (pd.read_csv(folder / f"mesh_{name}.csv") for name in ("vertices", "triangles"))
    return lz.Mesh.from_triangles(area or window(folder), *parts)


def raster(path: Path) -> lz.Raster:
    with np.load(path) as file:
        return lz.Raster(file["values"], file["x"], file["y"])


def regions(folder: Path) -> tuple[np.ndarray, pd.DataFrame]:
    table = pd.read_csv(folder / "regions.csv")
    return shapely.make_valid(shapely.from_wkt(table.pop("wkt").to_numpy())), table


def field_priors(shortest: float, largest: float) -> dict:
    scales = {"range": lz.priors.PCRange(shortest, 0.05), "sigma": lz.priors.PCSigma(largest, 0.05)}
    return scales | {"beta": VAGUE}


def pbc(data: Path) -> lz.models.Model:
    """Primary biliary cirrhosis in north-east England, with the reference's mesh and priors."""
    homes = points(data / "pbc")
    cases, controls = (homes[homes.marks["status"] == kind] for kind in ("case", "control"))
    options = {"domain": mesh(data / "pbc", homes.window), "priors": field_priors(5, 1)}
    return lz.models.case_control(cases, controls, nugget=False, scales=1, **options)


def pbc_areas(data: Path, formula: str = "~ IMD", *, defaults: bool = False) -> lz.models.Model:
    """The same cases, counted in 545 areas."""
    folder = data / "pbc_areas"
    shapes, table = regions(folder)
    people = {"population": table["pop"], "density": raster(folder / "population.npz")}
    options = {} if defaults else {"domain": mesh(folder), "priors": field_priors(1000, 1)}
    covariates = {"IMD": table["IMD"]}
    return lz.models.aggregated_lgcp(
        shapes, table["count"], formula, covariates, nugget=False, scales=1, **people, **options
    )


def flora(data: Path, *, field: bool = True, area: lz.Window | None = None) -> lz.models.Model:
    """One plant's presence-only records in New South Wales, and 8223 surveyed sites.

    `area` replaces the window over which the records' intensity is integrated.
    """
    folder = data / "flora"
    records, surveys = points(folder), pd.read_csv(folder / "surveys.csv")
    covariates = {name: raster(folder / f"{name}.npz") for name in ("MNT", "D_Main")}
    priors = field_priors(20, 2) | {"bias_beta": VAGUE} if field else None
    options = {"domain": mesh(folder, records.window), "priors": priors, "field": field}
    records = records[records.marks["species"] == "sp1"]
    records = records if area is None else lz.PointPattern(records.xy, area)
    return lz.models.integrated(
        records,
        surveys,
        "~ MNT",
        covariates,
        response="sp1",
        bias="~ D_Main",
        nugget=False,
        scales=1,
        **options,
    )


def outbreak(data: Path, name: str) -> lz.models.Model:
    """Foot-and-mouth disease in Cumbria ("fmd"), or Burkitt's lymphoma in Uganda ("burkitt")."""
    days, shortest = {"fmd": (28, 5), "burkitt": (730, 10)}[name]
    cases = points(data / name)
    domain = lz.SpaceTime(mesh(data / name, cases.window), "t", days * np.arange(9), unit="day")
    return lz.models.lgcp(
        cases, domain=domain, priors=field_priors(shortest, 2), nugget=False, scales=1
    )


def burglaries(data: Path, months: int = 12, **options: object) -> lz.models.Model:
    """Birmingham's burglaries in the first months of 2022, counted in 132 areas."""
    shapes, table = regions(data / "birmingham")
    edges = pd.date_range("2022-01-01", periods=months + 1, freq="MS")
    counts = table[[f"t{month + 1}" for month in range(months)]]
    domain = lz.SpaceTime(None, "month", edges, unit="year", **options)
    return lz.models.aggregated_lgcp(
        shapes, counts, population=table["pop"], domain=domain, nugget=False, scales=1
    )
