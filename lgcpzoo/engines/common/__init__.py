"""What several engines share: the joint density, coordinates for it, and starting points."""
