"""The level-set Cox process, whose window is divided into classes."""
