"""The Matérn type III process on two regular patterns: the card's table.

Usage: python models/matern3/reproduce.py
"""

import lgcpzoo as lz


def main() -> None:
    for data, probabilistic in (
        (lz.datasets.cells(), False),
        (lz.datasets.spruces(), False),
        (lz.datasets.spruces(), True),
    ):
        fit = lz.fit(lz.models.matern3(data.pattern, probabilistic=probabilistic), seed=0)
        test = lz.checks.posterior_predictive(fit, seed=0)
        print(f"\n{data.name}: {fit}\nThe envelope test of L has p = {test.p_value:.3f}")


if __name__ == "__main__":
    main()
