"""One plant of New South Wales, from its presence-only records and 8223 surveyed sites.

Usage, from the repository's root: python -m models.integrated.reproduce DATA
"""

import sys
from pathlib import Path

import lgcpzoo as lz
from models import reference_data

if __name__ == "__main__":
    for field in (False, True):
        model = reference_data.flora(Path(sys.argv[1]), field=field)
        print(lz.fit(model, method="laplace", seed=0), end="\n\n")
