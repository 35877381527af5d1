"""Detections that are groups, whose sizes have one distribution all over the window.

A group's size less one is negative binomial. The groups of size k are detected with the
intensity  intensity(s) * P(k) * g(d, k),  so the integral of the likelihood takes the detection
averaged over the sizes. That corrects the mean size for the ease with which large groups are seen.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import logsumexp

from lgcpzoo.arrays import Bools, Dims, Floats, Ints
from lgcpzoo.blocks.detection import (
    BoundDetection,
    Detection,
    bind_detection,
    detection_prior_names,
    detection_reads,
)
from lgcpzoo.blocks.priors.arguments import parts_with, priors_of
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.sampling import KEPT_SUFFIX, draw
from lgcpzoo.blocks.priors.words import describe
from lgcpzoo.blocks.sightings import TILT, distinct_cases
from lgcpzoo.domains.observations.observation import (
    Observation,
    layout_of,
    with_more_nodes,
    with_nodes,
)
from lgcpzoo.errors import InputError
from lgcpzoo.linalg.sparsity import add_at, take
from lgcpzoo.models.common.parts import positive_priors
from lgcpzoo.results.census import Census
from lgcpzoo.results.survey_results import SurveyResults

SIZE_EXCESS, SIZE_SHAPE, MEAN_SIZE = "size_excess", "size_shape", "mean_size"
DETECTED_SIZE = "_detected_size" + KEPT_SUFFIX
# The sizes that are summed over reach this many times the largest that was seen.
_REACH, _MAX_SIZE = 5, 1_000_000
# For the detection function, sizes within this ratio of each other count as one.
_CLASS_RATIO = 1.15


def _classes(largest: float) -> tuple[Ints, Floats]:
    """The class of each size from 1 on, and the size that stands for each class."""
    sizes = np.arange(1, _REACH * max(largest, 4) + 1)
    _, of_size = np.unique(np.floor(np.log(sizes + 2) / np.log(_CLASS_RATIO)), return_inverse=True)
    return of_size, np.bincount(of_size, sizes) / np.bincount(of_size)


def _with_each_size(
    obs: Observation, detection: Detection | None, sizes: Floats
) -> tuple[Observation, Ints]:
    """The nodes at which to evaluate the detection, and each original node's row in those added.

    Each distinct case of distance and covariates is added once for each of `sizes`. The original
    nodes get some observed size where they have none, for a formula to learn its scale from.
    """
    name, nodes = layout_of(obs).options["size"], layout_of(obs).nodes
    seen = obs.covariates[name]
    known = np.sort(seen[nodes.events]) if len(obs.pattern) else np.arange(1.0, 3)
    column = np.where(np.isnan(seen), np.resize(known, len(seen)), seen)
    filled = with_nodes(obs, values=nodes.values | {name: column})
    unsized, rows = np.flatnonzero(np.isnan(seen)), np.zeros(len(obs), int)
    like, rows[unsized] = distinct_cases(obs, detection_reads(detection), unsized)
    like = np.repeat(like, len(sizes))
    distances = 0.0 if nodes.distance is None else nodes.distance[like]
    return with_more_nodes(filled, like, {name: np.resize(sizes, len(like))}, distances), rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Groups:
    """The sizes' distribution, and the detection of groups of any size.

    Attributes:
        priors: The priors of the mean size less one, and of the negative binomial's shape.
        detection: The function at the nodes of `_with_each_size`, or None if detection is certain.
        of_size, sizes: The classes of sizes, as from `_classes`.
        rows: Each node's row among the added nodes.
        node_sizes: The size at each node, or 0 where it is averaged over.
        is_event: Where a size was observed, and not only asked about.
    """

    priors: dict[str, Prior]
    detection: BoundDetection | None
    of_size: Ints
    sizes: Floats
    rows: Ints
    node_sizes: Floats
    is_event: Bools

    @staticmethod
    def prior_names(obs: Observation, detection: Detection | None) -> list[str]:
        """The names of the priors of the sizes and of the detection function."""
        nodes = _with_each_size(obs, detection, np.ones(1))[0]
        return [SIZE_EXCESS, SIZE_SHAPE, *detection_prior_names(detection, nodes)]

    @classmethod
    def build(
        cls, obs: Observation, detection: Detection | None, given: Mapping[str, Prior]
    ) -> "Groups":
        """The groups of an observation, with the user's priors or wide ones around the mean."""
        node_sizes = np.nan_to_num(obs.covariates[layout_of(obs).options["size"]])
        if (largest := node_sizes.max()) > _MAX_SIZE:
            raise InputError(f"A group of {largest:g} is too large. Count in larger units.")
        observed = node_sizes[layout_of(obs).nodes.events]
        log_excess = math.log(max(observed.mean() - 1, 0.1) if len(obs.pattern) else 1)
        defaults = {SIZE_EXCESS: dist.LogNormal(log_excess, 1.5), SIZE_SHAPE: dist.LogNormal(0, 1)}
        priors = positive_priors(defaults, given)
        of_size, sizes = _classes(largest)
        nodes, rows = _with_each_size(obs, detection, sizes)
        bound = bind_detection(detection, nodes, given)
        return cls(priors, bound, of_size, sizes, rows, node_sizes, node_sizes > 0)

    def at_nodes(self, obs: Observation) -> "Groups":
        """The same groups on an observation that has further nodes."""
        bound = self.detection
        function = bound.function if bound else None
        nodes, rows = _with_each_size(obs, function, np.asarray(self.sizes))
        moved = bound and bound.at_nodes(nodes)
        sizes = np.nan_to_num(obs.covariates[layout_of(obs).options["size"]])
        events = np.pad(self.is_event, (0, len(obs) - len(self.is_event)))
        return replace(self, detection=moved, rows=rows, node_sizes=sizes, is_event=events)

    def __call__(self, weights: Floats, log_intensity: jax.Array) -> jax.Array:
        """Sample the parameters, and return the log detection at the nodes.

        At an event it includes the log probability of the group's size.
        """
        excess, shape = (draw(name, self.priors[name]) for name in (SIZE_EXCESS, SIZE_SHAPE))
        numpyro.deterministic(MEAN_SIZE, 1 + excess)
        # The negative binomial's probabilities, each from the one before.
        before = jnp.arange(len(self.of_size) - 1)
        steps = jnp.log((shape + before) / (before + 1) * excess / (shape + excess))
        log_shares = jnp.cumsum(jnp.append(-shape * jnp.log1p(excess / shape), steps))
        shares, count = jnp.exp(log_shares), len(self.node_sizes)
        in_class = add_at(jnp.zeros(len(self.sizes)), self.of_size, shares)
        # What lies beyond the largest size joins the last class.
        in_class = in_class.at[-1].add(jnp.maximum(1 - in_class.sum(), 0))
        sizes = 1 + jnp.arange(len(shares))
        individuals = add_at(jnp.zeros(len(self.sizes)), self.of_size, shares * sizes)
        individuals = individuals.at[-1].add(jnp.maximum(1 + excess - individuals.sum(), 0))

        logs = self.detection() if self.detection else jnp.zeros(1)
        if len(logs) > 1:
            exact, by_class, rows = logs[:count], logs[count:], self.rows
        else:  # the detection is the same at all nodes and for all sizes
            exact, by_class, rows = logs, jnp.broadcast_to(logs, len(self.sizes)), 0 * self.rows
        by_class = by_class.reshape(-1, len(self.sizes))
        averaged, counted = (
            take(logsumexp(by_class + jnp.log(sums + 1e-30), axis=1), rows)
            for sums in (in_class, individuals)
        )
        log_groups = logsumexp(log_intensity + averaged, b=weights)
        log_members = logsumexp(log_intensity + counted, b=weights)
        numpyro.deterministic(DETECTED_SIZE, jnp.exp(log_members - log_groups))
        log_share = take(log_shares, jnp.clip(self.node_sizes - 1, 0, len(shares) - 1).astype(int))
        has_size = self.node_sizes > 0
        return jnp.where(has_size, exact + jnp.where(self.is_event, log_share, 0), averaged)

    def priors_by_name(self) -> dict[str, Prior]:
        """The priors of the sizes and of the detection function."""
        return priors_of({"detection": self.detection, **self.priors})

    def with_priors(self, priors: Mapping[str, Prior]) -> "Groups":
        """The same groups with other priors."""
        parts = parts_with({"detection": self.detection, **self.priors}, priors)
        return replace(self, detection=parts.pop("detection"), priors=parts)

    def describe(self) -> dict[str, str]:
        """The priors in words."""
        texts = self.detection.describe() if self.detection else {}
        return texts | {name: describe(prior) for name, prior in self.priors.items()}

    @property
    def dims(self) -> Dims:
        """The labelled axes of the variables."""
        return self.detection.dims if self.detection else {}


