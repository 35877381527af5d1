"""Run benchmarks, print their tables and save their figures as JSON."""

import argparse
import json
from functools import partial
from pathlib import Path

from benchmarks import influence, laplace, level_set, mcmc, regular, scaling, sigmoidal, summaries
from benchmarks.harness import machine

BENCHMARKS = {
    "laplace": laplace.run,
    "large": partial(laplace.run, cell=5, turns=3, repeats=1),
    "scaling": scaling.run,
    "mcmc": mcmc.run,
    "level_set": level_set.run,
    "sigmoidal": sigmoidal.run,
    "influence": influence.run,
    "regular": regular.run,
    "summaries": summaries.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}")
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {unknown.pop()}")
    options.out.mkdir(parents=True, exist_ok=True)
    print(machine())
    for name in options.names or BENCHMARKS:
        print(f"\n## {name}\n", flush=True)
        result = {"machine": machine(), **BENCHMARKS[name](options.out)}
        (options.out / f"{name}.json").write_text(json.dumps(result, indent=1))


if __name__ == "__main__":
    main()
