"""Formulas such as "~ elev + grad": their design matrices, and their regressions."""
