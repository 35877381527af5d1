"""A synthetic sweat video, for benchmarks and tests. The real ones are not public."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree


def video(
    columns: int, rows: int, count: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Noisy, unevenly lit frames of discs that grow and merge; their centres and first frames."""
    import lgcpzoo as lz

    rng = np.random.default_rng(seed)
    xy = lz.simulate.disturbed_ssi(lz.Window.box(0, 0, columns, rows), 70, 5, 0.8, seed=rng).xy
    first = rng.integers(0, 2 * count // 3, len(xy))
    wet_from = np.full((rows, columns), np.inf, dtype=np.float32)
    x, y = np.arange(columns) + 0.5, np.arange(rows)[:, None] + 0.5
    for (across, up), frame, speed in zip(
        xy, first, rng.uniform(45, 70, len(xy)) / count, strict=True
    ):
        near = np.s_[
            max(int(up) - 80, 0) : int(up) + 80, max(int(across) - 80, 0) : int(across) + 80
        ]
        gaps = np.hypot(x[near[1]] - across, y[near[0]] - up)
        wet_from[near] = np.minimum(wet_from[near], frame + np.maximum(gaps - 5, 0) / speed)
    light = (220 - 200 * ((x / columns - 0.45) ** 2 + (y / rows - 0.55) ** 2)).astype(np.float32)
    frames = np.empty((count, rows, columns), dtype=np.uint8)
    for t in range(count):
        clean = (
            light
            * np.where(wet_from <= t, np.float32(0.55), np.float32(1))
            * rng.uniform(0.98, 1.02)
        )
        frames[t] = np.clip(clean + 5 * rng.standard_normal(light.shape, dtype=np.float32), 0, 255)
    return frames, xy, first


def score(spots: Any, xy: np.ndarray, first: np.ndarray) -> dict[str, float]:
    """The shares of glands found within 5 pixels, and in their frame too; and of false spots."""
    gaps, match = KDTree(spots.pattern.xy).query(xy)
    on_time = (gaps < 5) & (spots.pattern.marks["frame"].to_numpy()[match] == first)
    return {
        "glands": len(xy),
        "found": np.mean(gaps < 5),
        "in their frame": on_time.mean(),
        "false": 1 - np.sum(gaps < 5) / len(spots.pattern),
    }
