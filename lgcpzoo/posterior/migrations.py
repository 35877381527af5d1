"""How a fit that an earlier release saved becomes one of the present format.

A file holds a builder's arguments, and the builder of the day makes the model again. So a change to
a default prior, to the name of an argument or to the wording of a prior changes the format, and the
files in tests/saved then fail. Leave those files as they are. Raise `storage.archive.FORMAT`, and
add a step here that, for example, writes the former default into the tree's arguments.
"""

from collections.abc import Callable
from typing import Any

# For each earlier format, a function from its plain tree to that of the next format.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {}
