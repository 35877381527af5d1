"""The models and engines of the check. They are small, since it must end within minutes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import lgcpzoo as lz


class Case(NamedTuple):
    """A model and the options of its fit.

    Attributes:
        factorises: Whether the fit factorises a sparse matrix, which an accelerator does in JAX.
        batches: Whether it has chains that an accelerator advances as one batch.
        search_error: The sd of the point at which an inexact search ends, in posterior sd.
    """

    build: Callable[[], Any]
    options: dict[str, Any]
    factorises: bool = False
    batches: bool = False
    search_error: float = 0.0


def trees_on_a_grid() -> Any:
    bei = lz.datasets.bei()
    grid = lz.Grid(bei.pattern.window, cell=12.5, pad=100)
    return lz.models.lgcp(
        bei.pattern,
        "~ elev + grad",
        bei.covariates,
        domain=grid,
        integration="cells",
        nugget=False,
        scales=1,
    )


def trees_without_a_field() -> Any:
    bei = lz.datasets.bei()
    return lz.models.poisson(bei.pattern, "~ elev + grad", bei.covariates)


def pines_on_a_grid(priors: dict[str, float] | None = None) -> Any:
    pines = lz.datasets.longleaf().pattern
    grid = lz.Grid(pines.window, cell=10, pad=40)
    return lz.models.lgcp(
        pines, domain=grid, integration="cells", priors=priors, nugget=False, scales=1
    )


def pines_with_a_known_covariance() -> Any:
    """`pcnl` mixes too slowly in a field's range and sigma for a short run to be compared."""
    return pines_on_a_grid({"range": 30.0, "sigma": 0.5})


def pines_on_a_mesh() -> Any:
    pines = lz.datasets.longleaf().pattern
    mesh = lz.Mesh(pines.window, max_edge=20, pad=40)
    return lz.models.lgcp(pines, domain=mesh, step=8, nugget=False, scales=1)


def marked_pines_on_a_mesh() -> Any:
    pines = lz.datasets.longleaf().pattern
    mesh = lz.Mesh(pines.window, max_edge=12, pad=40)
    return lz.models.marked_lgcp(
        pines, "dbh", family="lognormal", domain=mesh, nugget=False, scales=1
    )


def fires_by_year() -> Any:
    fires = lz.datasets.clmfires().pattern
    domain = lz.SpaceTime(lz.Grid(fires.window, cell=32, pad=64), "date", "year")
    return lz.models.lgcp(fires, domain=domain, integration="cells", nugget=False, scales=1)


def pines_without_a_field() -> Any:
    return lz.models.poisson(lz.datasets.longleaf().pattern, "~ x + y", step=20)


_LAPLACE = {"method": "laplace", "solver": "direct"}
_CHAINS = {"chains": 4, "warmup": 150, "draws": 250}

# The engines that most fits use come first, in case the time runs out.
CASES = {
    "laplace-grid": Case(trees_on_a_grid, _LAPLACE, factorises=True),
    "mcmc-grid": Case(trees_on_a_grid, {"method": "mcmc", **_CHAINS}, batches=True),
    "laplace-mesh": Case(marked_pines_on_a_mesh, _LAPLACE, factorises=True),
    "laplace-time": Case(fires_by_year, _LAPLACE | {"integrate": False}, factorises=True),
    "mcmc-mesh-float32": Case(
        pines_on_a_mesh, {"method": "mcmc", "precision": "float32", **_CHAINS}, batches=True
    ),
    # Both fits use the same probes, but rounding moves the end of the search by about 0.01 sd.
    "iterative-grid": Case(
        trees_on_a_grid,
        {"method": "laplace", "solver": "iterative", "draws": 400},
        search_error=0.02,
    ),
    "mle-no-field": Case(trees_without_a_field, {"method": "mle"}),
    "nuts-no-field": Case(pines_without_a_field, {"method": "nuts", **_CHAINS}, batches=True),
    "ram-no-field": Case(pines_without_a_field, {"method": "ram", **_CHAINS, "thin": 5}),
    # The search's error is from the scatter of the means over six seeds.
    "svi-grid": Case(pines_on_a_grid, {"method": "svi", "steps": 3000}, search_error=0.05),
    "pcnl-grid": Case(
        pines_with_a_known_covariance, {"method": "pcnl", **_CHAINS, "thin": 20}, batches=True
    ),
}
