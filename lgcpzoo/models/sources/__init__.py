"""The log-Gaussian Cox process with the influence of source points."""
