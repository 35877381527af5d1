"""Childhood leukaemia in North Humberside; and, given its folder, primary biliary cirrhosis.

Usage, from the repository's root: python -m models.case_control.reproduce [DATA]
"""

import sys
from pathlib import Path

import lgcpzoo as lz
from models import reference_data

if __name__ == "__main__":
    homes = lz.datasets.humberside().pattern
    ill = homes.marks["status"] == "case"
    models = [lz.models.case_control(homes[ill], homes[~ill], nugget=False, scales=1)]
    for model in models + [reference_data.pbc(Path(data)) for data in sys.argv[1:]]:
        fit = lz.fit(model, seed=0)
        print(fit, fit.relative_risk(exceed=1)[["median", "exceedance"]].max(), sep="\n")
