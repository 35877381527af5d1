"""Between a problem's parameters and fields, and the values of NumPyro's sites."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import log_density

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.handlers import QUESTION_KEY
from lgcpzoo.blocks.latent import VALUES_SUFFIX, WHITE_SUFFIX
from lgcpzoo.engines.runtime.compiling import QuickJit
from lgcpzoo.engines.runtime.threads import TRACING
from lgcpzoo.engines.tracing.arguments import call
from lgcpzoo.engines.tracing.problem import Problem

Sites = dict[str, Any]


def _run(model: Any, args: tuple[object, ...], value_of: Callable[[Sites], Any]) -> Sites:
    """NumPyro's trace of a model, with a value from `value_of` for each site that has one."""

    def supplied(site: Sites) -> Any:
        return value_of(site) if site["type"] != "deterministic" and site["value"] is None else None

    with TRACING, handlers.trace() as trace, handlers.substitute(substitute_fn=supplied):
        call(model, args)
    return trace


class SiteValues:
    """Converts the draws of one traced model, a row for each.

    Attributes:
        shapes: The shape of each sampled site, and of each field's noise and values.
        centred: The variables whose `LocScaleReparam` has its default centredness.
    """

    def __init__(self, model: Any, args: tuple[object, ...], problem: Problem) -> None:
        self._run, self._problem = partial(_run, model, args), problem
        self._model = partial(call, model, args)
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.centred: list[str] = []
        self._read = QuickJit(jax.vmap(self._from_sites))
        jax.eval_shape(self._explore, problem.start)

    def _constrained(self, parameters: jax.Array, site: Sites) -> jax.Array:
        transform = biject_to(site["fn"].support)
        shape = transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"] or ()))
        return transform(parameters[self._problem.sites[site["name"]]].reshape(shape))

    def _explore(self, parameters: jax.Array) -> None:
        def value_of(site: Sites) -> Any:
            if site["type"] == "param" and QUESTION_KEY not in site:
                self.centred.append(site["name"].removesuffix("_centered"))
            if site["type"] != "sample":
                return None
            is_parameter = site["name"] in self._problem.sites
            noise = jnp.zeros(site["fn"].shape())
            return self._constrained(parameters, site) if is_parameter else noise

        trace, fields = self._run(value_of), self._problem.fields
        for name in (*self._problem.sites, *fields, *(name + WHITE_SUFFIX for name in fields)):
            self.shapes[name] = jnp.shape(trace[name]["value"])
        for name in fields:
            self.shapes[name + VALUES_SUFFIX] = self.shapes[name]

    def to_sites(self, parameters: Floats, fields: list[np.ndarray]) -> dict[str, np.ndarray]:
        """The value of each sampled site, and each field's values under its own name."""
        values = {
            name: rows.reshape(len(rows), *self.shapes[name])
            for name, rows in zip(self._problem.fields, fields, strict=True)
        }

        def convert(parameters: jax.Array, given: Sites) -> Sites:
            def value_of(site: Sites) -> Any:
                is_parameter = site["name"] in self._problem.sites
                name = site["name"]
                return self._constrained(parameters, site) if is_parameter else given.get(name)

            trace = self._run(value_of)
            return {name: trace[name]["value"] for name in self._problem.sites}

        given = {name + VALUES_SUFFIX: rows for name, rows in values.items()}
        return QuickJit(jax.vmap(convert)).host(parameters, given) | values

    def _from_sites(self, given: Sites) -> tuple[jax.Array, list[jax.Array]]:
        trace = self._run(lambda site: given.get(site["name"]))
        sites = (trace[name] for name in self._problem.sites)
        free = [biject_to(site["fn"].support).inv(site["value"]).ravel() for site in sites]
        fields = [trace[name]["value"].ravel() for name in self._problem.fields]
        return jnp.concatenate([jnp.zeros(0), *free]), fields

    def from_sites(self, given: Mapping[str, np.ndarray]) -> tuple[Floats, list[Floats]]:
        """The parameters and the fields' values, from the sampled sites and each field's noise."""
        return self._read.host({name: np.asarray(rows, float) for name, rows in given.items()})

    def scores(self, given: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The log density's gradient by each of the sampled sites and the fields' noise."""

        def density(sites: Sites) -> jax.Array:
            with TRACING:
                return jnp.asarray(log_density(self._model, (), {}, sites)[0])

        rows = {name: np.asarray(rows, float) for name, rows in given.items()}
        return QuickJit(partial(jax.lax.map, jax.grad(density))).host(rows)
