"""Which representation of a Matérn field suits a domain and a smoothness."""

import math
import numbers
from typing import Any
from weakref import WeakKeyDictionary

import jax

from lgcpzoo.blocks.fields.lattice import LatticeField
from lgcpzoo.blocks.fields.matern import MaternField
from lgcpzoo.blocks.fields.periodic import PeriodicField
from lgcpzoo.blocks.fields.spde import MeshField
from lgcpzoo.domains.domain import Domain
from lgcpzoo.domains.grids.grid import inner_cells, padding_cells
from lgcpzoo.domains.meshes.mesh import Mesh
from lgcpzoo.errors import InputError, positive

_mesh_fields: WeakKeyDictionary[Mesh, dict[int, MeshField]] = WeakKeyDictionary()


def check_smoothness(nu: object) -> None:
    """Refuse a fixed smoothness that is neither positive nor infinite."""
    if not isinstance(nu, jax.Array) and nu != math.inf:
        positive("nu", nu)


def build_field(
    domain: Domain,
    nu: Any,
    periodic: bool | None = None,
    *,
    truncated: bool = False,
    inner: tuple[int, ...] | None = None,
) -> MaternField:
    """The representation of a field that suits a domain and a smoothness.

    `inner` gives a grid other numbers of rows and columns within its padding.
    """
    fixed = isinstance(nu, numbers.Real)
    markov = fixed and nu in (1, 2) and not periodic
    if isinstance(domain, Mesh) and not markov:
        raise InputError("A field on a Mesh needs nu=1 or nu=2. For any other field, use a Grid.")
    if isinstance(domain, Mesh):
        built = _mesh_fields.setdefault(domain, {})
        if nu not in built:
            built[nu] = MeshField.build(domain.vertices, domain.mass(), domain.stiffness(), int(nu))
        return built[nu]
    margin = padding_cells(domain)
    rows, columns = (length + 2 * margin for length in inner or inner_cells(domain).shape)
    shape = rows, columns
    if markov:
        return LatticeField.build(shape, margin, domain.cell, int(nu))
    if periodic is False:
        raise InputError("A field with free edges needs nu=1 or nu=2; leave `periodic` out.")
    gaussian = fixed and nu == math.inf
    twice_nu = int(2 * nu) if fixed and 2 * nu in range(1, 12) else None
    return PeriodicField.build(
        shape, margin, domain.cell, gaussian=gaussian, truncated=truncated, twice_nu=twice_nu
    )
