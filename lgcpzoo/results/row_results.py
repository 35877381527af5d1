"""New values for the rows of a fit's Locations or Areas."""

from typing import Any

import jax
import numpy as np

from lgcpzoo.arrays import Ints
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.errors import InputError, one_of, whole
from lgcpzoo.results.results import Results
from lgcpzoo.results.simulation import picked
from lgcpzoo.results.state import choose
from lgcpzoo.results.surfaces import Surface


def row_site(record: Record, site: str | None) -> str:
    """The site with rows that a user names, or the only one."""
    if not record.rows:
        raise InputError(
            "This model has no values in rows. For its points, use simulate() and "
            "lz.checks.posterior_predictive."
        )
    return choose("site", site, record.rows)


def _sampled(record: Record, site: str, picks: Ints, rng: np.random.Generator) -> np.ndarray:
    """A draw of all rows from their NumPyro distribution, for each of some kept draws."""
    laws = [outcome.rows[site].law for outcome in record.outcomes(picks)]
    stacked = jax.tree.map(lambda *leaves: np.concatenate(leaves), *laws)

    def sample(law: Any, key: jax.Array) -> jax.Array:
        return law.expand(record.rows[site].values.shape).sample(key)

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(rng.integers(2**62)), len(picks))
        try:
            return np.asarray(jax.jit(jax.vmap(sample))(stacked, keys))
        except (AttributeError, NotImplementedError) as error:
            raise InputError(
                f"The distribution of {site!r} cannot be sampled ({error!r}). Give it a `sample` "
                "method, and list its arguments in `arg_constraints`."
            ) from None


class RowResults(Results):
    """The results of data that have a value in each row."""

    def simulate_rows(
        self, n: int = 1, *, seed: int, field: str = "fitted", site: str | None = None
    ) -> np.ndarray:
        """Posterior predictive values of the marks, surveys or polygons, in the shape (n, rows).

        Args:
            seed, field: As for `simulate`.
            site: The name of the values, where the model has several kinds.
        """
        fresh = one_of("field", field, ("fitted", "fresh")) == "fresh"
        rng = np.random.default_rng(whole("seed", seed, least=0))
        site = row_site(self._posterior.record, site)
        record, picks = picked(self._posterior.record, whole("n", n), rng, fresh=fresh)
        if site not in record.blocks:
            return _sampled(record, site, picks, rng)
        return rng.poisson(
            Surface(record, site).integrals("thinned", record.blocks[site].areas, picks)
        )
