"""The level-set Cox process (Hildeman, Bolin, Wallin and Illian, 2018).

    log intensity(s) = z_k(s)' beta_k + u_k(s)    where s is in class k,
    cell j is in class k    if    c_(k-1) < u_0(j) + z_0(j)' beta_0 + nugget * e_j <= c_k,

with u_0 a Matérn field of unit variance and e_j standard normal. The e_j, and with them the
classes, are summed out cell by cell.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from itertools import accumulate, product
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import erfc

from lgcpzoo.blocks.fields.matern import Matern
from lgcpzoo.blocks.fields.spectral import SmoothPart, SpectralField
from lgcpzoo.blocks.formulas.design import INTERCEPT, Design, used_covariates
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.latent import latent
from lgcpzoo.blocks.likelihoods.likelihood import Predictor, observe_with
from lgcpzoo.blocks.likelihoods.poisson import checked_nugget
from lgcpzoo.blocks.priors.distributions import OrderStatistics, Prior
from lgcpzoo.blocks.priors.sampling import Hint, draw
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.surveys.survey import Survey, survey_in
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.replicates import Replicates, plots_of
from lgcpzoo.errors import InputError, instance, positive
from lgcpzoo.jax_types import Scalar
from lgcpzoo.models.base.model import Model, is_auto
from lgcpzoo.models.common.default_domain import Evidence
from lgcpzoo.models.common.field import FieldOptions, FieldPlan, with_field
from lgcpzoo.models.common.parts import type_codes
from lgcpzoo.models.level_sets.likelihood import Cells, Mixture, MixtureLikelihood
from lgcpzoo.models.level_sets.priors import LevelSetPriors
from lgcpzoo.models.level_sets.results import LevelSetFamily

_LEVEL_SET = "level_set"
_NO_TIME = "A cell keeps its class, and the model does not say how classes would change."


@dataclass(frozen=True)
class LevelSetClass:
    """One class of a level-set model.

    Args:
        formula: The regression of its log intensity. The default is an estimated constant.
        field: Whether it has a Matérn field of its own.
        intensity: A fixed number of points for each unit of area, in place of formula and field.
            It may be zero.
        name: Its name in the results. The default is its position, from 0.
    """

    formula: str = "~ 1"
    field: bool = True
    _: KW_ONLY
    intensity: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        instance("formula", self.formula, str)
        if self.intensity is not None:
            positive("intensity", self.intensity, zero=True)
            if self.formula != "~ 1":
                raise InputError("A class has a formula or a fixed intensity, not both.")


def ordered_probit(level: jax.Array, thresholds: jax.Array, nugget: Scalar) -> list[jax.Array]:
    """Each class's probability. A difference is taken in the smaller tail, to keep its digits."""
    below, above = [jnp.zeros_like(level)], [jnp.ones_like(level)]
    for threshold in thresholds:
        score = (threshold - level) / nugget
        tail = erfc(jnp.where(score < 0, -score, score) / np.sqrt(2)) / 2
        below.append(jnp.where(score < 0, tail, 1 - tail))
        above.append(jnp.where(score < 0, 1 - tail, tail))
    inner = [
        jnp.where(below[k] < above[k + 1], below[k + 1] - below[k], above[k] - above[k + 1])
        for k in range(1, len(thresholds))
    ]
    return [below[1], *inner, above[-1]]


def _class_probabilities(obs: Observation, parts: dict[str, Any]) -> list[jax.Array]:
    field = parts["field"].block(obs)
    matern = Matern(draw("level_range", parts["level_range"]), 1.0, parts["field"].nu)
    # From a small nugget, the first fit's level would be too flat to survive the warm-up.
    thresholds = draw("threshold", parts["threshold"])
    nugget = draw("nugget", parts["nugget"], Hint(start=0.5))
    if isinstance(field, SpectralField):
        # Summing out the field's own white noise too keeps the borders soft as the nugget vanishes.
        field = SmoothPart.of(field)
        nugget = jnp.sqrt(nugget**2 + field.noise_variance(matern))
    [level] = latent(_LEVEL_SET, field, matern, obs)
    if "level_beta" in parts:
        level += parts["level_beta"](0.0)[: len(obs)]
    cells = Cells.of(obs)
    cell_levels = cells.sums(layout_of(obs).areas * level) / cells.areas
    return ordered_probit(cell_levels, thresholds, nugget)


