"""Priors of the zoo whose own parameters are sampled."""

from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.handlers import block
from numpyro.primitives import Messenger

from lgcpzoo.blocks.priors.distributions import Prior, typical
from lgcpzoo.errors import InputError

_HYPERPRIOR_KEY = "lgcpzoo_hyperprior"


class _AtMedians(Messenger):
    """Gives each sampled site the centre of its distribution, and notes that distribution."""

    def __init__(self) -> None:
        super().__init__()
        self.priors: dict[str, dist.Distribution] = {}

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["value"] is None:
            prior = self.priors[msg["name"]] = msg["fn"]
            shape = prior.shape(msg["kwargs"]["sample_shape"])
            if (centre := typical(prior, 0.0, 0.5)) is None:
                centre = prior.support.feasible_like(jnp.zeros(shape))
            msg["value"] = np.broadcast_to(np.asarray(centre, float), shape)


class Hierarchical(dist.Distribution):
    """A function that samples some hyperparameters and returns a distribution.

    Until `resolved` calls the function, this stands in with the shape, the support and the
    quantiles that the distribution has at the hyperparameters' medians.
    """

    pytree_aux_fields = ("function", "name")

    def __init__(self, name: str, function: Callable[[], Any]) -> None:
        self.name, self.function = name, function
        example = self.example()[0]
        super().__init__(example.batch_shape, example.event_shape, validate_args=False)

    def example(self) -> tuple[dist.Distribution, dict[str, dist.Distribution]]:
        """The distribution at the hyperparameters' medians, and the prior of each of those."""
        medians = _AtMedians()
        with jax.ensure_compile_time_eval(), block(), SharedHyperpriors(), medians, _Marking():
            example = self.function()
        if not isinstance(example, dist.Distribution):
            raise InputError(
                f"The prior of {self.name!r} is a function, which must return a NumPyro "
                f"distribution, and not a {type(example).__name__}."
            )
        return example, medians.priors

    @property
    def support(self) -> Any:
        return self.example()[0].support

    def icdf(self, q: Any) -> Any:
        return typical(self.example()[0], jax.scipy.special.ndtri(q), q)

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise InputError(
            f"The prior of {self.name!r} is hierarchical, which this model or method cannot take. "
            "Give it a NumPyro distribution."
        )

    sample = log_prob = _refuse


class _Marking(Messenger):
    """Marks the sites within it as those of hyperpriors."""

    def process_message(self, msg: dict[str, Any]) -> None:
        msg[_HYPERPRIOR_KEY] = msg["type"] in ("sample", "deterministic", "plate")


class SharedHyperpriors(Messenger):
    """Within it, all hierarchical priors that sample one name get the same value."""

    def __init__(self) -> None:
        super().__init__()
        self._values: dict[str, Any] = {}

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg.get(_HYPERPRIOR_KEY) and msg["name"] in self._values:
            msg["value"], msg["stop"] = self._values[msg["name"]], True

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg.get(_HYPERPRIOR_KEY):
            self._values[msg["name"]] = msg["value"]


def _is_hierarchical(prior: object) -> bool:
    return isinstance(prior, Hierarchical)


def hierarchical_in(parts: object) -> Iterator[Hierarchical]:
    """The hierarchical priors within a prior, or within a model's parts."""
    return filter(_is_hierarchical, jax.tree.leaves(parts, is_leaf=_is_hierarchical))


def resolved(prior: Prior) -> Prior:
    """In a NumPyro model, sample a prior's hyperparameters, and return its distribution."""
    if not any(True for _ in hierarchical_in(prior)):
        return prior
    with _Marking():
        return jax.tree.map(
            lambda part: part.function() if _is_hierarchical(part) else part,
            prior,
            is_leaf=_is_hierarchical,
        )
