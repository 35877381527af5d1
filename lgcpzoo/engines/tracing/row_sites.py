"""Observed NumPyro sites that have a value for each row of some Locations or Areas."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from lgcpzoo.blocks.likelihoods.likelihood import ROWS_KEY
from lgcpzoo.domains.observations.observation import Observation, in_row_order, rows_of
from lgcpzoo.domains.observations.rows import Rows, refuse_rows
from lgcpzoo.engines.tracing.program import RowOutcome
from lgcpzoo.errors import InputError


def _distinct(candidates: Iterable[Rows]) -> set[tuple[bytes, bytes]]:
    """The different sets of places, in space and time, among some rows."""
    return {(rows.xy.tobytes(), np.asarray(rows.period).tobytes()) for rows in candidates}


class RowSite:
    """One such site.

    Attributes:
        rows: Its places. Their values are not yet those that were observed.
        checked: The observed values, and whether its distribution allows each.
    """

    def __init__(self, message: dict[str, Any], rows: Rows) -> None:
        self.rows, law = rows, message["fn"]
        law = law.base_dist if isinstance(law, dist.Independent) else law
        values = jnp.asarray(message["value"])
        logs = law.log_prob(values) * (1.0 if message["scale"] is None else message["scale"])
        self.outcome = RowOutcome(logs, law)
        allowed: jax.Array = ~jnp.isnan(values) | isinstance(law, dist.MaskedDistribution)
        while isinstance(law, dist.ExpandedDistribution):
            law = law.base_dist
        support = type(law).support
        if isinstance(support, constraints.Constraint) and not constraints.is_dependent(support):
            allowed &= support(values)
        self.checked, self._law = (values, allowed), type(law).__name__

    @classmethod
    def find(
        cls,
        message: dict[str, Any],
        observations: Iterable[object],
        reads: Callable[[str, Observation], bool],
    ) -> "RowSite | None":
        """The site of an observed message, if one of a model's observations has its rows.

        `reads` tells whether a site's distribution depends on the fields at an observation's nodes.
        """
        name, values, named = message["name"], message["value"], message["infer"].get(ROWS_KEY)
        found: dict[Any, Rows] = {}
        for obs in observations if named is None else [named]:
            rows = rows_of(obs) if isinstance(obs, Observation) else None
            if rows and np.shape(values) == (len(rows.xy),):
                found[obs] = rows
        if len(_distinct(found.values())) > 1:
            found = {obs: rows for obs, rows in found.items() if reads(name, obs)}
            if len(_distinct(found.values())) != 1:
                raise InputError(
                    f"The response {name!r} has {len(values)} values, and several Locations or "
                    f"Areas have as many rows. Say whose they are, with lz.observe_rows({name!r}, "
                    "places, distribution, values)."
                )
        if not found:
            return None
        obs, rows = next(iter(found.items()))
        message["value"] = in_row_order(obs, f"The response {name!r}", values)
        site = cls(message, rows)
        return site if jnp.shape(site.outcome.log_prob) == (len(rows.xy),) else None

    def observed(self, name: str, values: np.ndarray, allowed: np.ndarray) -> Rows:
        """The rows with their values, from `checked` once that has been computed."""
        what = f"The response {name!r}"
        missing = ~allowed & np.isnan(values)
        refuse_rows(what, missing, "is missing", "Leave those rows out, with their places.")
        remedy = "Correct them, or choose another distribution."
        refuse_rows(what, ~allowed, f"is impossible under a {self._law}", remedy)
        return self.rows._replace(values=values)
