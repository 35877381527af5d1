"""A fit's draws as NumPyro's `Predictive` takes them."""

import numpy as np

from lgcpzoo.blocks.latent import VALUES_SUFFIX
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import take_rows
from lgcpzoo.engines.runtime.threads import engine_settings
from lgcpzoo.engines.tracing.site_values import SiteValues
from lgcpzoo.results.results import Results, needs
from lgcpzoo.results.state import Posterior


def samples_of(posterior: Posterior) -> dict[str, np.ndarray]:
    """The variables, the hidden sites and the fields, in those draws whose fields were kept."""
    draws = posterior.draws
    if not (isinstance(draws, Record) and draws.log_likelihood):
        return {name: rows.copy() for name, rows in draws.variables.items()}
    rows = draws.kept if draws.fields else np.arange(len(draws.parameters))
    with engine_settings():
        converter = SiteValues(posterior.model, posterior.args, draws.problem)
        sites = converter.to_sites(draws.parameters[rows], [own.copy() for own in draws.fields])
    fields = {name + VALUES_SUFFIX: sites[name] for name in draws.problem.fields}
    return take_rows(draws.variables, rows) | sites | fields


class SampleResults(Results):
    """The draws for NumPyro's own tools."""

    @needs(Posterior.require_model)
    def samples(self) -> dict[str, np.ndarray]:
        """The draws with their fields, by site, for NumPyro's `Predictive` and `log_likelihood`.

        `Predictive(model, fit.samples())(key, *args)` simulates counts at the nodes from the
        fitted field, and `lz.to_patterns` turns those into points. The first axis is the draw. A
        model with a field has only those draws whose fields were kept, which are at most 1000.

        A field `u` is there twice: as `u`, and as `u_values`, which the model reads in place of
        drawing its noise. Without `u_values`, `Predictive` draws a new field from its prior.
        """
        return samples_of(self._posterior)
