"""The LGCP with an influence field (Kuronen, Särkkä, Vihola and Myllymäki, 2021).

    log intensity in plot k at s = intercept_k + z(s)' beta + strength * C_k(s) + u_k(s),

with C_k the `influence_field` of the plot's sources, and u_k independent Matérn fields.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, Unpack

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from lgcpzoo.arrays import Dims
from lgcpzoo.blocks.formulas.design import INTERCEPT, Design, formula_variables
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.influence import Influence
from lgcpzoo.blocks.influence_sums import InfluenceKernel
from lgcpzoo.blocks.likelihoods.poisson import observe
from lgcpzoo.blocks.priors.arguments import (
    check_priors,
    require_positive,
    require_scalar,
    wants_papers,
)
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.sampling import Hint, draw
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.studies import Patterns
from lgcpzoo.domains.domain import as_domain
from lgcpzoo.domains.grids.grid import Grid
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.observations.replicates import plots_of
from lgcpzoo.errors import DataWarning, InputError, instance, one_of, warn
from lgcpzoo.linalg.sparsity import take
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.common import parts as common
from lgcpzoo.models.common.field import Field, FieldOptions, FieldPlan, with_field
from lgcpzoo.models.common.study import Study
from lgcpzoo.models.sources.results import InfluenceFamily, OnePlotFamily

_BOTH_POWERS = ("mark_strength", "mark_range")
_NO_TIME = "Its sources were mapped once, so it cannot tell which of them acted in each period."
_POWERS = {"both": _BOTH_POWERS, "strength": ("mark_strength",), "range": ("mark_range",)}


def _plots_and_terms(obs: Any, parts: dict[str, Any]) -> jax.Array:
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


def _influence(obs: Observation, *, sources: Influence, field: Field, **parts: Any) -> None:
    linear = parts["beta"]() if "beta" in parts else _plots_and_terms(obs, parts)
    values = {"strength": draw("strength", parts["strength"])}
    hint = Hint(multimodal=True)
    values["influence_range"] = draw("influence_range", parts["influence_range"], hint)
    # Raised to the median of a vague prior, a raw mark would overflow.
    hint = Hint(start=0.1) if sources.unit != (sources.mean_mark or 1) else Hint()
    values |= {name: draw(name, parts[name], hint) for name in _BOTH_POWERS if name in parts}
    [u] = field(obs)
    observe("points", obs, linear + sources.effect(obs, values) + u, nugget=field.nugget())


def _scales(
    plots: list[PointPattern], sources: list[PointPattern], powers: tuple[str, ...], paper: bool
) -> dict[str, Prior]:
    """The default priors of the positive parameters."""
    if paper:  # in metres; its field's range is half of ours
        lengths = {"influence_range": dist.Gamma(2.4, 1 / 1.8), "range": dist.Gamma(2.4, 1 / 3.6)}
        return lengths | dict.fromkeys(("sigma", *powers), dist.Exponential(0.1))
    area = sum(pattern.window.area for pattern in sources)
    spacing = math.sqrt(area / max(sum(map(len, sources)), 1))
    size = sorted(plot.window.size for plot in plots)[len(plots) // 2]
    reach = dist.LogNormal(math.log(0.6 * min(spacing, size / 2)), 0.8)
    return {"influence_range": reach} | dict.fromkeys(powers, dist.Exponential(1.0))


@with_field(nu=2)
def influence(
    patterns: Patterns,
    sources: Patterns,
    *,
    formula: str = "~ 1",
    covariates: Any = None,
    data: Any = None,
    by: str | None = None,
    mark: str | None = None,
    mark_effect: str = "both",
    kernel: InfluenceKernel | None = None,
    edge: str = "poisson",
    intercepts: str | None = None,
    cell: float | None = None,
    pad: float | None = None,
    priors: Mapping[str, Prior] | str | None = None,
    integration: str | None = None,
    _interpolation: str | None = None,
    _raw_marks: bool | None = None,
    **options: Unpack[FieldOptions],
) -> Model:
    """An LGCP whose intensity is raised or lowered around the points of a second pattern.

    Its variables are `strength`, `influence_range`, `range` and `sigma`; with a mark, the powers
    `mark_strength` and `mark_range`; and `beta`. Replicated plots have an `intercept` each.

    Args:
        patterns, sources: One of each; or for replicated plots, two lists, or two mappings by the
            plots' names. In a fit's results, `site` names a plot.
        covariates, data, by: As for `lgcp`.
        mark, kernel, edge: See `lz.influence_field`.
        mark_effect: Whether the mark acts on a source's "strength", its "range" or "both".
        intercepts: "independent", or "pooled" around `intercept_mean` with the sd `intercept_sd`.
            "random" gives the plots random levels, as `lgcp` does. That is the default if the
            formula uses `data`, and otherwise "independent" is.
        cell, pad: The cell size and the padding of each plot's Grid, in place of `domain`. The
            defaults follow a first estimate of the range.
        priors: As for `lgcp`, by the variables' names; or "kuronen" for the paper's, in metres.
            The paper's kernel takes each mark as it is, and not over the mean mark, so `strength`
            and `influence_range` are then those of a source whose mark is 1.
            The prior of "intercept" is for a plot's level, or the plots' mean level, at the
            covariates' means.
        integration: The default is "cells", the paper's, if you give `cell` or a Grid; and
            otherwise "pixels".
        formula: As for `lgcp`.
    """
    domain = options["domain"]
    study = Study.of(patterns, formula, covariates, data, by, intercepts == "random")
    single, kinds = isinstance(patterns, PointPattern), ("independent", "pooled", "random")
    has_terms = bool(set(study.columns) & set(formula_variables(formula)))
    intercepts = one_of("intercepts", intercepts or kinds[2 if has_terms else 0], kinds)
    if intercepts == "random":
        study = Study.of(patterns, formula, covariates, data, by)
    elif has_terms:
        raise InputError("A formula that uses the columns of `data` needs intercepts='random'.")
    plot_sources, formula = study.each("sources", sources), study.formula
    for pattern in plot_sources:
        instance("Each pattern, and its sources,", pattern, PointPattern)
    if single and intercepts != "independent":
        raise InputError(f"intercepts={intercepts!r} is for a list of plots.")
    if domain is not None and (cell is not None or pad is not None):
        raise InputError("Give `domain`, or else `cell` and `pad`.")

    lumped = as_domain(domain).space
    by_cells = cell is not None or (lumped is not None and "cells" in lumped.integrations)
    integration = integration or ("cells" if by_cells else "pixels")
    by_sizes = not single or cell is not None or pad is not None or _interpolation == "constant"
    evidence, meshes = study.evidence(), integration == "pixels"
    plan = FieldPlan.of(
        evidence,
        options,
        priors,
        meshes=meshes and not by_sizes,
        clumps=integration != "vertices",
        no_time=_NO_TIME,
    )
    resolved: dict[str, Any] = {"interpolation": _interpolation or "linear"}
    if by_sizes and domain is None:
        resolved["cell"] = plan.domain.resolution if cell is None else cell
        resolved["pad"] = plan.domain.pad if pad is None else pad
    support = Grid(evidence.pattern.window, **resolved) if "cell" in resolved else plan.domain
    obs = study.observe(support, integration=integration, whole_pixels=plan.whole_pixels)
    plots, labels = list(plots_of(obs).values()) or [obs], study.names
    if "cell" in resolved:
        resolved |= {"domain": None, "pad": support.pad}
    sources_by_label = dict(zip(labels, plot_sources, strict=True))
    paper = wants_papers(priors, "kuronen")
    raw_marks = paper if _raw_marks is None else _raw_marks
    block = Influence.checked(sources_by_label, plots, mark, kernel, edge, raw_marks)
    if not any(map(len, plot_sources)):
        text = "There are no sources, so the strength and the influence range follow their priors."
        warn(text, DataWarning)

    design = Design(formula, obs)
    powers = _POWERS[one_of("mark_effect", mark_effect, _POWERS)] if mark else ()
    scales = _scales(study.patterns, plot_sources, powers, paper)
    scales |= {"intercept_sd": dist.HalfNormal(1.0)} if intercepts == "pooled" else {}
    field = plan.field(obs).given(scales)
    scales = {name: prior for name, prior in scales.items() if name not in field.names}
    known, has_intercepts = design.prior_names("beta"), not single and intercepts != "random"
    known = ["intercept", *known[2:]] if has_intercepts else known
    given = check_priors(None if paper else priors, [*known, "strength", *scales, *field.names])
    sd = 10.0 if paper else common.PRIOR_SD
    parts = {
        name: require_positive(name, given.get(name, default), zero=name.startswith("mark"))
        for name, default in scales.items()
    }
    parts["field"] = field.given(given)
    parts["strength"] = require_scalar("strength", given.get("strength", dist.Normal(0, sd)))
    level = 0.0 if paper else common.mean_level(design, obs)
    terms = design.terms[1:] if has_intercepts else design.terms
    dims: Dims = {"beta": {"term": terms}, "intercept": {"plot": labels}} | field.dims
    if not has_intercepts:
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
    resolved["intercepts"] = intercepts
    hooks: dict[str, Any] = {"influence": block, "choice": plan.choice, "resolved": resolved}
    family = (
        OnePlotFamily(field=field, **hooks) if single else study.family(InfluenceFamily(**hooks))
    )
    where = obs.domain if single else f"{len(plots)} plots with cells of {support.resolution:.4g}"
    title = f"Influence-kernel LGCP {formula}, edge = {edge!r}, nu = {field.nu:g}, on {where}"
    return Model(parts, partial(_influence, sources=block), obs, title, words, dims, family)
