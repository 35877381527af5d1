"""A model that is known only by how to simulate it."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import numpyro.distributions as dist

from lgcpzoo.engines.base import Engine
from lgcpzoo.errors import InputError, instance
from lgcpzoo.families.common.parts import no_likelihood
from lgcpzoo.families.simulated.abc.engine import ApproximateBayes
from lgcpzoo.families.simulated.abc.simulator import SimulatedFamily
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.priors.arguments import check_priors, require_scalar
from lgcpzoo.priors.distributions import Prior
from lgcpzoo.priors.words import in_words
from lgcpzoo.zoo.model import Model, recipe_of
from lgcpzoo.zoo.recipes import zoo_model


class _Family(SimulatedFamily):
    methods = ("abc",)
    engines: ClassVar[Mapping[str, type[Engine]]] = {"abc": ApproximateBayes}

    def identity(self, model: Model) -> dict[str, Any]:
        recipe = recipe_of(model)
        # The summaries of one of the zoo's own simulators follow from its pattern.
        is_users = recipe is not None and recipe.builder == "from_simulator"
        return super().identity(model) | (
            {"summary of the data": self.observed} if is_users else {}
        )


@zoo_model
def from_simulator(
    data: Any,
    simulate: Callable[[dict[str, Any], np.random.Generator], Any],
    summary: Callable[[Any], Any],
    priors: Mapping[str, Prior],
    *,
    scale: Any = 1.0,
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
    checked = {
        name: require_scalar(name, own) for name, own in check_priors(priors, priors).items()
    }
    free = [own for own in checked.values() if isinstance(own, dist.Distribution)]
    if not free or any(own.support.is_discrete for own in free):
        raise InputError("priors must have at least one distribution, and only continuous ones.")
    observed = np.ravel(np.asarray(summary(data), dtype=float))
    if not observed.size or not np.isfinite(observed).all():
        raise InputError(f"The data's summaries must be finite numbers, but they are {observed}.")
    if np.shape(scale) not in ((), observed.shape) or not np.all(np.asarray(scale) > 0):
        raise InputError(
            f"scale must be one positive number, or one for each of {len(observed)} summaries."
        )

    def many(values: dict[str, np.ndarray], rng: np.random.Generator) -> Any:
        if batched:
            return simulate(values, rng)
        return [
            simulate(dict(zip(values, map(float, row), strict=True)), rng)
            for row in zip(*values.values(), strict=True)
        ]

    pattern, scale = data if isinstance(data, PointPattern) else None, np.asarray(scale)
    family = _Family(pattern=pattern, many=many, summary=summary, observed=observed, scale=scale)
    return Model(checked, no_likelihood, None, title, in_words(checked), {}, family)
