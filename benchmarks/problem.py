"""The model that every program is timed on, and its export for the peers."""

from typing import Any

import numpy as np

from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.models.base.model import parts_of


def bei_model(cell: float = 10) -> Any:
    """bei with both covariates and default priors, on cells with 100 m of padding."""
    import lgcpzoo as lz

    bei = lz.datasets.bei()
    grid = lz.Grid(bei.pattern.window, cell=cell, pad=100)
    return lz.models.lgcp(
        bei.pattern,
        "~ elev + grad",
        bei.covariates,
        domain=grid,
        integration="cells",
        nugget=False,
        scales=1,
    )


def export(model: Any) -> dict[str, Any]:
    """The data, priors and starting point of an LGCP on a lattice, as plain lists."""
    obs, parts = model.observation, parts_of(model)
    beta, layout = parts["beta"], layout_of(obs)
    grid, margin = layout.domain.space, layout.domain.space.matrices().margin
    cells = np.arange(grid.size).reshape(grid.shape)[margin:-margin, margin:-margin]
    rates = [float(parts["field"].priors[name].rate) for name in ("range", "sigma")]
    return {
        "counts": obs.counts.tolist(),
        "weights": obs.weights.tolist(),
        "cell": (cells.ravel()[layout.node_tiles()] + grid.size * layout.node_periods).tolist(),
        "design": (beta.columns.T @ beta.mixing).tolist(),
        "offset": float(beta.centre[0]),
        "mixing": beta.mixing.tolist(),
        "beta_offset": beta.centre.tolist(),
        "shape": grid.shape,
        "margin": margin,
        "h": grid.cell,
        "range_rate": rates[0],
        "sigma_rate": rates[1],
        "start": np.log([rates[0] / np.log(2), np.log(2) / rates[1]]).tolist(),
    }
