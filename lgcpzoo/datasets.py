"""Classic point patterns, from the R package spatstat.data 3.0-0 (GPL, version 2 or later).

The sweat glands do not ship; `sweat_glands` reads them from your own copy.
"""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.window import Window
from lgcpzoo.errors import DuplicatePointsWarning, InputError, filtering

__all__ = [
    "Dataset",
    "ReplicatedDataset",
    "bei",
    "cells",
    "clmfires",
    "gorillas",
    "humberside",
    "lansing",
    "longleaf",
    "pyramidal",
    "spruces",
    "sweat_glands",
]

_FOLDER = Path(__file__).parent / "data" / "shipped"
_UNKNOWN = "the window's side"
_SOURCE = "Distributed in the R package spatstat.data, under the GPL (version 2 or later)."


@dataclass(frozen=True)
class Dataset:
    """A pattern, with what is needed to model it and to credit it.

    Attributes:
        name: The data set's name.
        pattern: The points, with their window and their marks.
        covariates: Rasters by name, as the models take them; empty if there are none.
        units: The unit of the coordinates.
        citation: Whom to credit.
    """

    name: str
    pattern: PointPattern
    covariates: dict[str, Raster]
    units: str
    citation: str


@dataclass(frozen=True)
class ReplicatedDataset:
    """Several patterns of one study, with what is known of each.

    Attributes:
        patterns: The replicates.
        data: A table with a row for each of them.
        name, units, citation: As for `Dataset`.
    """

    name: str
    patterns: list[PointPattern]
    data: pd.DataFrame
    units: str
    citation: str


def _load(name: str, units: str, citation: str, crs: str | None = None) -> Dataset:
    folder, unit = _FOLDER / name, None if units == _UNKNOWN else units
    table = pd.read_csv(folder / "points.csv")
    marks = table.drop(columns=["x", "y"])
    for column in marks:
        if column == "date":
            marks[column] = pd.to_datetime(marks[column])
        elif not pd.api.types.is_numeric_dtype(marks[column]):
            marks[column] = marks[column].astype("category")
    # The repeated locations are part of the published data, and each docstring gives them.
    with filtering("ignore", DuplicatePointsWarning):
        window = Window((folder / "window.wkt").read_text(), crs, unit=unit)
        pattern = PointPattern(table, window, marks)
    covariates = {}
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as file:
            values, levels = file["values"], file.get("levels")
            covariates[path.stem] = Raster(
                values, file["x"], file["y"], levels, crs=crs, length_unit=unit
            )
    return Dataset(name, pattern, covariates, units, f"{citation} {_SOURCE}")


def bei() -> Dataset:
    """3604 Beilschmiedia pendula trees in 1000 x 500 m of rain forest on Barro Colorado Island.

    Covariates: `elev` (m) and its gradient `grad`, on 5 m pixels.
    """
    return _load(
        "bei",
        "m",
        "Hubbell and Foster (1983), in Tropical Rain Forest: Ecology and Management, 25-41; "
        "Condit, Hubbell and Foster (1996), Journal of Tropical Ecology 12, 231-256; Condit "
        "(1998), Tropical Forest Census Plots. Supplied by R. Waagepetersen.",
    )


def cells() -> Dataset:
    """The centres of 42 biological cells, rescaled to the unit square. They are regular."""
    source = "Ripley (1977), Journal of the Royal Statistical Society B 39, 172-212."
    return _load("cells", _UNKNOWN, f"Crick and Ripley, in {source}")


def clmfires() -> Dataset:
    """8488 forest fires in Castilla-La Mancha, 1998 to 2007, in km.

    Marks: `cause`, `burnt_area` (ha), `date`, `julian_date`. Covariates: `elevation` (m) and
    `landuse` (10 levels), on 4 km pixels. Before 2004 many locations are district centroids.
    """
    return _load("clmfires", "km", "Supplied by J. Mateu.")


def gorillas() -> Dataset:
    """647 gorilla nests in the Kagwene sanctuary, Cameroon, in UTM zone 32N; 7 repeat a location.

    Marks: `group`, `season`, `date`. Covariates: `elevation` (m), `waterdist` (m) and
    `vegetation` (6 levels), on 31 m pixels, missing on 0.46% of the window, at its rim.
    """
    return _load(
        "gorillas",
        "m",
        "Collected by the Wildlife Conservation Society Takamanda-Mone Landscape Project, which "
        "asks to be acknowledged in any use. Funwi-Gabga and Mateu (2012), Stochastic "
        "Environmental Research and Risk Assessment 26, 793-811.",
        "EPSG:32632",
    )


