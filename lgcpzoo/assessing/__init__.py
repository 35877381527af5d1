"""The checks of one fit that need no refit. `lz.checks` has their public names."""
