"""The result of a fit: its tables, maps, totals and plots."""