def _level_set(
    obs: Observation, *, names: tuple[str, ...], mirrored: tuple[str, ...], **parts: Any
) -> None:
    levels = {}
    if mirrored:  # ordering their levels keeps the labels from switching
        ordered: Any = numpyro.sample("_levels", OrderStatistics(dist.Normal(), 2))
        levels = dict(zip(mirrored, ordered, strict=True))

    def log_intensity(name: str, points: Observation, first: int) -> jax.Array:
        """That of one class, for the points of one type, whose nodes begin at `first`."""
        if f"intensity_{name}" in parts:
            return jnp.full(len(points), jnp.log(parts[f"intensity_{name}"]))
        eta = parts[f"beta_{name}"](levels.get(name))[first : first + len(points)]
        return eta + parts[f"field_{name}"](points)[0]

    types = _by_suffix(obs)
    firsts = dict(zip(types, accumulate(map(len, types.values()), initial=0), strict=False))
    log_intensities = [
        jnp.concatenate([log_intensity(name + end, types[end], firsts[end]) for end in types])
        for name in names
    ]

    cells = Cells.of(obs)
    probabilities = [jnp.ones(len(cells.areas))]
    level_fields = (_LEVEL_SET,) if len(names) > 1 else ()
    if level_fields:
        probabilities = _class_probabilities(next(iter(types.values())), parts)
    nugget = checked_nugget(parts["field"].nugget())
    mixture = MixtureLikelihood.of(obs, nugget, cells=cells, names=names, level_fields=level_fields)
    predictor = Predictor(log_intensities[0], None, nugget, Mixture(log_intensities, probabilities))
    observe_with("points", obs, mixture, predictor)


def _by_suffix(obs: Observation) -> dict[str, Observation]:
    """Each type's observation, by what follows a class's name in the names of its variables."""
    return {f"_{name}": points for name, points in plots_of(obs).items()} or {"": obs}


def _names(classes: Sequence[LevelSetClass]) -> tuple[str, ...]:
    """Check a user's classes, and return their names."""
    is_list = isinstance(classes, Sequence) and len(classes) > 0
    if not (is_list and all(isinstance(class_, LevelSetClass) for class_ in classes)):
        raise InputError("classes must be a list of lz.models.LevelSetClass.")
    if all(class_.intensity == 0 for class_ in classes):
        raise InputError("At least one class needs an intensity above zero.")
    given = [class_.name for class_ in classes]
    names = tuple(str(k if name is None else name) for k, name in enumerate(given))
    if len(set(names)) < len(names):
        raise InputError(f"The classes' names must differ, but they are {', '.join(names)}.")
    return names


