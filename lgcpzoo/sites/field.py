"""The building block that puts a Gaussian field into a model."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.typing import NDArray

from lgcpzoo.errors import InputError, instance, positive
from lgcpzoo.fields import Field, LatticeField, Matern, MeshField, PeriodicField
from lgcpzoo.geometry.bilinear import interpolation
from lgcpzoo.geometry.mesh import Mesh
from lgcpzoo.linalg.sparsity import take
from lgcpzoo.sites.observation import Domain, Observation

# The key under which a field's site describes itself to our engines, and its name's ending.
FIELD_KEY = "lgcpzoo_field"
WHITE_SUFFIX = "_white"


class Projection(NamedTuple):
    """A field's value at each node, as a weighted sum of a few of its own values.

    `indices` and `weights` have a row for each term and a column for each node. Without
    `weights` there is one term, and without `indices` the nodes are the values themselves.
    """

    indices: NDArray[np.int32] | None
    weights: NDArray[np.float64] | None

    @classmethod
    def onto(cls, obs: Observation) -> "Projection":
        """The projection from an observation's domain to its nodes."""
        domain, nodes = obs.domain, obs._nodes
        assert domain is not None
        if obs._is_bilinear:
            cells, weights = interpolation(domain._inner, nodes.field_xy)
            return cls(cells.astype(np.int32), weights)
        if isinstance(domain, Mesh):
            vertices, weights = domain._barycentric(nodes.xy)
            return cls(vertices.T.astype(np.int32, order="C"), weights.T.copy())
        cells = node_tiles(obs)
        if np.array_equal(cells, np.arange(domain._inner.size)):
            return cls(None, None)
        return cls(cells[None].astype(np.int32), None)

    def __call__(self, values: jax.Array) -> jax.Array:
        if self.indices is None:
            return values
        if self.weights is None:
            return take(values, self.indices[0])
        # XLA fuses this into one loop, and runs a sum along an axis ten times as slowly.
        terms = zip(self.weights, self.indices, strict=True)
        return jnp.asarray(sum(weights * take(values, indices) for weights, indices in terms))


def node_tiles(obs: Observation) -> np.ndarray:
    """The tile of each node, in the map of an observation on a Grid."""
    nodes = obs._nodes
    tiles, first = obs._map.locate(nodes.xy), len(nodes.pieces)
    # A node on the window's boundary belongs to the cell on the inner side.
    tiles[first:] = tiles[nodes.pieces.locate(nodes.xy[first:])]
    return tiles


@dataclass
class FieldRequest:
    """What a model asks of a field. An engine that handles the field itself sets `at_nodes`."""

    field: Field
    matern: Matern
    observations: tuple[Observation, ...]
    at_nodes: list[jax.Array] | None = None

    @property
    def components(self) -> int:
        """How many values the field has at each place."""
        return getattr(self.field, "components", 1)

    def projection(self, obs: Observation) -> Projection:
        """From the field's values to an observation's nodes, one component after another."""
        one = obs._projection() if hasattr(obs, "_projection") else Projection.onto(obs)
        if self.components == 1 or one.indices is None:
            return one
        firsts = np.arange(0, self.field.value_size, self.field.value_size // self.components)
        indices = np.hstack([one.indices + first for first in firsts]).astype(np.int32)
        weights = None if one.weights is None else np.tile(one.weights, self.components)
        return Projection(indices, weights)


def check_smoothness(nu: Any) -> None:
    """Refuse a fixed smoothness that is neither positive nor infinite."""
    if not isinstance(nu, jax.Array) and nu != math.inf:
        positive("nu", nu)


_mesh_fields: WeakKeyDictionary[Mesh, dict[int, MeshField]] = WeakKeyDictionary()


def build_field(
    domain: Domain,
    nu: Any,
    periodic: bool | None = None,
    *,
    truncated: bool = False,
    inner: tuple[int, ...] | None = None,
) -> Field:
    """The representation of a field that suits a domain and a smoothness.

    `inner` gives a grid other numbers of rows and columns within its padding.
    """
    fixed = isinstance(nu, numbers.Real)
    markov = fixed and nu in (1, 2) and not periodic
    if isinstance(domain, Mesh):
        if not markov:
            raise InputError(
                "A field on a Mesh needs nu=1 or nu=2. For any other field, use a Grid."
            )
        built = _mesh_fields.setdefault(domain, {})
        if nu not in built:
            built[nu] = MeshField.build(domain.vertices, *domain._matrices, int(nu))
        return built[nu]
    rows, columns = (n + 2 * domain._margin for n in inner or domain._inner.shape)
    if markov:
        return LatticeField.build((rows, columns), domain._margin, domain.cell, int(nu))
    if periodic is False:
        raise InputError("A field with free edges needs nu=1 or nu=2; leave `periodic` out.")
    gaussian = fixed and nu == math.inf
    return PeriodicField.build(
        (rows, columns), domain._margin, domain.cell, gaussian=gaussian, truncated=truncated
    )


def matern_field(
    name: str,
    obs: Observation | Sequence[Observation],
    *,
    range: Any,
    sigma: Any,
    nu: Any = 1,
    periodic: bool | None = None,
) -> Any:
    """Draw a zero-mean Matérn field on an observation's domain; return its values at the nodes.

    Under NumPyro's own samplers the field is non-centred: the site `{name}_white` is standard
    normal, and the deterministic site `name` holds the field's values on the domain.

    Args:
        name: The field's name.
        obs: The observation whose domain carries the field. For a list of observations on one
            domain, the same field is returned at the nodes of each, in a list.
        range: sqrt(8 nu) / kappa, in the coordinates' units. The correlation there is about 0.14.
        sigma: The standard deviation.
        nu: The smoothness. 1 and 2 give a Markov field, which every engine serves. On a Grid, any
            other positive value, or a random variable, gives the periodic spectral field: 0.5 is
            the exponential covariance and `math.inf` the Gaussian.
        periodic: True uses the periodic field for nu = 1 and 2 as well.
    """
    observations: Any = tuple(obs) if isinstance(obs, Sequence) and obs else (obs,)
    for one in observations:
        instance("obs", one, Observation)
    domain, *others = (one.domain for one in observations)
    if any(other is not domain for other in others):
        raise InputError(f"Observations that share the field {name!r} must share one Grid or Mesh.")
    if domain is None:
        raise InputError(
            f"The field {name!r} needs a domain: use Observation(pattern, Grid(pattern.window))."
        )
    check_smoothness(nu)
    for label, value in (("range", range), ("sigma", sigma)):
        if not isinstance(value, jax.Array):
            positive(label, value)
        elif value.shape:
            raise InputError(f"The {label} of {name!r} must be a scalar, not shape {value.shape}.")

    at_nodes = place_field(
        name, observations, build_field(domain, nu, periodic), Matern(range, sigma, nu)
    )
    return at_nodes[0] if isinstance(obs, Observation) else at_nodes


def place_field(
    name: str, observations: tuple[Observation, ...], field: Field, matern: Matern
) -> list[jax.Array]:
    """Draw a field whose arguments are known to be good; return it at each observation's nodes."""
    request = FieldRequest(field, matern, observations)
    noise = dist.Normal().expand((field.white_size,)).to_event(1)
    white: Any = numpyro.sample(name + WHITE_SUFFIX, noise, infer={FIELD_KEY: request})
    if request.at_nodes is not None:
        return request.at_nodes
    values: Any = numpyro.deterministic(name, field.colour(matern, white)[0])
    return [request.projection(one)(values) for one in observations]
