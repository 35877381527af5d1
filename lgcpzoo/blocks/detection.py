"""Detection functions: the probability that a point at some distance from a transect is seen."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.interpolate import BSpline

from lgcpzoo.arrays import Dims, Floats
from lgcpzoo.blocks.formulas.design import Design, formula_variables, needs_domain, used_covariates
from lgcpzoo.blocks.formulas.regression import Regression
from lgcpzoo.blocks.priors.arguments import check_priors, parts_with, priors_of, require_positive
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.sampling import draw
from lgcpzoo.blocks.priors.words import describe
from lgcpzoo.blocks.sightings import MarkAverage
from lgcpzoo.data.pattern import describe_rows
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.errors import InputError, instance, one_of, positive, whole
from lgcpzoo.jax_types import Array

SCALE, BETA, SHAPE, WEIGHTS = (f"detection_{end}" for end in ("scale", "beta", "shape", "weights"))
# The prior sd of the log scale, and of the effect on it of a level or of one sd of a covariate.
_PRIOR_SD = 1.0
T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BoundDetection:
    """A detection function on the nodes of one observation, with its priors.

    Attributes:
        scale: The prior of the scale, or the regression of its log; None if there is no scale.
        shape: The priors of the function's other parameters.
        features: What the function needs to know about each node.
        average: If the formula reads marks, what averages over them. The scale and the features
            are then at its nodes.
    """

    scale: Regression | Prior | None
    shape: dict[str, Prior]
    features: Array
    function: "Detection" = field(metadata={"static": True})
    average: MarkAverage | None = None

    def __call__(self) -> jax.Array:
        """Sample the parameters, and return the log of the probability at the nodes."""
        log_scale = None
        if isinstance(self.scale, Regression):
            log_scale = self.scale()
        elif self.scale is not None:
            log_scale = jnp.log(draw(SCALE, self.scale))
        shape = [draw(name, prior) for name, prior in self.shape.items()]
        logs = self.function._log_probability(self.features, log_scale, *shape)
        return logs if self.average is None else self.average(logs)

    def at_nodes(self, obs: Observation) -> "BoundDetection":
        """This detection function at the nodes of another observation."""
        average = self.average
        if average is not None:
            obs, moved = MarkAverage.of(obs, self.function._reads())
            assert moved is not None
            average = dataclasses.replace(moved, contrasts=average.contrasts)
        scale = self.scale.at_nodes(obs) if isinstance(self.scale, Regression) else self.scale
        features = self.function._features(obs)
        return dataclasses.replace(self, scale=scale, features=features, average=average)

    def priors_by_name(self) -> dict[str, Prior]:
        """The priors of the scale and of the shape parameters."""
        return priors_of({SCALE: self.scale, **self.shape})

    def with_priors(self, priors: Mapping[str, Prior]) -> "BoundDetection":
        """A copy of this detection function, with the named priors replaced."""
        shape = parts_with({SCALE: self.scale, **self.shape}, priors)
        return dataclasses.replace(self, scale=shape.pop(SCALE), shape=shape)

    def describe(self) -> dict[str, str]:
        """The priors in words."""
        texts = {name: describe(prior) for name, prior in self.shape.items()}
        if isinstance(self.scale, Regression):
            return self.scale.describe() | texts
        return texts if self.scale is None else {SCALE: describe(self.scale)} | texts

    @property
    def dims(self) -> Dims:
        """The labelled axes of the variables."""
        if not isinstance(self.scale, Regression):
            return {}
        return {BETA: {"detection_term": self.scale.design.terms}}


class Detection(ABC):
    """A detection function. In a model of your own, call it to get `observe`'s `log_detection`."""

    def __call__(self, obs: Observation, priors: Mapping[str, Prior] | None = None) -> jax.Array:
        """Sample the parameters, and return the log of the probability at the nodes."""
        instance("obs", obs, Observation)
        with jax.ensure_compile_time_eval():
            bound = self._bind(obs, check_priors(priors, self._prior_names(obs)))
        return bound()

    @abstractmethod
    def _covariates(self, known: dict[str, T]) -> dict[str, T]:
        """The covariates, among the known ones, that the function uses."""

    @abstractmethod
    def _reads(self) -> list[str]:
        """The names of all that the function depends on, besides the distance."""

    def _prior_names(self, obs: Observation) -> list[str]:
        return []

    def _bind(self, obs: Observation, priors: Mapping[str, Prior]) -> BoundDetection:
        return BoundDetection(None, {}, self._features(obs), self)

    @abstractmethod
    def _features(self, obs: Observation) -> Floats:
        """What the function needs of each node, computed once in NumPy. The nodes come last."""

    @abstractmethod
    def _log_probability(self, features: Any, log_scale: Any, *shape: Array) -> jax.Array:
        """The log probability of detection at each node. `log_scale` is None without a scale."""


