"""The data examples of Myllymäki, Kuronen and Mrkvička (2021): bei and the lightning fires.

Usage: python models/covariate_tests/reproduce.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import lgcpzoo as lz

# The reduced trend, the term tested, and the article's Wald statistic.
EXAMPLES = {
    "bei": [("~ 1", "elev", 2.32), ("~ 1", "grad", 20.5), ("~ grad", "I(grad**2)", -13.0)],
    "fires": [
        ("~ forest", "elevation", 11.48),
        ("~ forest + elevation", "I(elevation**2)", -5.624),
    ],
}


def lightning_fires() -> tuple[lz.PointPattern, dict]:
    fires = lz.datasets.clmfires()
    marks, landuse = fires.pattern.marks, fires.covariates["landuse"]
    wooded = [landuse.levels.index(name) for name in ("conifer", "denseforest", "mixedforest")]
    forest = lz.Raster(np.isin(landuse.values, wooded), landuse.x, landuse.y)
    pattern = fires.pattern[(marks["cause"] == "lightning") & (marks["date"] >= "2004-01-01")]
    return pattern, {**fires.covariates, "forest": forest}


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    bei, rows = lz.datasets.bei(), {}
    for data, (pattern, covariates) in {
        "bei": (bei.pattern, bei.covariates),
        "fires": lightning_fires(),
    }.items():
        scott = np.array(lz.stats.kernel_intensity(pattern).attrs["bandwidth"])
        options = {
            "bandwidth": scott / 2 if data == "fires" else scott,
            "simulations": 999,
            "seed": 0,
        }
        for number, (reduced, term, article) in enumerate(EXAMPLES[data], start=1):
            poisson, clustered = (
                lz.checks.covariate_test(
                    pattern,
                    f"{reduced} + {term}",
                    covariates,
                    reduced=reduced,
                    model=model,
                    **options,
                )
                for model in ("poisson", "lgcp")
            )
            poisson.plot().savefig(folder / f"{data}_{number}.png", dpi=80, bbox_inches="tight")
            rows[f"{data}: {term}"] = {
                "estimate": poisson.wald["estimate"].item(),
                "z": poisson.wald["z"].item(),
                "article's z": article,
                "p of F": poisson.f.p_value,
                "p of S": poisson.s.p_value,
                "LGCP: z": clustered.wald["z"].item(),
                "LGCP: p of F": clustered.f.p_value,
                "LGCP: p of S": clustered.s.p_value,
            }
    print(pd.DataFrame(rows).T.to_string(float_format=lambda value: f"{value:.4g}"))


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/covariate_tests"))
