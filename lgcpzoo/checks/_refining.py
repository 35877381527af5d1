"""Whether a fit's estimates depend on the resolution of its domain."""

import functools
from typing import Any

import jax
import numpy as np
import pandas as pd

from lgcpzoo.domains.observations.observation import Observation, arguments_of
from lgcpzoo.errors import InputError, collecting, whole
from lgcpzoo.fitting import fit as fit_model
from lgcpzoo.models.base.model import recipe_of
from lgcpzoo.result import Fit
from lgcpzoo.results.results import posterior_of


def _finer_arguments(args: tuple[object, ...]) -> tuple[object, ...]:
    """A function's arguments, with each observation on half its cell. Shared domains stay so."""
    finer_domain = functools.cache(lambda domain: domain.halved())

    @functools.cache
    def finer(obs: Observation) -> Observation:
        given, domain = arguments_of(obs), obs.domain and finer_domain(obs.domain)
        given["domain"] = domain
        if "step" in given:
            given["step"] /= 2
        return type(obs)(**given)

    changed = jax.tree.map(lambda arg: finer(arg) if isinstance(arg, Observation) else arg, args)
    if not finer_domain.cache_info().currsize:
        raise InputError(
            "To refine a function's domain, pass its Observation to lz.fit as an argument."
        )
    return tuple(changed)


def _finer(fit: Fit) -> tuple[Any, tuple[object, ...]]:
    """The fit's model and its arguments, at half the cell and with the same priors."""
    recipe = recipe_of(fit.model)
    if recipe is None:
        return fit.model, _finer_arguments(posterior_of(fit).args)
    arguments = recipe.arguments
    if arguments["domain"] is None:
        return recipe.changed(cell=arguments["cell"] / 2).build(), ()
    step = {"step": arguments["step"] / 2} if "step" in arguments else {}
    return recipe.changed(domain=arguments["domain"].halved(), **step).build(), ()


def _estimates(fit: Fit) -> pd.DataFrame:
    table = fit.summary()[["mean", "sd"]]
    if totals := list(posterior_of(fit).record.totals.values()):
        total = np.sum(totals, axis=0)
        table.loc["expected count"] = total.mean(), total.std(ddof=1)
    return table


def refine(fit: Fit, *, seed: int, **options: Any) -> pd.DataFrame:
    """Refit at half the cell, or half the edge, and report how far each estimate moved.

    The table has the fit's `mean` and `sd`, the refit's `finer_mean` and `finer_sd`, and `shift`,
    the change in the mean in the fit's sds. A shift above about 0.5 says that the estimate depends
    on the resolution. The refit has four times the cells, and takes about six times as long.

    Args:
        seed: The seed of the refit.
        options: For `lz.fit`. The default is the fit's own engine and options.
    """
    whole("seed", seed, least=0)
    if not posterior_of(fit).record.ranges:
        raise InputError("This model has no field, so it has no cell to halve.")
    with collecting():  # the data's warnings have been given
        model, args = _finer(fit)
    method = "mcmc" if fit.method == "numpyro" else fit.method
    inherited = posterior_of(fit).options if options.get("method", method) == method else {}
    finer = fit_model(model, *args, seed=seed, **{"method": method, **inherited, **options})
    table = _estimates(fit).join(_estimates(finer).add_prefix("finer_"))
    moved = table["finer_mean"] - table["mean"]
    return table.assign(shift=(moved / table["sd"]).where(table["sd"] > 0, 0))
