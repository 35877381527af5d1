"""Exact sampling with BlackJAX, in coordinates that make the posterior nearly isotropic."""
