"""The LGCP with an influence field (Kuronen, Särkkä, Vihola and Myllymäki, 2021).

    log intensity in plot k at s = intercept_k + z(s)' beta + strength * C_k(s) + u_k(s),

with C_k the `influence_field` of the plot's sources, and u_k independent Matérn fields.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from lgcpzoo.arrays import Dims
from lgcpzoo.blocks.fields.choice import build_field, check_smoothness
from lgcpzoo.blocks.fields.matern import Matern
from lgcpzoo.blocks.fields.replicated import ReplicatedField
from lgcpzoo.blocks.formulas.design import INTERCEPT, Design, used_covariates
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.influence import Influence
from lgcpzoo.blocks.influence_sums import InfluenceKernel
from lgcpzoo.blocks.latent import latent, matern_field
from lgcpzoo.blocks.likelihoods.poisson import observe
from lgcpzoo.blocks.priors.arguments import (
    check_priors,
    require_positive,
    require_scalar,
    wants_papers,
)
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.sampling import Hint, draw, draw_if_any
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.domains.domain import Domain
from lgcpzoo.domains.grids.grid import Grid
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.observations.replicates import Replicates
from lgcpzoo.errors import DataWarning, InputError, instance, one_of, warn
from lgcpzoo.linalg.sparsity import take
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.base.recipes import zoo_model
from lgcpzoo.models.common import parts as common
from lgcpzoo.models.sources.results import InfluenceFamily, OnePlotFamily

_BOTH_POWERS = ("mark_strength", "mark_range")
_POWERS = {"both": _BOTH_POWERS, "strength": ("mark_strength",), "range": ("mark_range",)}


def _plots_and_terms(obs: Replicates, parts: dict[str, Any]) -> jax.Array:
    """The linear predictor at the nodes of replicated plots, each with an intercept of its own.

    A plot's level is drawn at the covariates' means, and reported where they are zero.
    """
    beta = parts["slopes"].coefficients(0.0)
    prior = parts["intercept"]
    count = len(obs.plots)
    if "intercept_sd" in parts:
        mean = draw("_mean_level", prior)
        numpyro.deterministic("intercept_mean", mean + beta[0])
        prior = dist.Normal(mean, draw("intercept_sd", parts["intercept_sd"]))
    if isinstance(prior, dist.Distribution):
        prior = prior.expand((count,)).to_event(1)
    else:
        prior = prior * np.ones(count)
    levels = draw("_levels", prior, Hint(local=True))
    numpyro.deterministic("intercept", levels + beta[0])
    if len(beta) > 1:
        numpyro.deterministic("beta", beta[1:])
    return take(levels, obs.plot) + parts["slopes"].with_effects(beta)[0]


def _influence(obs: Observation, *, sources: Influence, nu: float, **parts: Any) -> None:
    linear = _plots_and_terms(obs, parts) if isinstance(obs, Replicates) else parts["beta"]()
    values = {"strength": draw("strength", parts["strength"])}
    hint = Hint(multimodal=True)
    values["influence_range"] = draw("influence_range", parts["influence_range"], hint)
    # Raised to the median of a vague prior, a raw mark would overflow.
    hint = Hint(start=0.1) if sources.unit != (sources.mean_mark or 1) else Hint()
    values |= {name: draw(name, parts[name], hint) for name in _BOTH_POWERS if name in parts}
    range_, sigma = draw("range", parts["range"]), draw("sigma", parts["sigma"])
    if isinstance(obs, Replicates):
        assert obs.domain is not None
        field = build_field(obs.domain, nu, inner=obs.stacked.shape)
        fields = ReplicatedField(field, len(obs.plots))
        [u] = latent("field", fields, Matern(range_, sigma, nu), obs)
    else:
        u = matern_field("field", obs, range=range_, sigma=sigma, nu=nu)
    nugget = draw_if_any("nugget", parts.get("nugget"))
    observe("points", obs, linear + sources.effect(obs, values) + u, nugget=nugget)


def _by_plot(name: str, value: object, plots: Sequence[object]) -> list[Any]:
    """The entries of a list, or of a mapping by the plots' names, in the plots' order."""
    if isinstance(value, Mapping) and set(value) == set(plots):
        return [value[plot] for plot in plots]
    if isinstance(value, Sequence) and len(value) == len(plots):
        return list(value)
    raise InputError(
        f"{name} must have one entry for each of the {len(plots)} plots: a list, or a mapping by "
        "their names."
    )


def _scales(
    plots: list[Observation], sources: list[PointPattern], powers: tuple[str, ...], paper: bool
) -> dict[str, Prior]:
    """The default priors of the positive parameters."""
    if paper:  # in metres; its field's range is half of ours
        lengths = {"influence_range": dist.Gamma(2.4, 1 / 1.8), "range": dist.Gamma(2.4, 1 / 3.6)}
        return lengths | dict.fromkeys(("sigma", *powers), dist.Exponential(0.1))
    area = sum(pattern.window.area for pattern in sources)
    spacing = math.sqrt(area / max(sum(map(len, sources)), 1))
    size = sorted(obs.window.size for obs in plots)[len(plots) // 2]
    reach = dist.LogNormal(math.log(0.6 * min(spacing, size / 2)), 0.8)
    scales = {"influence_range": reach, **common.field_priors(size / 20, {})}
    return scales | dict.fromkeys(powers, dist.Exponential(1.0))


@zoo_model
def influence(
    patterns: PointPattern | Sequence[PointPattern] | Mapping[Any, PointPattern],
    sources: PointPattern | Sequence[PointPattern] | Mapping[Any, PointPattern],
    *,
    formula: str = "~ 1",
    covariates: Any = None,
    mark: str | None = None,
    mark_effect: str = "both",
    kernel: InfluenceKernel | None = None,
    edge: str = "poisson",
    intercepts: str = "independent",
    cell: float | None = None,
    pad: float | None = None,
    domain: Domain | None = None,
    nu: float = 2,
    priors: Mapping[str, Prior] | str | None = None,
    integration: str | None = None,
    interpolation: str = "linear",
    nugget: bool = False,
    raw_marks: bool | None = None,
) -> Model:
    """An LGCP whose intensity is raised or lowered around the points of a second pattern.

    Its variables are `strength`, `influence_range`, `range` and `sigma`; with a mark, the powers
    `mark_strength` and `mark_range`; and `beta`. Replicated plots have an `intercept` each.

    Args:
        patterns, sources: One of each; or for replicated plots, two lists, or two mappings by the
            plots' names. In a fit's results, `site` names a plot.
        covariates: As for `lgcp`; or a list of such mappings, one for each plot.
        mark, kernel, edge: See `lz.influence_field`.
        mark_effect: Whether the mark acts on a source's "strength", its "range" or "both".
        raw_marks: Whether the kernel takes each mark as it is, as the paper's equation 2 does, or
            over the mean mark. `strength` and `influence_range` are then those of a source whose
            mark is 1. By default it does so only with `priors="kuronen"`.
        intercepts: "independent", or "pooled" around `intercept_mean` with the sd `intercept_sd`.
        cell, pad: The cell size and the padding of each plot's Grid.
            The defaults are 1/40 and 1/4 of the median size.
        domain: For one plot, a Grid or a Mesh in place of `cell` and `pad`.
        priors: As for `lgcp`, by the variables' names; or "kuronen" for the paper's, in metres.
            The prior of "intercept" is for a plot's level, or the plots' mean level, at the
            covariates' means.
        integration: The default is "cells", the paper's, if you give `cell`, a Grid or a constant
            interpolation; and otherwise "pixels".
        interpolation: The interpolation of each plot's Grid.
        formula, nu, nugget: As for `lgcp`.
    """
    check_smoothness(nu)
    single = isinstance(patterns, PointPattern)
    pooled = one_of("intercepts", intercepts, ("independent", "pooled")) == "pooled"
    if isinstance(patterns, PointPattern):
        patterns, sources = {"points": patterns}, [sources]  # type: ignore[list-item]
    instance("patterns", patterns, Sequence, Mapping)
    names = list(patterns) if isinstance(patterns, Mapping) else list(range(len(patterns)))
    plot_patterns = _by_plot("patterns", patterns, names)
    plot_sources = _by_plot("sources", sources, names)
    for pattern in (*plot_patterns, *plot_sources):
        instance("Each pattern, and its sources,", pattern, PointPattern)
    if not names or len(set(map(str, names))) < len(names):
        raise InputError("There must be at least one plot, and the plots' names must differ.")
    misplaced_domain = domain is not None and (not single or cell is not None or pad is not None)
    if (pooled and single) or misplaced_domain:
        raise InputError(
            "intercepts='pooled' is for a list of plots, and `domain` for one plot with no `cell` "
            "or `pad`."
        )

    size = float(np.median([pattern.window.size for pattern in plot_patterns]))
    on_lattice = cell is not None or isinstance(domain, Grid)
    on_lattice |= domain is None and interpolation == "constant"
    integration = integration or ("cells" if on_lattice else "pixels")
    cell = size / 40 if cell is None else cell
    pad = size / 4 if pad is None else pad
    layers = [covariates] * len(names)
    if isinstance(covariates, Sequence):
        layers = _by_plot("covariates", covariates, names)
    plots = []
    for pattern, layer in zip(plot_patterns, layers, strict=True):
        support = domain or Grid(pattern.window, cell, pad, interpolation=interpolation)
        used, clumped = used_covariates(formula, layer), bool(common.nugget_names(nugget))
        plot = Observation(pattern, support, used, integration=integration, whole_pixels=clumped)
        plots.append(plot)
    labels = list(map(str, names))
    obs = plots[0] if single else Replicates(dict(zip(labels, plots, strict=True)))
    sources_by_label = dict(zip(labels, plot_sources, strict=True))
    paper = wants_papers(priors, "kuronen")
    raw_marks = paper if raw_marks is None else raw_marks
    instance("raw_marks", raw_marks, bool, np.bool_)
    block = Influence.checked(sources_by_label, plots, mark, kernel, edge, raw_marks)
    if not any(map(len, plot_sources)):
        text = "There are no sources, so the strength and the influence range follow their priors."
        warn(text, DataWarning)

    design = Design(formula, obs)
    powers = _POWERS[one_of("mark_effect", mark_effect, _POWERS)] if mark else ()
    scales = _scales(plots, plot_sources, powers, paper)
    scales |= {"intercept_sd": dist.HalfNormal(1.0)} if pooled else {}
    scales |= common.nugget_priors(common.nugget_names(nugget), obs, {})
    known = design.prior_names("beta") if single else ["intercept", *design.prior_names("beta")[2:]]
    given = check_priors(None if paper else priors, [*known, "strength", *scales])
    sd = 10.0 if paper else common.PRIOR_SD
    parts = {
        name: require_positive(name, given.get(name, default), zero=name.startswith("mark"))
        for name, default in scales.items()
    }
    parts["strength"] = require_scalar("strength", given.get("strength", dist.Normal(0, sd)))
    level = 0.0 if paper else common.mean_level(design, obs)
    dims: Dims = {"beta": {"term": design.terms[not single :]}, "intercept": {"plot": labels}}
    if single:
        if paper:
            parts["beta"] = Regression.build("beta", design, {}, level, sd)
        else:
            parts["beta"] = common.trend(design, obs, given)
        words = in_words(parts)
    else:
        if design.terms[:1] != [INTERCEPT]:
            raise InputError("Leave the intercept in the formula: each plot has its own.")
        intercept = given.get("intercept", dist.Normal(level, sd))
        parts["intercept"] = require_scalar("intercept", intercept)
        slope_priors = given | {f"_{name}": prior for name, prior in given.items()}
        parts["slopes"] = Regression.build("_beta", design, slope_priors, 0.0, sd)
        words = {name.lstrip("_"): text for name, text in in_words(parts).items()}
        words.pop(f"beta[{INTERCEPT}]", None)  # it only centres the terms
    family = OnePlotFamily(influence=block, nu=nu) if single else InfluenceFamily(influence=block)
    where = f"on {obs.domain}" if single else f"on {len(plots)} plots with cells of {cell:.4g}"
    title = f"Influence-kernel LGCP {formula}, edge = {edge!r}, nu = {nu:g}, {where}"
    return Model(parts, partial(_influence, sources=block, nu=nu), obs, title, words, dims, family)
