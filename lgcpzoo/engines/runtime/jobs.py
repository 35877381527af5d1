"""Independent jobs, on a user's executor or here. Each brings its own random numbers."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from functools import partial

from lgcpzoo.engines.runtime.threads import Item, Result, one_blas_thread, thread_map
from lgcpzoo.errors import InputError
from lgcpzoo.limits import current_limits, set_limits


def _run_batch(
    function: Callable[[Item], Result], limits: dict[str, float], items: list[Item]
) -> list[Result]:
    set_limits(**limits)  # a worker's process has not seen the caller's
    return [function(item) for item in items]


def job_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    executor: Executor | None,
    *,
    threads: int = 1,
    batch: int = 1,
) -> list[Result]:
    """Apply a function to each item: `batch` to a job of the executor, or else in threads."""
    if executor is None:
        return thread_map(function, items, threads)
    if not isinstance(executor, Executor):
        raise InputError(
            "executor must be a concurrent.futures.Executor, such as Dask's "
            f"client.get_executor(), and not a {type(executor).__name__}."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise InputError(
            "The executor forks its workers, and JAX hangs after a fork. Start it with "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
    items = list(items)
    batches = [items[first : first + batch] for first in range(0, len(items), batch)]
    # The limit is the whole process's, so jobs in threads would lift it for each other.
    with one_blas_thread():
        results = executor.map(partial(_run_batch, function, current_limits()), batches)
        return [result for part in results for result in part]
