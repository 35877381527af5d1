"""Whether each field's domain suits its range."""

import numpy as np

from lgcpzoo.inference.recording import Record


def resolution_problems(record: Record) -> list[str]:
    """A message for each field whose range its cells or its padding cannot represent."""
    problem, messages = record.problem, []
    fields = zip(problem.fields.items(), problem.prior_ranges, record.ranges, strict=True)
    for (name, obs), (prior_low, prior_median), draws in fields:
        assert obs.domain is not None
        (size, cell), pad = obs.domain._resolution, obs.domain.pad
        shortest, longest = np.median(draws, axis=0)
        if min(shortest, prior_median) < cell:
            which, value = ("posterior", shortest) if shortest < cell else ("prior", prior_median)
            messages.append(
                f"The {which} median range of {name!r}, {value:.4g}, is below the {size}, "
                f"{cell:.4g}, which cannot resolve such a field. Use a finer domain, or "
                "a prior on longer ranges."
            )
        if max(longest, prior_low) > pad:
            which, value = (
                ("posterior median", longest) if longest > pad else ("prior 10% point", prior_low)
            )
            messages.append(
                f"The {which} of the range of {name!r}, {value:.4g}, is beyond the padding, "
                f"{pad:.4g}, so the domain's edge affects the field in the window. Raise `pad` "
                "to the range or more."
            )
    if "influence_range" in record.variables:
        obs = next(iter(problem.observations.values()))
        median = np.median(record.variables["influence_range"])
        if (
            obs.domain
            and obs.integration == "cells"
            and median < (cell := obs.domain._resolution[1])
        ):
            messages.append(
                f"The posterior median of influence_range, {median:.4g}, is below the cell size, "
                f"{cell:.4g}, so the cells blur the kernel. Use smaller cells, or "
                "integration='pixels'."
            )
    return messages
