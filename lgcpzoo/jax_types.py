"""Names for values that are NumPy's in Python, and JAX's inside compiled code."""

from typing import Any

import jax
import numpy as np

Array = jax.Array | np.ndarray
Scalar = Array | float
# Any nesting of tuples, lists, dicts and registered dataclasses, with arrays as its leaves.
PyTree = Any
