"""Processes whose points arrive one by one: the soft core and the hard core."""
