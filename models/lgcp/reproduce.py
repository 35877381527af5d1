"""The Poisson process and the LGCP on bei: the card's tables and the intensity map.

Usage: python models/lgcp/reproduce.py [FOLDER]
"""

import sys
from pathlib import Path

import pandas as pd

import lgcpzoo as lz


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    bei = lz.datasets.bei()
    data = bei.pattern, "~ elev + grad", bei.covariates
    fits = {"Poisson": lz.fit(lz.models.poisson(*data), method="mle", seed=0)}
    fits["One field"] = lz.fit(lz.models.lgcp(*data, nugget=False, scales=1), seed=0)
    default = fits["Default"] = lz.fit(lz.models.lgcp(*data), seed=0)
    print(default)
    print(lz.checks.refine(default, seed=0).to_string())

    columns = {
        name: fit.summary().apply(lambda row: f"{row['mean']:.3g} ({row['sd']:.2g})", axis=1)
        for name, fit in fits.items()
    }
    table = pd.DataFrame(columns).fillna("")
    print(table.to_string())
    table.to_csv(folder / "estimates.csv")
    default.plot().savefig(folder / "intensity.png", dpi=80, bbox_inches="tight")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/lgcp"))
