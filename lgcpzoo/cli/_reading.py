"""From flags and files to points, covariates and transects, all in one projection."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import Any

import lgcpzoo as lz
from lgcpzoo.cli._common import DATASETS, given_flags, pairs
from lgcpzoo.errors import warn

# The flags that `lz.read_points` takes, with their help.
_READING = {
    "x": "The column of x coordinates, if it is not named x, easting or longitude.",
    "y": "The column of y coordinates, if it is not named y, northing or latitude.",
    "layer": "The layer, sheet or archive member to read, if the file has several.",
    "encoding": "The encoding of a text table or a shapefile, such as cp1250.",
    "decimal": "The decimal mark of a text table, if the file leaves it in doubt.",
    "outside": "What to do with points outside the window or the periods. The default is error.",
    "missing": "What to do with points whose coordinates are missing. The default is error.",
    "absent": "What to do with rows that record an absence. The default is drop.",
}
_CHOICES = {"outside": ["error", "drop"], "missing": ["error", "drop"], "absent": ["drop", "keep"]}


def _columns(path: str, crs: str | None) -> list[str]:
    from lgcpzoo.data.io.vectors import read_shapes

    return list(map(str, read_shapes(path, None, crs)[1]))


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that describe the data."""
    add = parser.add_argument_group("data").add_argument
    add(
        "data",
        help="A file of points, or of polygons for aggregated_lgcp. It may also be the name of a "
        f"shipped data set: {', '.join(DATASETS)}.",
    )
    hint = "The polygon in which the points were looked for. A file of points needs it."
    add("--window", metavar="FILE", help=hint)
    hint = (
        "The column that names each point's replicate. If the window's file has that column too, "
        "each pattern has its own window."
    )
    add("--pattern", metavar="COLUMN", help=hint)
    hint = (
        "Polygons such as districts or strata, for each of which regions.csv has a row. The "
        "formula and --population may name their columns, and they are the default window."
    )
    add("--regions", metavar="FILE", help=hint)
    add("--length-unit", metavar="UNIT", help="The unit of the coordinates, if no CRS gives it.")
    hint = (
        "A raster or a file of polygons, with the name by which the formula calls it. Repeat this "
        "for each covariate."
    )
    add("--covariate", metavar="NAME=FILE", action="append", help=hint)
    for name, form, effect in (
        (
            "levels",
            "CODE:LABEL,...",
            "Treat a covariate as a factor with these labels, as in soil=1:wet,2:dry. With "
            "NAME=none, a raster of classes is read as numbers.",
        ),
        ("band", "BAND", "The band, variable or column to read from a covariate's file."),
        ("nodata", "NUMBER", "A covariate's code for missing pixels, or none if all are numbers."),
    ):
        add(f"--{name}", metavar=f"NAME={form}", action="append", help=effect)
    add(
        "--crs",
        help="The coordinate reference system of all files, such as EPSG:32632. It replaces what "
        "the files say, and 'none' says that they have none.",
    )
    add(
        "--project",
        metavar="CRS",
        help="Project all files to this system, or with 'auto' to one that suits the window. By "
        "default, a window is projected if it is in degrees or its system distorts areas.",
    )
    hint = "The system of the data's file alone, as for a table that is not in the window's."
    add("--data-crs", metavar="CRS", help=hint)
    hint = "Write the maps in this system, such as EPSG:4326. The default is the window's."
    add("--out-crs", metavar="CRS", help=hint)
    add = parser.add_argument_group(
        "reading points", "These flags apply to the points, and to --sources and --surveys."
    ).add_argument
    for name, hint in _READING.items():
        add(f"--{name}", choices=_CHOICES.get(name), help=hint)


def _levels(text: str) -> dict[float, str | None] | bool:
    if text == "none":
        return False
    try:
        entries = (entry.split(":") for entry in text.split(","))
        return {float(code): label or None for code, label in entries}
    except ValueError:
        raise lz.InputError(f"--levels takes soil=10:wet,20:dry, and not {text}.") from None


def _nodata(text: str) -> list[float] | bool:
    try:
        return text != "none" and [float(number) for number in text.split(",")]
    except ValueError:
        raise lz.InputError(f"--nodata takes elev=-9999, and not {text}.") from None


