"""Models that have a simulator and no likelihood, and the engine that fits them."""
