"""The compiled loop of a spatial birth-and-death process."""

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.loops import compiled_loop


@compiled_loop(nogil=True)
def accepted_births(
    xy: Floats, births: Floats, deaths: Floats, tolerated: Floats, radius: float
) -> np.ndarray:
    """Which proposals, in order of birth, have no more living neighbours than they tolerate."""
    corner = np.array([xy[:, 0].min(), xy[:, 1].min()])
    side = max(radius, (xy - corner).max() / min(np.sqrt(len(xy)), 2000))
    cells = ((xy - corner) / side).astype(np.int64) + 1
    heads = np.full((cells[:, 0].max() + 2, cells[:, 1].max() + 2), -1)
    links, accepted = np.full(len(xy), -1), np.zeros(len(xy), dtype=np.bool_)
    for i in range(len(xy)):
        neighbours = 0
        for column in range(cells[i, 0] - 1, cells[i, 0] + 2):
            for row in range(cells[i, 1] - 1, cells[i, 1] + 2):
                last, j = -1, heads[column, row]
                while j >= 0:
                    if deaths[j] > births[i]:
                        gap = (xy[i, 0] - xy[j, 0]) ** 2 + (xy[i, 1] - xy[j, 1]) ** 2
                        neighbours, last = neighbours + (gap < radius**2), j
                    elif last < 0:  # the dead are unlinked as they are met
                        heads[column, row] = links[j]
                    else:
                        links[last] = links[j]
                    j = links[j]
        if neighbours <= tolerated[i]:
            accepted[i], links[i] = True, heads[cells[i, 0], cells[i, 1]]
            heads[cells[i, 0], cells[i, 1]] = i
    return accepted