@with_field()
def level_set(
    pattern: PointPattern,
    classes: Sequence[LevelSetClass],
    covariates: Mapping[str, object] | None = None,
    *,
    level_formula: str = "~ 1",
    truncated: bool = False,
    priors: Mapping[str, Prior] | str | None = None,
    integration: str | None = None,
    step: float | None = None,
    types: str | None = None,
    levels: Sequence[object] | None = None,
    survey: Survey | None = None,
    **options: Unpack[FieldOptions],
) -> Model:
    """A Cox process in which a second field divides the window into classes with sharp borders.

    Its variables are `level_range`, `threshold`, `nugget` and, with covariates, `level_beta`;
    and for a class named k, `beta_k`, `range_k` and `sigma_k`. With `types` those end in the
    type's name too, as in `beta_forest_oak`. `nugget` is the noise of the level-set field, so
    the variable that `nugget=True` adds is called `clump_nugget`.

    Args:
        classes: In the order of the level-set field's values, so neighbours in the list border on
            each other. If the list reads the same backwards, its first class is held below its
            last in mean log intensity, so that the labels cannot switch.
        level_formula: Covariates that shift the level-set field.
        truncated: True uses the paper's fields, on a Grid: periodic, and without the waves that
            are shorter than two cells. They are smoother from cell to cell than the default.
        priors: As for `lgcp`, by the variables' names; or "hildeman" for the paper's.
        integration: The default is "cells", the paper's, on a Grid; and "pixels" on a Mesh or
            with a survey.
        types, levels: As for `sigmoidal`. The types share the classes. Within a class each has its
            own regression and its own field, or else that class's fixed intensity.
        survey: What was searched, and how often, if not just the whole window once.
        pattern, covariates, step: As for `lgcp`.
    """
    instance("pattern", pattern, PointPattern)
    names, used = _names(classes), used_covariates(level_formula, covariates)
    for class_ in classes:
        used |= used_covariates(class_.formula, covariates)
    survey = survey_in(pattern.window, survey)
    size, evidence = pattern.window.size, Evidence(pattern, survey=survey)
    # The default prior of the level-set field's range ends at half the window's size.
    needs: dict[str, Any] = {"meshes": False, "sampled": True, "least_pad": size / 2}
    if is_auto(options["scales"]):  # the level-set field is the broad one
        options["scales"] = 1
    plan = FieldPlan.of(evidence, options, priors, no_time=_NO_TIME, **needs)
    by_cells = "cells" in plan.domain.integrations and survey is None
    integration = integration or ("cells" if by_cells else "pixels")
    if integration == "vertices":
        raise InputError(
            "A level-set model gives a class to each cell, so it cannot use 'vertices'."
        )
    whole = obs = Observation(
        pattern, plan.domain, used, integration=integration, step=step, survey=survey
    )
    kinds, codes = type_codes(pattern, types, levels)
    if types is not None:
        if survey is not None:
            raise InputError(
                "Pass `types` or `survey`. With types, put the log effort in an offset()."
            )
        obs = Replicates({kind: whole.with_points(codes == j) for j, kind in enumerate(kinds)})
    suffixes = list(_by_suffix(obs))
    if len({name + end for name in names for end in suffixes}) < len(names) * len(suffixes):
        raise InputError("Two pairs of a class and a type have the same name. Rename a class.")

    # The fields of the classes come below. This one holds the nugget, and the fields' form.
    field = replace(plan, has_field=False).field(obs)
    field = replace(field, prefix="clump_", truncated=bool(truncated))
    field.block(whole)  # refuses a smoothness that the domain cannot carry

    chosen = LevelSetPriors(obs, size, priors)
    parts: dict[str, Any] = {}
    for (name, class_), end in product(zip(names, classes, strict=True), suffixes):
        if class_.intensity is None:
            own = plan.further_field(class_.field, suffix=f"_{name}{end}", broad=True)
            own = replace(own, truncated=field.truncated)
            parts |= chosen.for_class(name + end, Design(class_.formula, obs), own)
        else:
            parts[f"intensity_{name}{end}"] = np.float64(class_.intensity)
    if len(names) > 1:
        parts |= chosen.for_level_set(Design(level_formula, obs), len(names) - 1)
    parts["field"] = chosen.for_field(field)
    chosen.require_all_used()

    regressions = {name: part for name, part in parts.items() if isinstance(part, Regression)}
    dims = {name: {f"{name}_term": part.design.terms} for name, part in regressions.items()}
    if len(names) > 1:
        dims["threshold"] = {"above_class": list(names[:-1])}
    words = in_words(parts)
    words.pop(f"level_beta[{INTERCEPT}]", None)  # it only centres the terms
    mirrored = chosen.mirrored_classes(names, suffixes, parts)
    function = partial(_level_set, names=names, mirrored=mirrored)
    title = f"Level-set Cox process with the classes {', '.join(names)}{plan.words(obs)}"
    typed = None if types is None else pattern
    family = LevelSetFamily(choice=plan.choice, nu=field.nu, pattern=typed, type_mark=types)
    return Model(parts, function, obs, title, words, dims, family)
