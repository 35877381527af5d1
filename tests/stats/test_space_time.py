import numpy as np
import pandas as pd
import pytest

import lgcpzoo as lz
from tests.helpers import SQUARE


def test_it_is_the_sum_over_pairs_with_ripleys_weights():
    rng = np.random.default_rng(0)
    xy, t = rng.uniform(0, 100, (40, 2)), rng.uniform(0, 10, 40)
    r, lags, angles = [15, 30], [1, 2, 4], np.linspace(0, 2 * np.pi, 20001)[1:]
    expected = np.zeros((2, 3))
    for i, j in np.argwhere(~np.eye(40, dtype=bool)):
        gap, wait = np.linalg.norm(xy[i] - xy[j]), abs(t[i] - t[j])
        if gap <= 30:
            circle = xy[i] + gap * np.column_stack([np.cos(angles), np.sin(angles)])
            inside = (np.abs(circle - 50) <= 50).all(axis=1).mean()
            inside *= np.mean([0 <= t[i] + sign * wait <= 10 for sign in (-1, 1)])
            expected += np.outer(gap <= np.array(r), wait <= np.array(lags)) / inside
    pattern, domain = lz.PointPattern(xy, SQUARE, {"t": t}), lz.SpaceTime(None, "t", [0, 10])
    found = lz.stats.space_time_k(pattern, domain, r, lags)
    assert np.allclose(found, expected * 1e5 / (40 * 39), rtol=1e-3)
    weighted = lz.stats.space_time_k(pattern, domain, r, lags, intensity=2e-4)
    assert np.allclose(weighted, expected / 4e-8 / 1e5, rtol=1e-3)


@pytest.mark.validate
def test_a_poisson_process_has_the_cylinders_volume_in_the_domains_unit():
    rng = np.random.default_rng(1)
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.uniform(0, 366, 5000), "D")
    pattern = lz.PointPattern(rng.uniform(0, 100, (5000, 2)), SQUARE, {"date": dates})
    domain = lz.SpaceTime(None, "date", "year", unit="week")
    k = lz.stats.space_time_k(pattern, domain)
    assert k.shape == (16, 16)
    assert np.allclose((k / (2 * np.pi * k["r"] ** 2 * k["lag"]))[4:, 4:], 1, atol=0.03)
    with pytest.raises(lz.InputError, match="at most half the span, 26.1"):
        lz.stats.space_time_k(pattern, domain, lags=[30])
