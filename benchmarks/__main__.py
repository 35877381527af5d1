"""Run benchmarks, print their tables and save their figures as JSON."""

import argparse
import json
from functools import partial
from pathlib import Path

from benchmarks import (
    defaults,
    engines,
    harness,
    influence,
    laplace,
    level_set,
    mclmc,
    mcmc,
    memory,
    publishing,
    regular,
    release,
    rows,
    scaling,
    sigmoidal,
    space_time,
    summaries,
)

BENCHMARKS = {
    "defaults": defaults.run,
    "engines": engines.run,
    "laplace": laplace.run,
    "large": partial(laplace.run, cell=5, turns=3, repeats=1),
    "release": release.run,
    "release_large": partial(release.run, jobs=release.LARGE_JOBS, turns=1),
    "rows": rows.run,
    "rows_growth": rows.growth,
    "space_time": space_time.run,
    "periods": space_time.growth,
    "cells": scaling.over_cells,
    "points": scaling.over_points,
    "memory": memory.run,
    "mcmc": mcmc.run,
    "release_samplers": release.samplers,
    "mclmc": mclmc.run,
    "gradient": mcmc.gradient,
    "level_set": level_set.run,
    "sigmoidal": sigmoidal.run,
    "influence": influence.run,
    "regular": regular.run,
    "summaries": summaries.run,
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}")
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument(
        "--precision",
        choices=["float64", "float32"],
        default="float64",
        help="of mcmc, nuts and their NumPyro peers; the other engines have only float64",
    )
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    parser.add_argument(
        "--docs", type=Path, metavar="FOLDER", help="redraw the manual's tables and plots there"
    )
    options = parser.parse_args(arguments)
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {unknown.pop()}")
    try:
        machine = harness.set_up(options.device, options.precision)
    except RuntimeError as error:
        parser.error(f"JAX finds no {options.device.upper()}: {error}")
    options.out.mkdir(parents=True, exist_ok=True)
    print(json.dumps(machine, indent=1))
    for name in options.names or BENCHMARKS:
        print(f"\n## {name}\n", flush=True)
        result = {"machine": machine, **BENCHMARKS[name](options.out)}
        (options.out / f"{name}.json").write_text(json.dumps(result, indent=1))
        print(publishing.markdown(result), flush=True)
        if options.docs:
            publishing.publish(name, result, options.docs)


if __name__ == "__main__":
    main()
