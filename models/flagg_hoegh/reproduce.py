"""Flagg and Hoegh's two analyses: bei on a 25 m mesh, and the Dubbo weeds.

Usage: python models/flagg_hoegh/reproduce.py [FOLDER]

The weeds are read from $LGCPZOO_DATA/weeds, and skipped without it; the card says how.
"""

import os
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import lgcpzoo as lz


def bei_on_a_mesh(folder: Path) -> None:
    bei = lz.datasets.bei()
    mesh = lz.Mesh(bei.pattern.window, max_edge=25)
    fits = {}
    for integration in ("vertices", "pixels"):
        model = lz.models.lgcp(
            bei.pattern,
            "~ elev + grad",
            bei.covariates,
            domain=mesh,
            integration=integration,
            nugget=False,
            scales=1,
        )
        fit = fits[integration] = lz.fit(model, seed=0, draws=4000)
        print(f"integration={integration!r}\n{fit}\n")

    intercept, *slopes = fit.summary()["mean"].iloc[:3]
    rasters = [bei.covariates[name] for name in ("elev", "grad")]
    linear = intercept + sum(slope * r.values for slope, r in zip(slopes, rasters, strict=True))
    maps, expected = fit.intensity(), 50**2 * fit.intensity(cell=50)["mean"]
    counts = np.histogram2d(
        *bei.pattern.xy.T[::-1], [np.arange(0, 501, 50), np.arange(0, 1001, 50)]
    )[0]
    panels = {
        "Covariates' part of the log intensity": xr.DataArray(
            linear, {"y": rasters[0].y, "x": rasters[0].x}
        ),
        "Field": fit.field()["mean"],
        "Log of the mean intensity": np.log(maps["mean"]),
        "Its sd, as a share of the mean": maps["sd"] / maps["mean"],
        "Pearson residuals in 50 m squares": (counts - expected) / np.sqrt(expected),
    }
    figure, axes = plt.subplots(3, 2, figsize=(11, 8), layout="constrained")
    bei.pattern.plot(mesh.plot(axes[0, 0]), s=0.5).set(
        title="Mesh", xlim=(-200, 1200), ylim=(-130, 630)
    )
    for ax, (title, values) in zip(axes.flat[1:], panels.items(), strict=True):
        values.plot(ax=ax, add_labels=False, cbar_kwargs={"shrink": 0.8})
        ax.set(title=title, aspect="equal")
    figure.savefig(folder / "bei.png", dpi=80)


def dubbo_weeds(data: Path, folder: Path) -> None:
    table, lines = pd.read_csv(data / "observed.csv"), pd.read_csv(data / "lines.csv")
    window = lz.Window.box(0, 0, 1200, 1200)
    pattern = lz.PointPattern(table, window, table[["distance", "transect"]])
    survey = lz.Survey.lines(lines, half_width=75, ids=lines["transect"])
    sheep = {"sheep": lz.Raster([[0, 1], [0, 1]], [300, 900], [300, 900])}
    common = {
        "survey": survey,
        "distance": "distance",
        "transect": "transect",
        "detection": lz.detection.HalfNormal("~ sheep"),
    }
    # The scales that the record of which weeds were seen implies, without and with sheep.
    known = {"detection_beta": np.log([50.3, 34.7 / 50.3])}
    mesh = lz.Mesh(window, max_edge=50)
    variants = {
        "no field": {"field": False},
        "field": {"domain": mesh},
        "field, detection known": {"domain": mesh, "priors": known},
    }
    regions = {
        "all": window,
        "no sheep": lz.Window.box(0, 0, 600, 1200),
        "sheep": lz.Window.box(600, 0, 1200, 1200),
    }
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.5), sharey=True, layout="constrained")
    for name, options in variants.items():
        model = lz.models.thinned_lgcp(
            pattern, "~ sheep", sheep, nugget=False, scales=1, **common, **options
        )
        fit = lz.fit(model, method="laplace", seed=0)
        print(f"{name}\n{fit}")
        for label, region in regions.items():
            median, lower, upper = np.quantile(
                fit.abundance(region)["realised"], [0.5, 0.025, 0.975]
            )
            print(
                f"Weeds, {label}: {median:.0f}, with a 95% interval of {lower:.0f} to {upper:.0f}"
            )
        for level, ax in enumerate(axes):
            curve = fit.detection_curve(covariates={"sheep": level})
            ax.plot(curve["distance"], curve["mean"], label=name)
            ax.fill_between(curve["distance"], curve["lower"], curve["upper"], alpha=0.2)
            ax.set(title=["No sheep", "Sheep"][level], xlabel="distance (m)", ylim=(0, 1.02))
    axes[0].set_ylabel("probability of detection")
    axes[0].legend()
    figure.savefig(folder / "weeds.png", dpi=80)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    bei_on_a_mesh(folder)
    weeds = Path(os.environ.get("LGCPZOO_DATA", ".")) / "weeds"
    if weeds.is_dir():
        dubbo_weeds(weeds, folder)
    else:
        print("The weeds are skipped: set LGCPZOO_DATA to the folder that holds weeds/.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/flagg_hoegh"))
