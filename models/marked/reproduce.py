"""The diameters of longleaf pines, with and without a field of their own.

Usage: python models/marked/reproduce.py
"""

import lgcpzoo as lz

if __name__ == "__main__":
    pines = lz.datasets.longleaf().pattern
    for mark_field in (False, True):
        model = lz.models.marked_lgcp(
            pines, "dbh", family="lognormal", mark_field=mark_field, nugget=False, scales=1
        )
        print(lz.fit(model, seed=0), end="\n\n")
