"""The observations of a NumPyro plate, as one observation and as the rows of one array."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np

from lgcpzoo.domains.domain import Lattice
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.replicates import Replicates, plots_of
from lgcpzoo.errors import InputError, instance


def stack(values: Sequence[Any]) -> Any:
    """Join a vector for each observation of a plate into one array, with a row for each.

    Short rows are filled out with their last value, as are those of `matern_field` in a plate.
    `observe` ignores the filling.

    Args:
        values: Such as `[obs.covariates["elev"] for obs in plots]`.
    """
    instance("values", values, Sequence)
    if not values or any(np.ndim(row) != 1 for row in values):
        raise InputError("stack takes a list of vectors, each with a value for each node.")
    xp: Any = jnp if any(isinstance(row, jax.Array) for row in values) else np
    return xp.concatenate([xp.asarray(row) for row in values])[_rows(list(map(len, values)))]


def _rows(lengths: Sequence[int]) -> np.ndarray:
    """Where each entry of the filled rows lies among the vectors, joined end to end."""
    ends = np.cumsum(lengths)[:, None]
    return np.minimum(ends - np.array(lengths)[:, None] + np.arange(max(lengths)), ends - 1)


class Plate(Replicates):
    """The members of a plate, which are named by their positions.

    Attributes:
        real: Members by nodes; which entries of a row are nodes, and not its filling.
    """

    def __init__(self, members: Sequence[Observation]) -> None:
        super().__init__({str(number): obs for number, obs in enumerate(members)}, covariates=False)
        lengths = list(map(len, members))
        self._places = _rows(lengths).astype(np.int32)
        self.real = np.arange(max(lengths)) < np.array(lengths)[:, None]

    def as_rows(self, values: Any) -> Any:
        """Values at all nodes, along the last axis, as a row for each member."""
        if self.real.all():
            return values.reshape(*values.shape[:-1], *self.real.shape)
        return values[..., self._places]

    def joined(self, rows: Any) -> Any:
        """The inverse of `as_rows`, for one array of rows."""
        return rows.ravel() if self.real.all() else rows.ravel()[np.flatnonzero(self.real)]

    def require_one_batch(self, name: str) -> None:
        """Refuse domains on which the members' fields cannot be computed together."""
        kinds = set()
        for space, integration in {(obs.domain, obs.integration) for obs in self.plots.values()}:
            matrices = space.matrices()
            sizes = matrices[1:] if isinstance(matrices, Lattice) else space
            kinds.add((sizes, space.is_stepped(integration)))
        if len(kinds) > 1:
            domains = dict.fromkeys(f"{obs.domain}" for obs in self.plots.values())
            raise InputError(
                f"The field {name!r} is one batch, so its observations need one Mesh, or Grids "
                f"with the same cell, pad and interpolation, and the same integration. They have "
                f"{' and '.join(list(domains)[:2])}. Give them those, or use a loop."
            )


# An engine knows that two fields meet at the same nodes by their having the same observation.
_plates: WeakValueDictionary[tuple[Observation, ...], Plate] = WeakValueDictionary()


def plate_of(name: str, obs: Any, count: int, where: str) -> Plate:
    """The `count` members of a user's observation or list. `where` has the plates in words."""
    members = tuple(obs) if isinstance(obs, Sequence) else (obs,) * count
    for member in members:
        instance("obs", member, Observation)
        layout = layout_of(member)
        if layout.periods is not None or layout.pools is not None or plots_of(member):
            raise InputError(
                f"{name!r} is within {where}, which takes no SpaceTime and no Areas. Use a loop, "
                "with a new name for each."
            )
    if len(members) != count:
        raise InputError(
            f"{name!r} is within {where}, and has a list of {len(members)} observations. Give one "
            "for each member of the plate, or one for all. For a single field that the "
            "observations share, move the call out of the plate."
        )
    if (plate := _plates.get(members)) is None:
        plate = _plates[members] = Plate(members)
    return plate
