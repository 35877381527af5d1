"""Default fits of replicated patterns and of many types, and how they grow."""

from pathlib import Path

import numpy as np

from benchmarks.harness import in_fresh_process, timed_fit


def _row(model: object) -> dict:
    fit, row = timed_fit(model)
    if not fit.converged:
        raise RuntimeError(f"The fit did not converge: {fit.warnings}")
    return row | {"seconds": sum(row.values())}


def of_replicates(count: int) -> dict:
    import lgcpzoo as lz
    from tests.studies import replicates

    patterns = replicates(count, 200, np.random.default_rng(count))
    return _row(lz.models.lgcp(patterns, "~ arm", data={"arm": np.resize(["a", "b"], count)}))


def of_types(is_lansing: bool) -> dict:
    import lgcpzoo as lz
    from tests.studies import types

    if is_lansing:
        return _row(lz.models.multitype_lgcp(lz.datasets.lansing().pattern, types="species"))
    rng = np.random.default_rng(12)
    mixing = np.column_stack([0.5 * np.eye(12), rng.normal(0, 0.45, (12, 3))])
    pattern = types(mixing, [*rng.uniform(0.08, 0.2, 12), 0.1, 0.2, 0.4], 2500, rng, 256)
    return _row(lz.models.multitype_lgcp(pattern, types="kind")) | {"points": len(pattern)}


def replicated(folder: Path) -> dict:
    rows = {f"{count} patterns": in_fresh_process(of_replicates, count) for count in (24, 30, 300)}
    return {"table": rows}


def many_types(folder: Path) -> dict:
    cases = {"lansing, 6 types": True, "Simulated, 12 types": False}
    return {"table": {name: in_fresh_process(of_types, own) for name, own in cases.items()}}
