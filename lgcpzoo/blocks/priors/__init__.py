"""Prior distributions: their checks, their draws and their descriptions."""
