"""Drawing the class of each cell, for a model that has summed the classes out."""

import zlib
from typing import Any, NamedTuple

import numpy as np

from lgcpzoo.sites.mixture import Cells


class ClassRule(NamedTuple):
    """How classes are drawn: given the points or not, and with which class ruled out."""

    given_points: bool = True
    without: int | None = None


class Classified(NamedTuple):
    """A batch of draws of a mixture. Axes are draw, class, and cell or node."""

    log_intensities: np.ndarray
    probabilities: np.ndarray
    labels: np.ndarray

    def at_nodes(self, cells: Cells) -> np.ndarray:
        """Each node's log intensity, which is that of its cell's class."""
        labels = self.labels if cells.of_node is None else self.labels[:, cells.of_node]
        return np.take_along_axis(self.log_intensities, labels[:, None], axis=1)[:, 0]

    def by_class(self, cells: Cells) -> np.ndarray:
        """Each class's intensity at the nodes, times the class's probability there."""
        shares = self.probabilities
        shares = shares if cells.of_node is None else shares[..., cells.of_node]
        return shares * np.exp(self.log_intensities)


def classify(
    mixture: Any, posterior: np.ndarray, draws: list[np.ndarray], rule: ClassRule
) -> Classified:
    """Draw the classes. The rows of `draws` seed them, so a draw always has the same ones."""
    probabilities = posterior if rule.given_points else np.stack(mixture.probabilities, axis=1)
    if rule.without is not None:
        # Where the class ruled out was certain, its neighbours in the order take its place.
        steps = np.abs(np.arange(probabilities.shape[1]) - rule.without)[:, None]
        probabilities = (probabilities + 1e-200 * (steps == 1)) * (steps > 0)
        probabilities = probabilities / probabilities.sum(axis=1, keepdims=True)
    # Fields are kept in float32, so no more digits than that may count.
    seeds = (
        zlib.crc32(row.tobytes())
        for row in np.hstack([own[:, :16] for own in draws], dtype=np.float32)
    )
    uniforms = np.array([np.random.default_rng(seed).random(posterior.shape[2]) for seed in seeds])
    labels = np.sum(np.cumsum(probabilities[:, :-1], axis=1) <= uniforms[:, None], axis=1)
    return Classified(np.stack(mixture.log_intensities, axis=1), probabilities, labels)
