"""A model that is known only by how to simulate it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from lgcpzoo.blocks.priors.arguments import check_priors, require_scalar
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.engines.base import Engine
from lgcpzoo.errors import InputError, instance
from lgcpzoo.models.base.model import Model, recipe_of
from lgcpzoo.models.common.field import without_field
from lgcpzoo.models.common.parts import no_likelihood
from lgcpzoo.models.simulated.abc.engine import ApproximateBayes
from lgcpzoo.models.simulated.abc.simulator import SimulatedFamily


class _Family(SimulatedFamily):
    """A simulator's one engine, "abc", and the data's summaries as part of its fingerprint."""

    methods = ("abc",)
    engines: ClassVar[Mapping[str, type[Engine]]] = {"abc": ApproximateBayes}

    def identity(self, model: Model) -> dict[str, Any]:
        recipe = recipe_of(model)
        # The summaries of one of the zoo's own simulators follow from its pattern.
        is_users = recipe is not None and recipe.builder == "from_simulator"
        summaries = {"summary of the data": self.observed} if is_users else {}
        return super().identity(model) | summaries


@without_field("Its simulator is the whole model, so give that any field or clumps.")
def from_simulator(
    data: object,
    simulate: Callable[[dict[str, Any], np.random.Generator], Any],
    summary: Callable[[Any], ArrayLike],
    priors: Mapping[str, Prior],
    *,
    scale: ArrayLike = 1.0,
    batched: bool = False,
    title: str = "Simulator",
) -> Model:
    """A model for `lz.fit(..., method="abc")`. Both functions are called from several threads.

    Args:
        data: What was observed, such as a PointPattern.
        simulate: Maps a dict with each variable's value, and a NumPy Generator, to data like it.
        summary: Maps such data to a few numbers. The distance between two is Euclidean.
        priors: Maps each variable's name to a continuous distribution of one number, or a value.
        scale: What each summary is divided by, so that all count alike.
        batched: Whether `simulate` takes a vector for each variable, and returns a sequence.
        title: The first line of the printed model and of its fits.
    """
    instance("priors", priors, Mapping)
    given = check_priors(priors, priors)
    checked = {name: require_scalar(name, prior) for name, prior in given.items()}
    free = [prior for prior in checked.values() if isinstance(prior, dist.Distribution)]
    if not free or any(prior.support.is_discrete for prior in free):
        raise InputError("priors must have at least one distribution, and only continuous ones.")
    observed = np.ravel(np.asarray(summary(data), dtype=float))
    if not observed.size or not np.isfinite(observed).all():
        raise InputError(f"The data's summaries must be finite numbers, but they are {observed}.")
    if np.shape(scale) not in ((), observed.shape) or not np.all(np.asarray(scale) > 0):
        raise InputError(
            f"scale must be one positive number, or one for each of {len(observed)} summaries."
        )

    def many(values: dict[str, np.ndarray], rng: np.random.Generator) -> Sequence[object]:
        if batched:
            return simulate(values, rng)
        rows = zip(*values.values(), strict=True)
        return [simulate(dict(zip(values, map(float, row), strict=True)), rng) for row in rows]

    pattern, scale = data if isinstance(data, PointPattern) else None, np.asarray(scale)
    family = _Family(pattern=pattern, many=many, summary=summary, observed=observed, scale=scale)
    return Model(checked, no_likelihood, None, title, in_words(checked), {}, family)
