"""Each variable's prior draws beside its posterior ones."""

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.draws.variables import Draws
from lgcpzoo.results.results import Results, posterior_of


def by_label(draws: Draws) -> dict[str, Floats]:
    """The draws of each row of the summary."""
    return {
        label: column
        for name, values in draws.variables.items()
        for label, column in zip(draws.labels(name), values.reshape(len(values), -1).T, strict=True)
    }


def beside_priors(fit: Results) -> dict[str, tuple[Floats | None, Floats]]:
    """For each row of a fit's summary, draws of its prior if it has any, and of its posterior."""
    posterior = posterior_of(fit)
    priors = {} if posterior.prior is None else by_label(posterior.prior)
    return {label: (priors.get(label), draws) for label, draws in by_label(posterior.draws).items()}
