"""The results that every fit has: its table, fields and simulations; and which others it has."""

import functools
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, TypeVar, cast

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr

from lgcpzoo.blocks.likelihoods.likelihood import NOISE
from lgcpzoo.data.crs import length_unit, shortest_name
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.domains.observations.replicates import Replicates, plots_of
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.errors import InputError, one_of, whole
from lgcpzoo.models.base.family import Generative
from lgcpzoo.models.base.model import family_of, parts_of
from lgcpzoo.results.export import to_arviz
from lgcpzoo.results.idata import all_groups, with_fields
from lgcpzoo.results.maps import Thresholds, field_map
from lgcpzoo.results.pointwise.laws import sample_laws
from lgcpzoo.results.simulation import picked, simulate_patterns
from lgcpzoo.results.state import Posterior, choose
from lgcpzoo.results.summaries import parameter_table, summarise
from lgcpzoo.results.surfaces import Quantity, Surface

Method = TypeVar("Method", bound=Callable[..., object])
# Raises an InputError, which says what is lacking and which models have it.
Requirement = Callable[[Posterior], object]


class NotOfferedError(InputError, AttributeError):
    """A fit was asked for a method that its model cannot answer."""


class _Conditional:
    """A method that its class always shows, and a fit only if it meets the requirements."""

    def __init__(self, method: Any, requirements: tuple[Requirement, ...]) -> None:
        self._method, self._requirements = method, requirements

    def __get__(self, fit: Any, owner: type | None = None) -> Any:
        if fit is not None:
            try:
                for requirement in self._requirements:
                    requirement(posterior_of(fit))
            except InputError as error:
                raise NotOfferedError(str(error)) from None
        return self._method.__get__(fit, owner)


def needs(*requirements: Requirement) -> Callable[[Method], Method]:
    """Mark a method of `Results` as absent from a fit that fails any of some requirements."""
    return lambda method: cast(Any, _Conditional(method, requirements))


def _require_fields(posterior: Posterior) -> None:
    if not posterior.record.problem.fields:
        raise InputError("This model has no field; see lz.models.lgcp.")


def _require_patterns(posterior: Posterior) -> None:
    if not isinstance(posterior.family, Generative):
        posterior.intensities()


def _require_noise(posterior: Posterior) -> None:
    posterior.require_model()
    if NOISE not in posterior.draws.unreported:
        raise InputError("This model has no noise; see lz.models.softcore(noise=True).")


def _require_rows(posterior: Posterior) -> None:
    if not posterior.record.rows:
        raise InputError(
            "This model has no values in rows, as marks, surveyed sites and counts in polygons "
            "have. For its points, use simulate() and lz.checks.posterior_predictive."
        )


def _projection_lines(posterior: Posterior) -> list[str]:
    """What a printed fit says if its window was projected."""
    data: list[Any] = [
        getattr(posterior.model, "observation", None),
        *jax.tree.leaves(posterior.args),
    ]
    data += [family_of(posterior.model).pattern]
    window = next((one.window for one in data if hasattr(one, "window")), None)
    if getattr(window, "source_crs", None) is None:
        return []
    assert window is not None
    source, target = map(shortest_name, (window.source_crs, window.crs))
    return [f"Projected from {source} to {target}. Lengths are in {length_unit(window.crs)}."]


