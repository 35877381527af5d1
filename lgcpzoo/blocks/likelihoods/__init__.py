"""The likelihoods, which tie a model's log intensity to the data."""
