"""One pass over a record's kept draws, on all cores, for sums of a surface and for its mean."""

from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Floats, Ints, row_products
from lgcpzoo.engines.draws.log_linear import BEST_DRAWS, LogLinear
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.runtime.threads import thread_map

# From some draws, batches of their weighted sums. It adds their sum at each node to the vector.
Summer = Callable[[Ints, Floats], Iterator[Floats]]

# A pass is cut into so many jobs for the threads, whatever their number.
_JOBS = 4
# With fewer values in all draws, a pass is over before the short cut's matrices are made.
_MIN_VALUES = 10_000_000
# The short cut holds a batch of draws of all sums at once, so it takes no more than these.
_MAX_SUMS = 50_000


def by_running(batches: Callable[[Ints], Iterable[Floats]], weights: sparse.csr_array) -> Summer:
    """The sums under the rows of `weights`, from batches of runs at the nodes."""

    def summer(picks: Ints, by_node: Floats) -> Iterator[Floats]:
        for batch in batches(picks):
            by_node += batch.sum(axis=0)
            yield row_products(weights, batch)

    return summer


def by_short_cut(record: Record, site: int, weights: sparse.csr_array) -> Summer | None:
    """The same for a site's intensity, if the model is log-linear and that saves time."""
    count, nodes = weights.shape
    if len(record.kept) * nodes < _MIN_VALUES or count > _MAX_SUMS:
        return None
    with jax.enable_x64(True):
        if (model := LogLinear.of(record.problem)) is None:
            return None
    by_sum = sparse.csr_array(weights.T)

    def summer(picks: Ints, by_node: Floats) -> Iterator[Floats]:
        for rows in np.split(picks, np.arange(BEST_DRAWS, len(picks), BEST_DRAWS)):
            values = [field[rows] for field in record.fields]
            inputs = model.inputs(record.parameters[record.kept[rows]], values)
            yield model.integrals(site, by_sum, inputs, by_node)

    return summer


def one_pass(
    record: Record, summer: Summer, shape: tuple[int, int], dtype: type
) -> tuple[np.ndarray, Floats]:
    """The sums of each kept draw, and the mean at the nodes. `shape` is that of the weights."""
    count, batch = len(record.kept), record.problem.batch
    sums: np.ndarray = np.empty((count, shape[0]), dtype)

    def fill(picks: Ints) -> Floats:
        done, by_node = picks[0], np.zeros(shape[1])
        for rows in summer(picks, by_node):
            sums[done : done + len(rows)] = rows
            done += len(rows)
        return by_node

    size = batch * -(-count // (_JOBS * batch))
    jobs = np.split(np.arange(count), np.arange(size, count, size))
    return sums, np.sum(thread_map(fill, jobs, record.problem.threads(2)), axis=0) / count
