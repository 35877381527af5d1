"""Users' own files, in and out."""

from lgcpzoo.io.projecting import project
from lgcpzoo.io.rasters import read_raster
from lgcpzoo.io.vectors import read_points, read_transects, read_window
from lgcpzoo.io.writing import write_map, write_table

__all__ = [
    "project",
    "read_points",
    "read_raster",
    "read_transects",
    "read_window",
    "write_map",
    "write_table",
]
