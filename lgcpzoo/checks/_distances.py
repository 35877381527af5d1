"""Detection functions, fitted to a survey's distances alone: their table, and a test of their fit.

Given that it was seen, a point's distance has a density proportional to g(d) beside a line, and to
d g(d) around a point (Buckland et al., 2001). That needs no model of the intensity.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from scipy import optimize, special

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.detection import (
    BoundDetection,
    Detection,
    Known,
    bind_detection,
    detection_reads,
)
from lgcpzoo.blocks.priors.distributions import typical
from lgcpzoo.blocks.sightings import copied_nodes, mark_values, sighted_marks
from lgcpzoo.blocks.term import TERM_KEY
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.engines.runtime.compiling import QuickJit
from lgcpzoo.engines.runtime.threads import engine_settings
from lgcpzoo.errors import ConvergenceWarning, InputError, warn
from lgcpzoo.models.base.model import recipe_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The edges of the quadrature's panels, as shares of a range of distances; and the nodes in each.
_PANELS, _NODES = np.concatenate([[0], 0.5 ** np.arange(9, 3, -1), np.arange(1, 9) / 8]), 4
# The test's process is taken at so many shares, and its law from so many draws.
_SHARES, _DRAWS = 100, 20_000
_MIN_SIGHTINGS = 5


@dataclass(frozen=True, repr=False)
class DetectionTest:
    """A test of whether a detection function describes the distances.

    Attributes:
        statistic: Cramér and von Mises's; or, for distances in classes, Pearson's chi-square.
        p_value: It allows for the estimated parameters. It is NaN if those leave the classes no
            degree of freedom.
        detection: The function that was tested.
        distances: Those that were recorded.
        curve: The fitted density of a sighting's distance, along the distance.
        shares: For each sighting, the fitted probability of a shorter distance.
        limits, bins: The survey's least and greatest distance, and the edges of any classes.
        unit: That of the distances, if it is known.
    """

    statistic: float
    p_value: float
    detection: Detection
    distances: Floats
    curve: pd.Series
    shares: Floats
    limits: tuple[float, float]
    bins: tuple[float, ...] | None
    unit: str | None

    def plot(self) -> "Figure":
        """Draw the fitted density over a histogram, and a quantile plot. Returns the figure."""
        from lgcpzoo.display.distances import plot_detection_test

        return plot_detection_test(self)

    def __repr__(self) -> str:
        kind = "chi-square" if self.bins else "Cramér-von Mises"
        figures = f"{kind} {self.statistic:.3g}, p = {self.p_value:.3g}"
        return f"DetectionTest({self.detection}, {len(self.distances)} sightings: {figures})"


def _surveyed(model: Any) -> tuple[Observation, Detection | None]:
    """The observation of a user's model, fit or observation; and any detection function."""
    model = getattr(model, "model", model)
    obs, recipe = getattr(model, "observation", model), recipe_of(model)
    if not getattr(getattr(obs, "survey", None), "limits", None):
        raise InputError(
            "This needs distances: a thinned_lgcp, its fit, or an Observation, with a Survey of "
            "lines or points."
        )
    if len(obs.pattern) < _MIN_SIGHTINGS:
        raise InputError(f"{len(obs.pattern)} sightings are too few; this needs {_MIN_SIGHTINGS}.")
    return obs, recipe.arguments.get("detection") if recipe else None


def _unconstrained(bound: BoundDetection) -> tuple[Floats, Any]:
    """The centre of a detection's priors as one vector, and the log detection as its function."""
    starts: dict[str, jax.Array] = {}

    def start(site: dict[str, Any]) -> Any:
        if site["type"] != "sample":
            return None
        if TERM_KEY in site["infer"]:
            raise InputError(
                f"{bound.function} has a term with a prior, and so no maximum likelihood. Write "
                "it as a plain term, or compare the whole fits with lz.compare."
            )
        value = jnp.broadcast_to(typical(site["fn"], 0.0, 0.5), site["fn"].shape())
        starts[site["name"]] = biject_to(site["fn"].support).inv(value)
        return value

    handlers.substitute(bound, substitute_fn=start)()
    vector, unravel = ravel_pytree(starts)

    def log_detection(vector: jax.Array) -> jax.Array:
        def value(site: dict[str, Any]) -> Any:
            free = unravel(vector).get(site["name"])
            return None if free is None else biject_to(site["fn"].support)(free)

        return handlers.substitute(bound, substitute_fn=value)()

    return np.asarray(vector), log_detection


