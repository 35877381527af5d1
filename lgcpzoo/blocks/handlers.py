"""What the NumPyro handlers around a block ask of it: plates, masks, scales and given values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.primitives import CondIndepStackFrame, apply_stack

from lgcpzoo.errors import InputError

# The key that marks a message as a question of ours, and not a site of the model.
QUESTION_KEY = "lgcpzoo_question"


def _ask(name: str) -> dict[str, Any]:
    """Pass a message through the handlers. Unless one gives it a value, no trace records it."""

    def unanswered() -> None:
        del message["name"]

    message: dict[str, Any] = {"type": "param", "name": name, "fn": unanswered, "value": None}
    message |= {"args": (), "kwargs": {}, "scale": None, "cond_indep_stack": [], QUESTION_KEY: True}
    return apply_stack(message)


def substituted(name: str) -> Any:
    """The value that `Predictive` or `substitute` has for a name; None if there is none."""
    return _ask(name)["value"]


class _Masks(list[Any]):
    """Collects the masks that NumPyro's handlers would join by `&`, the innermost first."""

    __array_ufunc__ = None

    def __rand__(self, mask: Any) -> "_Masks":
        self.append(mask)
        return self


def batch_shape_of(plates: Sequence[CondIndepStackFrame]) -> tuple[int, ...]:
    """The shape that NumPyro gives a number which is sampled within some plates."""
    sizes = {plate.dim: plate.size for plate in plates}
    return tuple(sizes.get(dim, 1) for dim in range(min(sizes, default=0), 0))


@dataclass(frozen=True)
class Handlers:
    """The plates, masks and scales within which a model stands at present.

    Attributes:
        plates: The plates, from the leftmost dimension to the rightmost.
        masks: Each mask, the innermost first.
        scale: The product of the scales; None without any.
    """

    plates: list[CondIndepStackFrame]
    masks: Sequence[Any]
    scale: Any

    @classmethod
    def present(cls) -> "Handlers":
        """Ask the handlers."""
        answer, masks = _ask("_handlers"), _Masks()
        apply_stack({"type": "inspect", "fn": None, "value": True, "mask": masks})
        plates = sorted(answer["cond_indep_stack"], key=lambda plate: plate.dim)
        return cls(plates, list(masks), answer["scale"])

    @property
    def sizes(self) -> tuple[int, ...]:
        """The size of each plate."""
        return tuple(plate.size for plate in self.plates)

    @property
    def count(self) -> int:
        """The number of members of the plates; 1 outside any."""
        return math.prod(self.sizes)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """`sizes`, with a 1 for each dimension that no plate has."""
        return batch_shape_of(self.plates)

    @property
    def is_predicting(self) -> bool:
        """Whether the whole model's density is switched off, which is how `Predictive` runs it."""
        return bool(self.masks) and self.masks[-1] is False

    @property
    def words(self) -> str:
        """The plates, for a message."""
        return " and ".join(f"the plate {plate.name!r} of {plate.size}" for plate in self.plates)

    def by_member(self, what: str, value: Any) -> Any:
        """One number as it is, or else a vector with a value for each member of the plates."""
        shape = np.shape(value)
        if not shape:
            return value
        if not self.plates:
            raise InputError(
                f"{what} must be one number, and has the shape {shape}. Only within numpyro.plate "
                "may it have a value for each member. To leave ground out, use a Survey."
            )
        try:
            whole = self.sizes if shape == self.sizes else self.batch_shape
            return jnp.broadcast_to(jnp.asarray(value), whole).ravel()
        except ValueError:
            raise InputError(
                f"{what} has the shape {shape}, within {self.words}. Give one number, or one for "
                "each member."
            ) from None

    def mask_of(self, name: str) -> jax.Array | None:
        """Whether a site counts, in all or for each member; None if no mask says so."""
        masks = [self.by_member(f"The mask of {name!r}", one) for one in self.masks]
        masks = [mask for mask in masks if mask is not True]
        return jnp.all(jnp.array(jnp.broadcast_arrays(*masks)), axis=0) if masks else None

    def scale_of(self, name: str) -> Any:
        """The scale of a site, in all or for each member; None if it has none."""
        return self.by_member(f"The scale of {name!r}", self.scale)

    def power_of(self, name: str) -> jax.Array | None:
        """The factor that masks and scales together put on a site's log density, if any."""
        factors = [one for one in (self.mask_of(name), self.scale_of(name)) if one is not None]
        return jnp.asarray(math.prod(factors), dtype=float) if factors else None
