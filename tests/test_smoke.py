"""One walk through every library that the package leans on. `make floors` runs it on the oldest."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lgcpzoo as lz
from tests import zoo


@pytest.mark.filterwarnings("ignore:The points cluster")
def test_from_files_to_a_saved_fit_and_back(tmp_path):
    window, pattern = zoo.WINDOW, zoo.points()
    geopandas.GeoSeries([window.geometry], crs=window.crs).to_crs(4326).to_file(tmp_path / "w.gpkg")
    pd.DataFrame(pattern.xy, columns=["x", "y"]).to_excel(tmp_path / "points.xlsx")
    centres = np.arange(-5.0, 50, 10)
    east = xr.DataArray(np.tile(centres / 40, (6, 1)), {"y": centres, "x": centres})
    for name in ("east.tif", "east.nc"):
        lz.write_map(east, tmp_path / name, crs=window.crs)
        raster = lz.read_raster(tmp_path / name, window=window)
        assert raster(12, 12) == 15 / 40
    assert lz.project(raster, "EPSG:32631").values.size >= 36
    area = lz.read_window(lz.project(tmp_path / "w.gpkg", window.crs)).area
    assert area == pytest.approx(window.area)

    data = lz.read_points(tmp_path / "points.xlsx", window), "~ east", {"east": raster}
    model = lz.models.lgcp(
        *data, domain=lz.Mesh(window, 10, 40), priors={"range": 20, "sigma": 0.3}
    )
    fit = lz.fit(model, seed=0, draws=200)
    sampled = zoo.quietly(lz.models.poisson(*data, step=10), chains=2, warmup=50, draws=100)
    for one in (fit, sampled):
        assert one.count().mean() == pytest.approx(60, rel=0.05)
        assert one.idata.posterior["beta"].shape[-1] == 2
    fit.save(tmp_path / "fit.nc")
    assert lz.load(tmp_path / "fit.nc").intensity().equals(fit.intensity())
    assert len(fit.plot().axes) == 2
    assert 0 < lz.checks.posterior_predictive(fit, simulations=19, seed=0).p_value <= 1
    plain = lz.fit(sampled.model, method="mle", seed=0)
    assert len(lz.compare({"field": fit, "plain": plain}, seed=0, folds=2)) == 2
    assert len(zoo.quietly(sampled.model, method="svi", steps=50).summary()) == 2
