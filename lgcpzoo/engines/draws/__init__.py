"""What an engine returns: its draws, and its report on them."""
