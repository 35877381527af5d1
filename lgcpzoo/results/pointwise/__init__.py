"""The log-likelihood and the replicates of each small group of the data, as ArviZ needs them."""
