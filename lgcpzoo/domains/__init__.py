"""Where a field lives, and how data are laid on it."""