@dataclass(frozen=True)
class Known(Detection):
    """A probability of detection that is known, and so not estimated.

    Args:
        probability: A number above 0 and at most 1, or the name of a covariate that holds it.
    """

    probability: float | str

    def __post_init__(self) -> None:
        if not isinstance(self.probability, str) and positive("probability", self.probability) > 1:
            raise InputError(f"probability must be at most 1, not {self.probability}.")

    def _covariates(self, known: dict[str, T]) -> dict[str, T]:
        if not isinstance(self.probability, str):
            return {}
        return {one_of("The probability's name", self.probability, known): known[self.probability]}

    def _reads(self) -> list[str]:
        return [self.probability] if isinstance(self.probability, str) else []

    def _features(self, obs: Observation) -> Floats:
        if not isinstance(self.probability, str):
            return np.full(1, math.log(self.probability))
        values = obs.covariates[self.probability]
        if self.probability in obs.levels or values.min() < 0 or values.max() > 1:
            raise InputError(f"The probability {self.probability!r} must be numbers from 0 to 1.")
        impossible = values[layout_of(obs).nodes.events] == 0
        if impossible.any():
            fault = "lie where the probability of detection is 0"
            raise InputError(f"{describe_rows(obs.pattern.xy, impossible, fault)}.")
        return np.log(values, out=np.full(len(obs), -np.inf), where=values > 0)

    def _log_probability(self, features: Any, log_scale: Any, *shape: Array) -> jax.Array:
        return jnp.asarray(features)


@dataclass(frozen=True)
class _ByDistance(Detection):
    """A function of distance that is 1 on the transect, with log(scale) linear in a formula."""

    formula: str = "~ 1"

    def _covariates(self, known: dict[str, T]) -> dict[str, T]:
        return used_covariates(self.formula, known)

    def _reads(self) -> list[str]:
        places = ["x", "y"] if needs_domain(self.formula) else []
        return list(dict.fromkeys(formula_variables(self.formula) + places))

    def _shape_priors(self, priors: Mapping[str, Prior]) -> dict[str, Prior]:
        return {}

    def _truncation(self, obs: Observation) -> float:
        """The truncation distance: the greatest at which the survey records a point."""
        if obs.survey is None or obs.survey.limits is None:
            raise InputError(
                f"{type(self).__name__} needs distances, so a Survey of lines or points. Otherwise "
                "use lz.detection.Known."
            )
        return obs.survey.limits[1]

    def _design(self, obs: Observation) -> Design | None:
        """The design matrix of the log scale; None if the scale is constant."""
        design = Design(self.formula, obs, obs.weights)
        return None if design.is_constant else design

    def _prior_names(self, obs: Observation) -> list[str]:
        self._truncation(obs)
        design = self._design(MarkAverage.of(obs, self._reads())[0])
        return [*([SCALE] if design is None else design.prior_names(BETA)), *self._shape_priors({})]

    def _bind(self, obs: Observation, priors: Mapping[str, Prior]) -> BoundDetection:
        level = math.log(self._truncation(obs) / 2)
        obs, average = MarkAverage.of(obs, self._reads())
        if (design := self._design(obs)) is None:
            scale = require_positive(SCALE, priors.get(SCALE, dist.LogNormal(level, _PRIOR_SD)))
        else:
            scale = Regression.build(BETA, design, priors, level, _PRIOR_SD)
            average = average and average.following(design.matrix)
        return BoundDetection(scale, self._shape_priors(priors), self._features(obs), self, average)


