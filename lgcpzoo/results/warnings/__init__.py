"""What `lz.fit` looks for in a finished fit, and warns of."""