class Results:
    """What any fit can tell. A family adds its own in a subclass, and names it in `results`."""

    # What a fit of another family is told if it asks for a method of that subclass.
    _refusal: ClassVar[str] = ""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self.model, self.method, self.seed = posterior.model, posterior.method, posterior.seed
        self.priors = {} if self.method == "mle" else dict(posterior.draws.priors)
        self.diagnostics = posterior.report.diagnostics
        self.converged = not posterior.report.problems
        self.warnings, self.versions = posterior.warnings, posterior.versions

    def __dir__(self) -> list[str]:
        def is_offered(name: str) -> bool:
            is_conditional = isinstance(inspect.getattr_static(self, name), _Conditional)
            return not is_conditional or hasattr(self, name)

        return list(filter(is_offered, super().__dir__()))

    @functools.cached_property
    def idata(self) -> Any:
        """The draws, as the installed ArviZ takes them. Fields are left out; see `to_idata`.

        The groups are `posterior`, `prior` and `sample_stats`; and `observed_data`,
        `log_likelihood`, `posterior_predictive` and `prior_predictive`, over small blocks that
        depend on the data alone, or over any rows. The last three are computed when first read.
        """
        return self.to_idata()

    def to_idata(self, *, fields: bool = False) -> Any:
        """A new `idata`. With `fields` it has those too, and only the draws that kept them."""
        groups = all_groups(self._posterior)
        return to_arviz(with_fields(groups, self._posterior) if fields else groups)

    @property
    def aic(self) -> float | None:
        """Akaike's information criterion of a fit by `mle`; None for any other."""
        if self.method != "mle" or self.model is None:
            return None
        draws = self._posterior.draws
        parts = {} if isinstance(draws, Record) else parts_of(self.model)
        free = sum(isinstance(part, dist.Distribution) for part in parts.values())
        count = draws.problem.size if isinstance(draws, Record) else free
        return float(2 * (count - self.diagnostics["log_likelihood"]))

    @property
    def log_marginal_likelihood(self) -> float | None:
        """The log of the data's density under the model and its priors, if the engine has it.

        `laplace` with its direct solver gives it, and the others give None. The difference between
        two fits of the same data is their log Bayes factor, which depends much on the priors.
        """
        return self.diagnostics.get("log_marginal_likelihood")

    def summary(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Each parameter's `mean`, `sd` and equal-tailed interval (`lower`, `upper`), unrounded.

        Samplers add `mcse_mean`, `ess_bulk`, `ess_tail` and `r_hat`. Under `mle` the columns
        are the estimate, its standard error and the Wald interval, which for a positive parameter
        is formed on the log scale.
        """
        return parameter_table(self._posterior.draws, self._posterior.report, interval)

    @needs(_require_fields)
    def field(
        self,
        name: str | None = None,
        *,
        interval: float = 0.95,
        exceed: Thresholds = None,
        site: str | None = None,
    ) -> xr.Dataset:
        """A map of a Gaussian field itself, with the variables of `intensity`.

        Args:
            name: The field's name, where the model has several.
            interval: The probability between `lower` and `upper`.
            exceed: A value, or several. Adds `exceedance`, the probability of a higher one.
            site: The type or the plot, where the fit has several.
        """
        posterior = self._posterior
        fields = posterior.record.problem.fields
        plain = [name for name in fields if name not in posterior.record.problem.terms]
        plain = [name for name in plain if name in posterior.record.ranges] or plain
        name = choose("name", name, plain if name is None and plain else fields)
        obs, draws = fields[name], posterior.record.fields[list(fields).index(name)]
        if name not in posterior.record.ranges:  # a latent block that lies on no domain
            found = summarise(draws, interval, exceed).rename(location="index")
            labels = posterior.record.problem.program.fields[list(fields).index(name)].labels
            return found if labels is None else found.assign_coords(index=list(labels))
        block = posterior.record.problem.program.fields[list(fields).index(name)]
        plots, types = plots_of(obs), list(posterior.record.problem.observed)

        def mapped(plot: str | None, kind: str | None) -> xr.Dataset:
            own, copies = obs, len(plots) or block.period_count or 1
            values: np.ndarray = draws.reshape(len(draws), copies, -1)
            if kind is not None:
                values = np.split(values, block.components, axis=-1)[types.index(kind)]
            values = values.reshape(len(draws), -1)
            if isinstance(obs, Replicates):
                plot = choose("site", plot, plots)
                own, values = plots[plot], values[:, obs.values_on_map(plot)]
            return field_map(own, values, interval, exceed, block.period_count > 0)

        def at_site(surface: Surface) -> xr.Dataset:
            kind = types[posterior.record.problem.site_numbers[surface.number]]
            return mapped(
                posterior.family.plot_of(surface.site), kind if block.components > 1 else None
            )

        if block.components == 1 and posterior.family.study is None:
            return mapped(site, None)
        return posterior.by_type(at_site, site)

    @needs(_require_noise)
    def noise_probability(self) -> np.ndarray:
        """In a sequential model, the probability that each row of the pattern is noise."""
        by_arrival = self._posterior.draws.unreported[NOISE].mean(axis=0)
        # The rows of a user's own function are in their order of arrival.
        rows = getattr(self._posterior.family, "rows", np.arange(len(by_arrival)))
        return by_arrival[np.argsort(rows)]

    @needs(_require_patterns)
    def simulate(
        self,
        n: int = 1,
        *,
        seed: int,
        field: str = "fitted",
        thinned: bool = True,
        without_class: object = None,
        noise: bool = True,
        site: str | None = None,
    ) -> list[PointPattern]:
        """A list of `n` posterior predictive patterns, each from one draw of the intensity.

        With replicates and no `site`, each entry is a dict with a pattern for each.

        Args:
            seed: The same seed gives the same result.
            field: "fitted" uses the posterior's fields; "fresh" draws new ones from the model.
            thinned: True gives what the survey would detect, with the marks `distance` and
                `transect` if it has transects; False gives all points in the window.
            without_class: The name of a class to switch off; its cells go to the others.
            noise: False leaves the noise out of a sequential model that has any.
        """
        fresh = one_of("field", field, ("fitted", "fresh")) == "fresh"
        rng = np.random.default_rng(whole("seed", seed, least=0))
        count = whole("n", n)
        quantity: Quantity = "thinned" if thinned else "parent"
        posterior = self._posterior
        if isinstance(family := posterior.family, Generative):
            return posterior.draws.simulate(partial(family.simulate, noise=noise), count, rng)
        return simulate_patterns(posterior, count, rng, fresh, quantity, site, without_class)[0]

    @needs(_require_rows)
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
        site = choose("site", site, self._posterior.record.rows)
        record, picks = picked(self._posterior.record, whole("n", n), rng, fresh=fresh)
        if site not in record.blocks:
            laws = [outcome.rows[site].law for outcome in record.outcomes(picks)]
            return sample_laws(site, laws, len(picks), record.rows[site].values.shape, rng)
        return rng.poisson(
            Surface(record, site).integrals("thinned", record.blocks[site].areas, picks)
        )

    def _total_line(self, label: str, sites: list[str]) -> str:
        """The expected and the observed number of points at some sites together."""
        record = self._posterior.record
        total = np.sum([record.totals[site] for site in sites], axis=0)
        observed = sum(record.blocks[site].counts.sum() for site in sites)
        observed = f"{record.blocks[sites[0]].at_least}{observed}"
        low, high = np.quantile(total, [0.025, 0.975])
        estimates = self.diagnostics["count"] if self.method == "mle" else None
        centre = sum(estimates[site] for site in sites) if estimates else total.mean()
        interval = f"(95% interval {low:.1f} to {high:.1f})"
        return f"Expected number of {label}: {centre:.1f} {interval}; {observed} observed"

    def _totals_text(self) -> list[str]:
        """What a printed fit says about its totals."""
        sites = record.blocks if isinstance(record := self._posterior.draws, Record) else ()
        return [line for site in sites for line in self._total_lines(site)]

    def _total_lines(self, site: str) -> list[str]:
        """What it says about the total of one site."""
        lines = [self._total_line(site, [site])]
        if (periods := self._posterior.periods(site)) is not None:
            lines.append(f"That is the sum over the periods. Intensities are {periods.per}.")
        return lines

    def __repr__(self) -> str:
        posterior = self._posterior
        lines = [posterior.title, posterior.subtitle, *_projection_lines(posterior)]
        if self.priors:
            lines += ["", "Priors", *(f"  {name} ~ {text}" for name, text in self.priors.items())]
        lines += ["", self.summary().to_string(float_format=lambda value: f"{value:.4g}"), ""]
        lines += self._totals_text()
        lines += [] if self.aic is None else [f"AIC: {self.aic:.1f}"]
        lines += [] if self.converged else ["NOT CONVERGED"]
        return "\n".join([*lines, *(f"Warning: {message}" for message in self.warnings)])


def posterior_of(fit: Results) -> Posterior:
    """All that a fit holds. Anything but a fit is refused, as a user's argument `fit`."""
    if not isinstance(fit, Results):
        raise InputError(f"fit must be of type Fit, not {type(fit).__name__}.")
    return fit._posterior


def refusal_of(kind: type[Results], posterior: Posterior) -> NotOfferedError:
    """The error for asking a fit for a method of a family that is not its own."""
    return NotOfferedError(posterior.without_model if posterior.model is None else kind._refusal)
