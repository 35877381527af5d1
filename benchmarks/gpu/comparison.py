"""Whether two fits give the same answers, apart from their Monte Carlo error."""

import math
from typing import NamedTuple

# In posterior sd, for what rounding and the searches' stopping rules may change.
TOLERANCE = 0.05
# The check makes over a hundred comparisons, so each is allowed this many standard errors.
STANDARD_ERRORS = 4
# A comparison that had to allow more posterior sd than this would pass almost any answer.
MAX_ALLOWED = 1.0


class Estimate(NamedTuple):
    """A number from a fit, its Monte Carlo standard error, and its quantity's posterior sd."""

    value: float
    error: float
    sd: float


class Gap(NamedTuple):
    """How far apart two fits put one number, and how far they may, both in posterior sd."""

    name: str
    size: float
    allowed: float


class Comparison(NamedTuple):
    """The gap of every number that could be compared, and a sentence for each fault."""

    gaps: list[Gap]
    problems: list[str]

    @property
    def worst(self) -> Gap | None:
        """The gap that is the largest share of what it is allowed."""
        return max(self.gaps, key=lambda gap: gap.size / gap.allowed, default=None)


def compare(reference: dict[str, Estimate], other: dict[str, Estimate]) -> Comparison:
    """Compare two fits' estimates, in units of the reference's posterior sd.

    The two errors are taken as independent. A shared seed does not make them equal, because a
    chain magnifies rounding, and another ordering of a factorisation gives other draws.
    """
    gaps, problems = [], []
    if unmatched := sorted(reference.keys() ^ other.keys()):
        problems.append(f"Only one of the fits reports {', '.join(unmatched)}.")
    elif not reference:
        problems.append("The fits report nothing to compare.")
    for name in filter(other.__contains__, reference):
        first, second = reference[name], other[name]
        if not (all(map(math.isfinite, (*first, *second))) and first.sd > 0):
            problems.append(f"The {name} is not finite, or its draws do not vary.")
            continue
        size = abs(second.value - first.value) / first.sd
        allowed = TOLERANCE + STANDARD_ERRORS * math.hypot(first.error, second.error) / first.sd
        gaps.append(Gap(name, size, allowed))
        if size > allowed:
            problems.append(
                f"The {name} is {second.value:.5g}, and {first.value:.5g} on the CPU's path. That "
                f"is a gap of {size:.2f} posterior sd, where {allowed:.2f} is allowed."
            )
        elif allowed > MAX_ALLOWED:
            problems.append(
                f"The {name} has too much Monte Carlo error to be compared: a gap of "
                f"{allowed:.2f} posterior sd would pass. A chain has probably mixed badly."
            )
    return Comparison(gaps, problems)
