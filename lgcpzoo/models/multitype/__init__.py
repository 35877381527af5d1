"""Cox processes for several types of points: the log-Gaussian and the sigmoidal."""
