"""The Poisson process and the log-Gaussian Cox process, searched whole or by a survey."""