def humberside() -> Dataset:
    """The homes of 62 children with leukaemia or lymphoma and of 141 controls, in North Humberside.

    Mark: `status`, "case" or "control". 12 repeat a location.
    """
    source = "Cuzick and Edwards (1990), Journal of the Royal Statistical Society B 52, 73-104."
    return _load("humberside", "100 m", f"Collected by R. Cartwright and F. Alexander. {source}")


def lansing() -> Dataset:
    """2251 trees in Lansing Woods, rescaled to the unit square; one repeats a location.

    Mark: `species` (6 levels).
    """
    publisher = "Agricultural Experiment Station, Michigan State University"
    return _load("lansing", "924 ft", f"Gerrard (1969), Research Bulletin 20, {publisher}.")


def longleaf() -> Dataset:
    """584 longleaf pines in 200 x 200 m of southern Georgia. Mark: `dbh`, the diameter in cm."""
    citation = "Platt, Evans and Rathbun (1988), The American Naturalist 131, 491-525."
    return _load("longleaf", "m", citation)


def pyramidal() -> ReplicatedDataset:
    """1400 pyramidal neurons in the cingulate cortex of 31 subjects, each in the unit square.

    Column: `group`, with 12 "control", 9 "schizoaffective" and 10 "schizophrenic" subjects.
    """
    folder = _FOLDER / "pyramidal"
    window = Window((folder / "window.wkt").read_text())
    by_subject = pd.read_csv(folder / "points.csv").groupby("pattern")
    patterns = [PointPattern(rows[["x", "y"]].to_numpy(), window) for _, rows in by_subject]
    data = pd.read_csv(folder / "patterns.csv", usecols=["group"], dtype="category")
    source = "Journal of the American Statistical Association 86, 618-625."
    citation = f"Diggle, Lange and Benes (1991), {source} {_SOURCE}"
    return ReplicatedDataset("pyramidal", patterns, data, _UNKNOWN, citation)


def spruces() -> Dataset:
    """134 Norway spruces in 56 x 38 m of Saxony. They are regular. Mark: `diameter` in m."""
    source = "Stoyan, Kendall and Mecke (1987), Stochastic Geometry and its Applications"
    return _load("spruces", "m", f"{source}; the collector is unknown.")


def sweat_glands(folder: str | os.PathLike[str]) -> dict[int, Dataset]:
    """The activated sweat glands of 15 subjects, by subject, with the rows in order of activation.

    Marks: `glandid`, and the subject's `group`. A frame of 2592 x 1944 pixels is 17.5 x 13 mm.

    Args:
        folder: Holds `glands.csv` and `meta.csv`, as the authors published them in the GitHub
            repository mikkoku/SweatPaper.
    """
    required = {"glands": "x y glandid subjectid", "meta": "subjectid group x0 y0 x1 y1"}
    tables = []
    for name, columns in required.items():
        path = Path(folder).expanduser() / f"{name}.csv"
        if not path.is_file():
            raise InputError(
                f"There is no {path}. Get it from the GitHub repository mikkoku/SweatPaper."
            )
        tables.append(pd.read_csv(path))
        if missing := [column for column in columns.split() if column not in tables[-1]]:
            raise InputError(f"{path} has no column {missing[0]!r}; it should have {columns}.")
    glands, meta = tables
    if unknown := set(glands["subjectid"]) - set(meta["subjectid"]):
        raise InputError(f"meta.csv has no row for subject {unknown.pop()}, who is in glands.csv.")
    citation = (
        "Kuronen, Myllymäki, Loavenbruck and Särkkä (2021); recorded by W. Kennedy's group, "
        "University of Minnesota."
    )
    subjects = {}
    for row in meta.itertuples():
        points = glands[glands["subjectid"] == row.subjectid].sort_values("glandid", kind="stable")
        marks = {"glandid": points["glandid"].to_numpy(), "group": [row.group] * len(points)}
        window = Window.box(row.x0, row.y0, row.x1, row.y1, unit="px")
        pattern = PointPattern(points[["x", "y"]], window, marks)
        name = f"subject {row.subjectid}"
        subjects[int(row.subjectid)] = Dataset(name, pattern, {}, "pixels", citation)
    return subjects
