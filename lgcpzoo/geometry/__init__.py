"""Windows, patterns, rasters, domains and quadrature, in NumPy and Shapely."""
