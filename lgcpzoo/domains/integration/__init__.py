"""Quadratures of a window, of polygons, and of what a survey searched."""
