"""A fit as one HTML page for a colleague, and as a short table for a notebook."""
