"""Run benchmarks, print their tables and save their figures as JSON."""

import argparse
import json
import sys
from pathlib import Path

from benchmarks import harness, publishing
from benchmarks.parts import PARTS, listing


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog=listing(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="parts to run; by default, all")
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument(
        "--precision",
        choices=["float64", "float32"],
        default="float64",
        help="of mcmc, nuts and their NumPyro peers; the other engines have only float64",
    )
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    parser.add_argument(
        "--docs", type=Path, metavar="FOLDER", help="renew the manual's tables and plots there"
    )
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in PARTS]:
        parser.error(f"there is no part {unknown[0]}.\n{listing()}")
    try:
        machine = harness.set_up(options.device, options.precision)
    except RuntimeError as error:
        parser.error(f"JAX finds no {options.device.upper()}: {error}")
    options.out.mkdir(parents=True, exist_ok=True)
    print(json.dumps(machine, indent=1))
    status = 0
    for name in options.names or PARTS:
        print(f"\n## {name}\n", flush=True)
        result = {"machine": machine, **PARTS[name].run(options.out)}
        (options.out / f"{name}.json").write_text(json.dumps(result, indent=1))
        print(publishing.markdown(result), flush=True)
        if options.docs:
            try:
                publishing.publish(name, result, options.docs)
            except publishing.IncompleteError as error:
                print(error, file=sys.stderr)
                status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
