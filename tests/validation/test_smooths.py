"""Smooths and random slopes against mgcv's, on real patterns."""

import numpy as np
import pytest
import xarray as xr

import lgcpzoo as lz
from benchmarks.peers.smooths import TERMS, model_of, tables_of
from tests.helpers import reference

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore::lgcpzoo.LgcpzooWarning")]


@pytest.mark.parametrize("name", TERMS)
def test_an_effect_agrees_with_mgcvs(name):
    fit = lz.fit(model := model_of(name), seed=0)
    obs, theirs = model.observation, reference("smooths_mgcv")[name]
    asked = tables_of(name, obs)[1]
    axes = [str(axis) for axis in fit.effect(TERMS[name])["mean"].dims]
    at = [np.unique(asked[axis]) for axis in axes[::-1] if axis not in obs.levels]
    effect = fit.effect(TERMS[name], at if at[1:] else next(iter(at), None))
    ours = effect.sel({axis: xr.DataArray(asked[axis].to_numpy(), dims="row") for axis in axes})
    if name == "slopes":
        ours *= np.sqrt(np.cov(obs.covariates["elevation"], aweights=obs.weights, ddof=0))
    gaps = np.abs(ours["mean"].values - theirs["mean"]) / theirs["sd"]
    ratios = ours["sd"].values / theirs["sd"]
    typical = np.sqrt(np.mean(gaps**2))
    print(f"\n{name}: a root mean square of {typical:.2f} sd, and {gaps.max():.2f} at most")
    print(f"Our sds are {ratios.min():.2f} to {ratios.max():.2f} times mgcv's")
    assert typical < 0.3
    # At single points mgcv differs from itself by 0.5 to 1 sd when its basis is changed a little.
    assert gaps.max() < (0.3 if name in ("curve", "slopes") else 0.6)
