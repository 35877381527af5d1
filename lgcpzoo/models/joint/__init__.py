"""Models with data in rows: marks, cases and controls, surveyed sites, and polygons."""
