"""Whether the data can tell detection from intensity."""

import numpy as np

from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.results.surfaces import Surface

_DRAWS = 200
# The intensity may blur the mean distance by this share of its standard error.
_BLUR = 0.5
# Distances alone fix the log of the mean probability with a variance of at most about 10 / n.
_VARIANCE = 20


def confounding_problems(record: Record) -> list[str]:
    """A message for each site whose detection could be traded against its intensity."""
    messages = []
    # Values in rows are further data on the intensity, which this check cannot weigh.
    for site in [] if record.rows else record.problem.thinned:
        surface = Surface(record, site)
        obs, count = surface.obs, len(surface.obs.pattern)
        picks = record.spaced(_DRAWS)
        distance = 0 * obs.weights if layout_of(obs).nodes.distance is None else obs.distance
        moments = obs.weights * distance ** np.arange(3)[:, None]
        if np.ptp(surface.integrals("detection", moments[:1], picks)) < 1e-12 * moments[0].sum():
            continue  # the detection is known

        parent = surface.integrals("parent", moments, picks).T
        thinned = surface.integrals("thinned", moments, picks).T
        probability = thinned[0] / parent[0]
        mean, square = (thinned[1:] / thinned[0]).mean(axis=1)
        error = np.sqrt((square - mean**2) / max(count, 1))
        blur = np.std(parent[1] / parent[0])
        low, high = np.quantile(probability, [0.025, 0.975])
        start = f"The detection and the intensity of {site!r} are confounded"
        if blur > _BLUR * error:
            messages.append(
                f"{start}: the intensity can itself vary with distance from the transects, which "
                f"moves the mean distance by {blur:.2g}, against a standard error of {error:.2g}. "
                "Abundance then rests on the model's form. Drop terms that follow the distance, "
                "keep a field's range well above the strips' width, or fix the detection."
            )
        elif np.var(np.log(probability)) > max(_VARIANCE / max(count, 1), 0.04):
            messages.append(
                f"{start}: the share of points detected may be anything from {low:.2g} to "
                f"{high:.2g}, and the abundance follows its prior. Record distances, or give the "
                "detection an informed prior."
            )
    return messages