class GroupResults(SurveyResults):
    """Adds the individuals to `abundance` and to the printed fit, if the model has group sizes."""

    @property
    def aic(self) -> float | None:
        """Akaike's information criterion of a fit by `mle`; None for any other."""
        if (criterion := super().aic) is None:
            return None
        # A model that reads no marks leaves their distribution as free, at no charge.
        tilt = self._posterior.record.problem.sites.get(TILT, slice(0, 0))
        return criterion - 2 * (tilt.stop - tilt.start)

    def _abundance_columns(self, census: Census) -> dict[str, np.ndarray]:
        """The columns of `abundance`, with the expected and the realised number of individuals.

        Large groups are seen more easily, so those that were missed have a smaller mean size.
        """
        columns, rng, record = super()._abundance_columns(census), census.rng, census.surface.record
        if DETECTED_SIZE not in record.unreported:
            return columns
        groups, detected, counted = census.expected, census.detected, np.zeros(census.seen.shape)
        for number, inside in enumerate(census.inside):
            is_picked = rng.random((inside.sum(), len(groups))) < 1 / census.visits[inside, None]
            counted[:, number] = census.sizes[inside] @ is_picked
        variables = record.variables | record.unreported
        names = MEAN_SIZE, SIZE_SHAPE, DETECTED_SIZE
        mean, shape, seen = (variables[name][record.kept, None] for name in names)
        undetected = np.maximum(groups - detected, 1e-9 * groups + 1e-300)
        excess = np.maximum((groups * mean - detected * seen) / undetected - 1, 0)
        members = census.missed + rng.poisson(rng.gamma(shape * census.missed, excess / shape))
        realised = (counted + members).astype(int)
        return columns | {"expected_individuals": groups * mean, "realised_individuals": realised}

    def _total_lines(self, site: str) -> list[str]:
        lines, record = super()._total_lines(site), self._posterior.record
        if DETECTED_SIZE not in record.unreported:
            return lines
        individuals = record.totals[site] * record.variables[MEAN_SIZE]
        low, middle, high = np.quantile(individuals, [0.025, 0.5, 0.975])
        interval = f"(95% interval {low:.0f} to {high:.0f})"
        return [*lines, f"Expected number of individuals: median {middle:.0f} {interval}"]
