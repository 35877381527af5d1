"""From flags and files to points, covariates and transects, all in one projection."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import lgcpzoo as lz
from lgcpzoo.cli._common import DATASETS, given_flags, pairs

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
_Data = TypeVar("_Data")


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
    hint = "A raster, with the name by which the formula calls it. Repeat this for each covariate."
    add("--covariate", metavar="NAME=FILE", action="append", help=hint)
    for name, form, effect in (
        (
            "levels",
            "CODE:LABEL,...",
            "Treat a covariate as a factor with these labels, as in soil=1:wet,2:dry. With "
            "NAME=none, a raster of classes is read as numbers.",
        ),
        ("band", "BAND", "The band or variable to read from a covariate's file."),
        ("nodata", "NUMBER", "A covariate's code for missing pixels, if its file declares none."),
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
        "default, only files in degrees are projected.",
    )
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


def _nodata(text: str) -> list[float]:
    try:
        return [float(number) for number in text.split(",")]
    except ValueError:
        raise lz.InputError(f"--nodata takes elev=-9999, and not {text}.") from None


class Files:
    """The data that the flags name.

    Attributes:
        data, covariates: The points or polygons, and the rasters, in the projection of `window`.
    """

    def __init__(self, options: argparse.Namespace) -> None:
        self._options, self._crs = options, options.crs
        self._reading = given_flags(options, _READING)
        self.covariates: dict[str, lz.Raster] = {}
        self.data: Any
        if options.model == "aggregated_lgcp":
            if options.window is not None or options.data in DATASETS:
                raise lz.InputError(
                    "--model aggregated_lgcp takes a file of polygons, and no --window."
                )
            self.window = self._read_window(options.data, options.layer)
            self.data = self._polygons(options.data)
        elif options.window is not None:
            self.window = self._read_window(options.window)
            self.data = self._points(options.data, self._reading)
        elif options.data in DATASETS:
            self._refuse_idle_flags()
            data = getattr(lz.datasets, options.data)()
            self.data, self.covariates = data.pattern, data.covariates
            self.window = self.data.window
        else:
            raise lz.InputError(
                f"{options.data} is none of {', '.join(DATASETS)}, and a file of points needs "
                "--window."
            )
        self._add_rasters()

    def _refuse_idle_flags(self) -> None:
        options = self._options
        idle = [] if options.sources or options.surveys else list(self._reading)
        idle = [name for name in idle if name != "outside" or not options.time]
        if not (options.sources or options.surveys or options.covariate or options.transects):
            idle += list(given_flags(options, ["crs", "project"]))
        if idle:
            raise lz.InputError(f"--{idle[0]} is for files, and {options.data} is built in.")

    def _read_window(self, path: str, layer: str | None = None) -> lz.Window:
        from lgcpzoo.data.crs import DegreesError, plane_of

        target = self._options.project
        if target is None:
            try:
                return lz.read_window(path, layer=layer, crs=self._crs)
            except DegreesError:
                target = "auto"
        projected = lz.project(
            path, None if target == "auto" else target, crs=self._crs, layer=layer
        )
        window = lz.read_window(projected)
        plane = plane_of(window.crs)
        name = "" if plane.name == "unknown" else f" ({plane.name})"
        print(
            f"Projected to {window.crs}{name}. All lengths are in its units, the "
            f"{plane.axis_info[0].unit_name}. --project chooses another.\n"
        )
        return window

    def _in_the_plane(
        self, path: str, read: Callable[[], _Data], project: Callable[[], _Data]
    ) -> _Data:
        """Read a file, and project it if it is in degrees or the user has asked for that."""
        from lgcpzoo.data.crs import DegreesError, PlaneError

        try:
            return read()
        except (DegreesError, PlaneError) as error:
            if isinstance(error, PlaneError) and self._options.project is None:
                raise
            if self.window.crs is None:
                raise lz.InputError(
                    f"{path} is in degrees, and the window has no CRS to project it to. If the "
                    "window is in degrees too, pass --crs EPSG:4326. If not, save it with its CRS."
                ) from None
        return project()

    def _points(self, path: str, reading: dict[str, Any]) -> lz.PointPattern:
        window = self.window
        checks = {name: reading[name] for name in _CHOICES if name in reading}
        parsing = {name: value for name, value in reading.items() if name not in checks}

        def project() -> lz.PointPattern:
            projected = lz.project(path, window.crs, crs=self._crs, **parsing)
            return lz.read_points(projected, window, **checks)

        read = partial(lz.read_points, path, window, crs=self._crs, **reading)
        return self._in_the_plane(path, read, project)

    def _polygons(self, path: str) -> Any:
        """A file's polygons and their attributes, as a GeoDataFrame."""
        from lgcpzoo.data.crs import require_projected, require_same
        from lgcpzoo.data.io.files import from_geo_extra
        from lgcpzoo.data.io.vectors import read_shapes

        layer, encoding = self._options.layer, self._options.encoding

        def read() -> Any:
            shapes, table, crs = read_shapes(path, layer, self._crs, encoding)
            require_projected(crs)
            require_same("the polygons", crs, self.window)
            frame = from_geo_extra("geopandas", "Counts in polygons").GeoDataFrame
            return frame(table.reindex(range(len(shapes))), geometry=shapes, crs=crs)

        options = {"crs": self._crs, "layer": layer, "encoding": encoding}
        return self._in_the_plane(path, read, partial(lz.project, path, self.window.crs, **options))

    def _add_rasters(self) -> None:
        files = pairs("--covariate", self._options.covariate or [])
        shared: dict[str, Any] = {"crs": self._crs, "window": self.window}
        options = {name: dict(shared) for name in files}
        for flag, convert in (("levels", _levels), ("band", str), ("nodata", _nodata)):
            for name, text in pairs(f"--{flag}", getattr(self._options, flag) or []).items():
                if name not in files:
                    raise lz.InputError(f"--{flag} names {name}, which no --covariate does.")
                options[name][flag] = convert(text)
        for name, path in files.items():
            read = partial(lz.read_raster, path, **options[name])
            project = partial(lz.project, path, **options[name])
            self.covariates[name] = self._in_the_plane(path, read, project)

    def sites(self, path: str) -> lz.PointPattern:
        """Surveyed sites in the same window, at which absences and repeated visits are data."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lz.DuplicatePointsWarning)
            return self.sources(path, absent="keep")

    def sources(self, path: str, **options: str) -> lz.PointPattern:
        """A second pattern in the same window."""
        reading = self._reading | options
        if self._options.window is not None:  # the layer is then that of the points
            reading.pop("layer", None)
        return self._points(path, reading)

    def transects(self, path: str, half_width: float, **options: Any) -> lz.Survey:
        """The lines that were searched."""
        from lgcpzoo.data.crs import require_same

        def read() -> lz.Survey:
            survey = lz.read_transects(path, half_width, crs=self._crs, **options)
            require_same("the transects", survey.crs, self.window)
            return survey

        def project() -> lz.Survey:
            projected = lz.project(path, self.window.crs, crs=self._crs)
            return lz.read_transects(projected, half_width, **options)

        return self._in_the_plane(path, read, project)