class Files:
    """The data that the flags name.

    Attributes:
        data, covariates: The points or polygons, and the maps, in the projection of `window`.
            Replicates are a dict, and `window` is then the largest of theirs.
        table: A row for each replicate, if one is known.
        regions: A GeoDataFrame of those that the results are given for, if any.
    """

    def __init__(self, options: argparse.Namespace) -> None:
        self._options, self._crs = options, options.crs
        self._reading = given_flags(options, _READING)
        self.covariates: dict[str, Any] = {}
        self.data: Any
        self.table: Any = None
        self.regions = options.regions and self._regions()
        if options.model == "aggregated_lgcp":
            if options.window is not None or options.data in DATASETS:
                raise lz.InputError(
                    "--model aggregated_lgcp takes a file of polygons, and no --window."
                )
            polygons = self._shapes(options.data, options.layer, options.data_crs or self._crs)
            self.window = self._read_window(polygons, None)
            self.data = self._with_counts(polygons)
        elif options.window is not None or (options.regions and options.data not in DATASETS):
            self._read_points(options.window or options.regions)
        elif options.data in DATASETS:
            self._refuse_idle_flags()
            data = getattr(lz.datasets, options.data)()
            if hasattr(data, "patterns"):
                self.data, self.table = dict(enumerate(data.patterns)), data.data
                self.window = data.patterns[0].window
            else:
                self.data, self.covariates = data.pattern, data.covariates
                self.window = self.data.window
        else:
            raise lz.InputError(
                f"{options.data} is none of {', '.join(DATASETS)}, and a file of points needs "
                "--window."
            )
        self._add_maps()
        if options.out_crs is not None:
            self._check_out_crs(options.out_crs)

    def _read_points(self, area: str) -> None:
        options, name = self._options, self._options.pattern
        self.window = self._read_window(area, self._crs)
        windows: Any = self.window
        if name is not None:
            if options.table is not None:
                self.table = self._table_of_patterns(name)
            if name.casefold() in map(str.casefold, _columns(area, self._crs)):
                to = self.window.crs if self.window.source_crs else None
                windows = lz.read_window(
                    area, pattern=name, crs=self._crs, to=to, unit=options.length_unit
                )
                self.window = max(windows.values(), key=lambda own: own.area)
            elif self.table is not None:
                windows = dict.fromkeys(self.table["pattern"], self.window)
        crs = options.data_crs or self._crs
        self.data = lz.read_points(options.data, windows, pattern=name, crs=crs, **self._reading)
        if name is not None and (empty := [key for key, own in self.data.items() if not len(own)]):
            text = f"{len(empty)} of {len(self.data)} patterns have no points (first: {empty[0]})"
            warn(
                f"{text}. They count as searched and empty; remove any that were not.",
                lz.DataWarning,
            )

    def _table_of_patterns(self, name: str) -> Any:
        from lgcpzoo.data.columns import column_named

        table = self._read_table()
        return table.rename(
            columns={column_named("--pattern, in --table,", name, table): "pattern"}
        )

    def _read_table(self) -> Any:
        options = self._options
        return lz.read_table(options.table, **given_flags(options, ["encoding", "decimal"]))

    def _regions(self) -> Any:
        """The polygons of --regions, whose rows are named by --id or by a column of identifiers."""
        from lgcpzoo.data.columns import column_named, names_an_identifier

        regions, given = self._shapes(self._options.regions, None, self._crs), self._options.id
        if given and self._options.model != "aggregated_lgcp":
            return regions.set_index(column_named("--id", given[0], regions), drop=False)
        names = regions.drop(columns=regions.geometry.name)
        texts = (key for key in names if names_an_identifier(key) or names[key].dtype.kind == "O")
        key = next((key for key in texts if names[key].is_unique), None)
        return regions.rename_axis("region") if key is None else regions.set_index(key, drop=False)

    def _refuse_idle_flags(self) -> None:
        options = self._options
        idle = [] if options.sources or options.surveys else list(self._reading)
        idle = [name for name in idle if name != "outside" or not options.time]
        if not (
            options.sources
            or options.surveys
            or options.covariate
            or options.transects
            or options.regions
        ):
            idle += list(given_flags(options, ["crs", "project"]))
        if idle := idle + list(
            given_flags(options, ["data_crs", "pattern", "table", "length_unit"])
        ):
            flag = idle[0].replace("_", "-")
            raise lz.InputError(f"--{flag} is for files, and {options.data} is built in.")

    def _check_out_crs(self, crs: str) -> None:
        """Find out before the fit whether its maps can be projected."""
        from lgcpzoo.data.projecting import transformer

        if self.window.crs is None:
            raise lz.InputError("--out-crs needs a window with a CRS. Name its own with --crs.")
        transformer(self.window.crs, crs)

    def _read_window(self, source: Any, crs: str | None) -> lz.Window:
        from lgcpzoo.data.crs import plane_of

        target = self._options.project
        to, unit = None if target == "auto" else target, self._options.length_unit
        window: lz.Window = lz.read_window(source, crs=crs, to=to, unit=unit)
        if target == "auto" and window.source_crs is None:
            window = lz.read_window(lz.project(window))
        if target or window.source_crs:
            plane = plane_of(window.crs)
            name = "" if plane.name == "unknown" else f" ({plane.name})"
            print(
                f"Projected to {window.crs}{name}. All lengths are in its units, the "
                f"{plane.axis_info[0].unit_name}. --project chooses another.\n"
            )
        return window

    def _shapes(self, path: str, layer: str | None, stated: str | None) -> Any:
        """A file's polygons and their attributes, as a GeoDataFrame in its own CRS."""
        from lgcpzoo.data.extras import from_geo_extra
        from lgcpzoo.data.io.vectors import read_shapes
        from lgcpzoo.data.projecting import transformer

        options = self._options
        shapes, table, crs = read_shapes(path, layer, stated, options.encoding, options.decimal)
        if crs is not None:
            transformer(crs, crs)  # refuses one that is not known
        frame = from_geo_extra("geopandas", "A file of polygons with values").GeoDataFrame
        return frame(table, geometry=shapes, crs=crs)

    def _with_counts(self, polygons: Any) -> Any:
        """The polygons in the window's CRS, with a row for each of those of --table."""
        from lgcpzoo.cli._joining import joined
        from lgcpzoo.data.projecting import in_plane_of

        options = self._options
        polygons = in_plane_of(self.window, polygons, "the polygons")
        if options.table is None:
            if options.id:
                raise lz.InputError("--id names the column by which --table is joined.")
            return polygons
        return joined(polygons, self._read_table(), options.id, options.time)

    def _add_maps(self) -> None:
        from lgcpzoo.data.io.vectors import GIS_ENDINGS

        files = pairs("--covariate", self._options.covariate or [])
        shared: dict[str, Any] = {"crs": self._crs, "window": self.window}
        options = {name: dict(shared) for name in files}
        for flag, convert in (("levels", _levels), ("band", str), ("nodata", _nodata)):
            for name, text in pairs(f"--{flag}", getattr(self._options, flag) or []).items():
                if name not in files:
                    raise lz.InputError(f"--{flag} names {name}, which no --covariate does.")
                options[name][flag] = convert(text)
        for name, path in files.items():
            if Path(path).suffix.lower() not in GIS_ENDINGS:
                counts = name == self._options.population
                self.covariates[name] = lz.read_raster(path, counts=counts, **options[name])
            elif {"levels", "nodata"} & set(options[name]):
                raise lz.InputError(f"--levels and --nodata are for rasters, and {name} is none.")
            else:
                polygons, column = self._shapes(path, None, self._crs), options[name].get("band")
                self.covariates[name] = polygons if column is None else (polygons, column)

    def of_regions(self, formula: str) -> dict[str, Any]:
        """Those columns of the regions that a formula names, as maps."""
        from lgcpzoo.blocks.formulas.design import formula_variables

        columns = () if self.regions is None else self.regions.columns
        return {
            name: (self.regions, name) for name in formula_variables(formula) if name in columns
        }

    def sites(self, path: str) -> Any:
        """Surveyed sites in the same window, at which absences and repeated visits are data."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lz.DuplicatePointsWarning)
            return self.sources(path, absent="keep")

    def sources(self, path: str, **options: str) -> Any:
        """A second pattern in the same window, or one in each replicate's."""
        reading = self._reading | options
        if self._options.data not in DATASETS:  # the layer is then that of the points
            reading.pop("layer", None)
        name = self._options.pattern
        windows = {key: own.window for key, own in self.data.items()} if name else self.window
        return lz.read_points(path, windows, pattern=name, crs=self._crs, **reading)

    def transects(self, path: str, half_width: float, **options: Any) -> lz.Survey:
        """The lines that were searched."""
        options |= given_flags(self._options, ["decimal"])
        return lz.read_transects(path, half_width, crs=self._crs, window=self.window, **options)
