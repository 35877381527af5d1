"""The style of all figures. It knows arrays and Shapely shapes, and nothing of models."""
