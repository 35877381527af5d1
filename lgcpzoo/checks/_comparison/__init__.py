"""Cross-validation, and the comparison of fits by it."""
