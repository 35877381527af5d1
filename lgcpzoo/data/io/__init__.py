"""Users' own files, in and out."""

from lgcpzoo.data.io.projections import project
from lgcpzoo.data.io.rasters import read_raster
from lgcpzoo.data.io.tables import read_table
from lgcpzoo.data.io.vectors import read_points, read_transects, read_window
from lgcpzoo.data.io.writing import write_map, write_table

__all__ = [
    "project",
    "read_points",
    "read_raster",
    "read_table",
    "read_transects",
    "read_window",
    "write_map",
    "write_table",
]