@dataclass(frozen=True)
class HalfNormal(_ByDistance):
    """The half-normal detection function, g(d) = exp(-d^2 / (2 scale^2)).

    The variable is `detection_scale`; or, if `formula` has covariates, `detection_beta`, the
    coefficients of log(scale). Pass it to `lz.models.thinned_lgcp`; or, in a model of your own,
    call it on an observation for the `log_detection` of `lz.observe`.

    Args:
        formula: The terms of log(scale), such as "~ observer". It may use the covariates of the
            model and of the survey, and marks that were recorded with each sighting.
    """

    def _features(self, obs: Observation) -> Floats:
        return np.square(obs.distance) / 2

    def _log_probability(self, features: Any, log_scale: Any, *shape: Array) -> jax.Array:
        return -features * jnp.exp(-2 * log_scale)


@dataclass(frozen=True)
class HazardRate(_ByDistance):
    """The hazard-rate detection function, g(d) = 1 - exp(-(d / scale)^-shape).

    It has a wider shoulder than the half-normal. The variables are those of `HalfNormal`, and
    `detection_shape`.

    Args:
        formula: As for `HalfNormal`.
    """

    def _shape_priors(self, priors: Mapping[str, Prior]) -> dict[str, Prior]:
        return {SHAPE: require_positive(SHAPE, priors.get(SHAPE, dist.LogNormal(math.log(3), 0.5)))}

    def _features(self, obs: Observation) -> Floats:
        return np.log(np.maximum(obs.distance, 1e-30 * self._truncation(obs)))

    def _log_probability(self, features: Any, log_scale: Any, *shape: Array) -> jax.Array:
        log_hazard = shape[0] * (log_scale - features)
        # Beyond these limits the probability is 1, or the hazard itself, to rounding.
        moderate = jnp.clip(log_hazard, -30, 4)
        return jnp.log(-jnp.expm1(-jnp.exp(moderate))) + jnp.minimum(log_hazard + 30, 0)


@dataclass(frozen=True)
class Spline(_ByDistance):
    """A detection function of flexible shape, which never rises with the distance d.

        log g(d) = -w^2 / (2 scale^2) * sum_j weights_j I_j(d / w)

    w is the greatest distance, and the `df` monotone cubic splines I_j rise from 0, where they
    are level, to 1. So `scale` is that of the half-normal with the same probability at w. The
    variables are those of `HalfNormal`, and `detection_weights`, which sum to 1.

    Args:
        formula: As for `HalfNormal`.
        df: The number of splines, at least 2. More can follow finer bends.
    """

    df: int = 4

    def __post_init__(self) -> None:
        whole("df", self.df, least=2)

    def _knots(self) -> np.ndarray:
        return np.pad(np.linspace(0, 1, self.df), 3, mode="edge")

    def _shape_priors(self, priors: Mapping[str, Prior]) -> dict[str, Prior]:
        # Centred on the half-normal: these are the B-spline coefficients of t^2.
        a, b, c = (self._knots()[i : i + self.df + 2] for i in (1, 2, 3))
        half_normal = np.diff((a * b + a * c + b * c) / 3)[1:]
        prior = priors.get(WEIGHTS, dist.Dirichlet(2 * self.df * half_normal))
        if (prior.shape() if isinstance(prior, dist.Distribution) else prior.shape) != (self.df,):
            raise InputError(f"The prior of {WEIGHTS!r} must be for {self.df} weights.")
        return {WEIGHTS: prior}

    def _features(self, obs: Observation) -> Floats:
        truncation = self._truncation(obs)
        relative = np.minimum(obs.distance / truncation, 1)
        basis = BSpline.design_matrix(relative, self._knots(), 3).toarray()
        return truncation**2 / 2 * np.cumsum(basis.T[::-1], axis=0)[::-1][2:]

    def _log_probability(self, features: Any, log_scale: Any, *shape: Array) -> jax.Array:
        return -(shape[0] @ features) * jnp.exp(-2 * log_scale)


def detection_covariates(detection: Detection | None, known: dict[str, T]) -> dict[str, T]:
    """The covariates, among the known ones, that a detection function uses."""
    return detection._covariates(known) if detection else {}


def detection_reads(detection: Detection | None) -> list[str]:
    """The names of the covariates, marks and coordinates that a detection function reads."""
    return detection._reads() if detection else []


def detection_prior_names(detection: Detection | None, obs: Observation) -> list[str]:
    """The names under which a detection function takes priors."""
    return detection._prior_names(obs) if detection else []


def bind_detection(
    detection: Detection | None, obs: Observation, priors: Mapping[str, Prior]
) -> BoundDetection | None:
    """A detection function on an observation's nodes, with its priors."""
    return detection._bind(obs, priors) if detection else None