class _Distances:
    """A detection function at the maximum of the likelihood of an observation's distances.

    Attributes:
        scores: The gradient of each sighting's log-likelihood.
        below: Sightings by ends: the probability of a distance below its own, or below each
            class's far edge; and last, below the greatest.
        chances: Each sighting's probability of detection within the limits.
    """

    def __init__(self, obs: Observation, detection: Detection | None) -> None:
        if not isinstance(detection, Detection) or isinstance(detection, Known):
            raise InputError(
                "A detection must be a function of distance, such as lz.detection.HalfNormal(), "
                f"and not {detection!r}."
            )
        survey, events = obs.survey, layout_of(obs).nodes.events
        assert survey is not None
        assert survey.limits is not None
        self._obs, self._detection, self._bins = obs, detection, survey.bins
        near, far = self._limits = survey.limits
        count = len(events)
        self._seen = seen = obs.distance[events]
        ends = np.tile(survey.bins[1:] if survey.bins else [far, far], (count, 1))
        if not survey.bins:
            ends[:, 0] = seen
        self._classes = np.sum(ends[:, :-1] < seen[:, None], axis=1)
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        halves, spans = np.diff(_PANELS)[:, None] / 2, (ends - near)[..., None]
        at = near + spans * (_PANELS[:-1, None] + halves * (1 + nodes)).ravel()
        self._at, self._widths = at[0, -1], (spans[0, -1] * halves * weights).ravel()
        areas = spans * (halves * weights).ravel() * (at if survey.kind == "points" else 1)

        marks, levels = mark_values(obs, sighted_marks(obs, detection_reads(detection)))
        owners = np.append(np.arange(count), np.arange(count).repeat(at[0].size))
        values = {name: column[owners] for name, column in marks.items()}
        places = {"distance": np.append(seen, at), "events": np.arange(count)}
        rows = copied_nodes(obs, events[owners], values, levels, np.ones(len(owners)), **places)
        bound = bind_detection(detection, rows, {})
        assert bound is not None

        def parts(vector: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            logs = log_detection(vector)
            masses = jnp.exp(logs[count:]).reshape(at.shape) * areas
            sums = masses.sum(axis=-1)
            if survey.bins:
                own = jnp.log(jnp.diff(sums, prepend=0.0)[np.arange(count), self._classes])
            else:
                own = logs[:count]
            return own - jnp.log(sums[:, -1]), (own - jnp.log(sums[:, -1]), masses)

        with engine_settings():
            start, log_detection = _unconstrained(bound)
            evaluate = QuickJit(jax.jacfwd(parts, has_aux=True)).host

            def loss(vector: Floats) -> tuple[float, Floats]:
                scores, (logs, _) = evaluate(vector)
                return -np.nan_to_num(logs.mean(), nan=-np.inf), -scores.mean(axis=0)

            best = optimize.minimize(loss, start, jac=True, method="BFGS", tol=1e-7)
            self.scores, (logs, masses) = evaluate(best.x)
        if not np.abs(best.jac).max() < 1e-3:
            message = f"The likelihood of {detection} has no clear maximum. Use fewer terms."
            warn(message, ConvergenceWarning)
        sums = masses.sum(axis=-1)
        self.below, self.chances = sums / sums[:, -1:], sums[:, -1] / areas[0, -1].sum()
        self._density = np.mean(masses[:, -1] / sums[:, -1:], axis=0) / self._widths
        is_ringed = survey.kind == "points" and not survey.bins
        # A distance of zero from a point has no density under any function, and so is left out.
        self.log_likelihood = logs.sum() + (np.log(seen[seen > 0]).sum() if is_ringed else 0)

    def _pearson(self) -> tuple[float, float]:
        expected = np.diff(self.below, prepend=0).sum(axis=0)
        gaps = np.bincount(self._classes, minlength=len(expected)) - expected
        statistic, freedom = np.sum(gaps**2 / expected), len(gaps) - 1 - self.scores.shape[1]
        return statistic, special.chdtrc(freedom, statistic) if freedom > 0 else np.nan

    def _cramer_von_mises(self) -> tuple[float, float]:
        """The statistic's law is that of a bridge less its part along the scores (Durbin, 1973)."""
        shares, count = self.below[:, 0], len(self.below)
        statistic = (
            np.sum((np.sort(shares) - (np.arange(count) + 0.5) / count) ** 2) + 1 / 12 / count
        )
        at = (np.arange(_SHARES) + 0.5) / _SHARES
        gaps = (shares[:, None] <= at) - at
        gaps -= self.scores @ np.linalg.lstsq(self.scores, gaps, rcond=1e-6)[0]
        variances = np.linalg.eigvalsh(gaps.T @ gaps / gaps.size)
        draws = np.random.default_rng(0).chisquare(1, (_DRAWS, _SHARES)) @ variances
        return statistic, (1 + np.sum(draws >= statistic)) / (1 + _DRAWS)

    def test(self) -> DetectionTest:
        """The test of the function's fit."""
        statistic, p_value = map(float, self._pearson() if self._bins else self._cramer_von_mises())
        curve = pd.Series(self._density, pd.Index(self._at, name="distance"), name="density")
        shares = self.below[np.arange(len(self._seen)), self._classes]
        found = self._seen, curve, shares, self._limits, self._bins, self._obs.window.unit
        return DetectionTest(statistic, p_value, self._detection, *found)


def detection_test(model: Any, detection: Detection | None = None) -> DetectionTest:
    """Test whether a detection function describes a survey's distances.

    The function is fitted to the distances alone, by maximum likelihood.

    Args:
        model: A `thinned_lgcp`, its fit, or an Observation with a Survey.
        detection: The function to test. The default is the model's own.
    """
    obs, own = _surveyed(model)
    return _Distances(obs, detection or own).test()


def compare_detections(
    model: Any, detections: Sequence[Detection] | Mapping[str, Detection]
) -> pd.DataFrame:
    """A table of detection functions, with the lowest AIC first.

    Each is fitted to the distances alone, by maximum likelihood. The columns are `parameters`,
    `log_likelihood`, `aic`, `delta_aic` and Akaike's `weight`; the `p_value` of `detection_test`;
    the mean `probability` of detection within the limits; and the Horvitz-Thompson estimate of the
    `abundance` at a constant intensity, with that of the `individuals` if there are group sizes.

    Args:
        model: A `thinned_lgcp`, its fit, or an Observation with a Survey. Its own detection,
            formula and field have no part in the table.
        detections: Functions from `lz.detection`, in a list or by name. Their formulas may use the
            points' marks, the survey's covariates, and the covariates that the model uses.
    """
    obs, rows = _surveyed(model)[0], {}
    if not isinstance(detections, Mapping):
        listed = detections if isinstance(detections, Sequence) else [detections]
        detections = {str(one).replace("formula=", ""): one for one in listed}
    if not detections:
        raise InputError("detections is empty. List some, such as lz.detection.HalfNormal().")
    layout = layout_of(obs)
    for name, detection in detections.items():
        fitted = _Distances(obs, detection)
        count, groups = (
            fitted.scores.shape[1],
            layout.areas.sum() / obs.weights.sum() / fitted.chances,
        )
        rows[name] = {
            "parameters": count,
            "log_likelihood": fitted.log_likelihood,
            "aic": 2 * (count - fitted.log_likelihood),
            "p_value": fitted.test().p_value,
            "probability": 1 / np.mean(1 / fitted.chances),
            "abundance": groups.sum(),
        }
        if size := layout.options.get("size"):
            rows[name]["individuals"] = groups @ obs.covariates[size][layout.nodes.events]
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("aic", kind="stable")
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    table.insert(4, "weight", special.softmax(-table["delta_aic"] / 2))
    return table.rename_axis("detection")
