"""Whether Markov chains have converged."""

import math
from typing import Any

import numpy as np
import pandas as pd

from lgcpzoo.engines.draws.variables import Draws, Kept, NamedArrays, Report
from lgcpzoo.errors import whole

MAX_R_HAT = 1.01
MIN_ESS = 400
_MIN_DRAWS = 4
# A run whose length is left open goes on to at most so many times its first length.
BUDGET = 10
DIAGNOSTICS = ["mcse_mean", "ess_bulk", "ess_tail", "r_hat"]


def load_diagnostics() -> Any:
    """ArviZ's functions for arrays, which take half a second to import."""
    from arviz_stats.base import array_stats

    return array_stats


def diagnose(chains: np.ndarray) -> list[float]:
    """ArviZ's rank-normalised `DIAGNOSTICS` of one number's chains; NaN if it is constant."""
    array_stats = load_diagnostics()
    if not np.ptp(chains) > 0:
        return [np.nan] * len(DIAGNOSTICS)
    # A single chain is judged by its two halves.
    half = chains.shape[1] // 2
    compared = chains if len(chains) > 1 else chains[0, : 2 * half].reshape(2, half)
    with np.errstate(all="ignore"):
        mcse = array_stats.mcse(chains, method="mean")
        bulk = array_stats.ess(chains, method="bulk")
        tail = array_stats.ess(chains, method="tail", prob=(0.05, 0.95))
        return [float(value) for value in (mcse, bulk, tail, array_stats.rhat(compared))]


def chain_table(record: Draws) -> pd.DataFrame:
    """The diagnostics of each reported number."""
    rows: dict[str, list[float]] = {}
    for name, draws in record.variables.items():
        columns = record.by_chain(draws.reshape(len(draws), -1)).transpose(2, 0, 1)
        rows.update(zip(record.labels(name), map(diagnose, columns), strict=True))
    return pd.DataFrame.from_dict(rows, orient="index", columns=DIAGNOSTICS, dtype=float)


def chain_lengths(draws: int | None, default: int) -> tuple[int, int]:
    """The draws that each chain makes at first, and at most, for a user's option `draws`."""
    return (default, BUDGET * default) if draws is None else (whole("draws", draws, least=4),) * 2


def wanted_length(record: Draws, most: int) -> int:
    """The length to which the chains should go on; their present one if they should stop.

    They stop once they have converged or have `most` draws, or if that many would be far too few.
    """
    length = record.shape[1]
    if length >= most:
        return length
    table = chain_table(record)
    ess, r_hat = table["ess_bulk"].min(), table["r_hat"].max()
    shortfall = max(MIN_ESS / ess, (r_hat - 1) / (MAX_R_HAT - 1))
    if not shortfall > 1 or ess * most / length < MIN_ESS / 4:
        return length
    return min(math.ceil(length * np.clip(shortfall, 1.25, 2) / 50) * 50, most)


def named_stats(stats: np.ndarray, types: dict[str, type]) -> NamedArrays:
    """Split statistics of shape (chains, draws, statistics) into named arrays of their types."""
    return {name: stats[..., i].astype(kind) for i, (name, kind) in enumerate(types.items())}


def judge_chains(record: Kept, sample_stats: NamedArrays, completed: int) -> tuple[Kept, Report]:
    """The draws that each chain completed, and a report with a problem for each failed check.

    `completed` is less than the record has room for if the run was interrupted.
    """
    planned = record.shape[1]
    if completed < planned:
        if completed < _MIN_DRAWS:
            raise KeyboardInterrupt
        record = record.shortened(completed)
        sample_stats = {name: values[:, :completed] for name, values in sample_stats.items()}
    table = chain_table(record)
    diverging = sample_stats.get("diverging", np.zeros(0, dtype=bool))
    report = Report({"divergences": int(diverging.sum())}, sample_stats=sample_stats, table=table)
    if completed < planned:
        report.problems.append(
            f"The run was interrupted after {completed} of each chain's {planned} draws, which "
            "this fit holds. With a `checkpoint`, the same call goes on from there."
        )
    if "lp" in sample_stats and (np.ptp(sample_stats["lp"], axis=1) == 0).any():
        report.problems.append("A chain never moved. Raise `warmup` and `target_accept`.")
    if table["r_hat"].max() > MAX_R_HAT:
        report.problems.append(
            f"The chains disagree: R-hat is {table['r_hat'].max():.3f} for "
            f"{table['r_hat'].idxmax()}, and should be below {MAX_R_HAT}. Raise `draws` above "
            f"{completed}, and `warmup`; if it stays high, look for several modes with "
            "az.plot_trace."
        )
    if table["ess_bulk"].min() < MIN_ESS:
        report.problems.append(
            f"There are only {table['ess_bulk'].min():.0f} effective draws of "
            f"{table['ess_bulk'].idxmin()}, and there should be {MIN_ESS}. Raise `draws` "
            f"above {completed}."
        )
    if diverging.any():
        report.problems.append(
            f"{diverging.sum()} of {diverging.size} transitions diverged, so part of the posterior "
            "may be missed. Raise `target_accept` nearer to 1, or use tighter priors."
        )
    return record, report
