"""Using several cores or a user's executor, and sparing memory. Compiled code frees the GIL."""

import contextlib
import ctypes
import functools
import gc
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from lgcpzoo.errors import InputError
from lgcpzoo.limits import current_limits, set_limits

# The new objects after which the collector runs during a fit. Python's default is 700 or 2000.
_NEW_OBJECTS = 100_000


def release_freed() -> None:
    """Hand back the free pages of glibc's heaps, if that is the C library.

    Each thread has a heap of its own, and what one stage of a large fit has freed there would
    otherwise add to the peak of the next.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@contextlib.contextmanager
def collecting_rarely() -> Iterator[None]:
    """Run Python's garbage collector less often, for a while.

    Tracing makes so many objects that the collector would sweep all those of the imported
    libraries too, which takes a tenth of a small fit.
    """
    usual = gc.get_threshold()
    if not 0 < usual[0] < _NEW_OBJECTS:  # the user or another thread has seen to it
        yield
        return
    gc.set_threshold(_NEW_OBJECTS, *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)


Item = TypeVar("Item")
Result = TypeVar("Result")

# NumPyro has one stack of handlers for the process, so threads take turns to trace a model.
TRACING = threading.RLock()

_this_thread = threading.local()
_controller = functools.cache(ThreadpoolController)


def one_blas_thread() -> contextlib.AbstractContextManager[Any]:
    """A BLAS of one thread: its idle threads spin, and would starve ours."""
    return _controller().limit(limits=1, user_api="blas")


@contextlib.contextmanager
def engine_settings() -> Iterator[None]:
    """Float64, a BLAS of one thread, and little garbage collection."""
    with jax.enable_x64(True), one_blas_thread(), collecting_rarely():
        yield


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _in_float64(function: Callable[..., Result], *args: object) -> Result:
    # The setting belongs to a thread, and is not inherited.
    with jax.enable_x64(True):
        return function(*args)


def _note_workers(count: int) -> None:
    _this_thread.has_no_free_core = count >= cores()


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], most: int
) -> list[Result]:
    """Apply a function to each item, on at most `most` cores."""
    items = list(items)
    workers = min(most, cores(), len(items))
    if workers <= 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(workers, initializer=_note_workers, initargs=(workers,)) as pool:
        return list(pool.map(functools.partial(_in_float64, function), items))


def in_background(
    function: Callable[..., Result], *args: object, alone: bool = False
) -> Future[Result]:
    """Start a call in a thread of its own.

    A call that needs much memory can run `alone`. Those that this thread starts later then wait
    until it has ended, and has handed its memory back.
    """
    earlier = getattr(_this_thread, "lone_call_ended", None)
    ended = threading.Event()

    def call() -> Result:
        if earlier is not None:
            earlier.wait()
        try:
            return _in_float64(function, *args)
        finally:
            if alone:
                release_freed()
            ended.set()

    pool = ThreadPoolExecutor(1)
    future = pool.submit(call)
    pool.shutdown(wait=False)
    if alone:
        _this_thread.lone_call_ended = ended
    return future


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(cores() - 1, 1))


def pooled_map(function: Callable[[Any], Result], items: list[Any]) -> list[Result]:
    """As `thread_map`, for calls of a millisecond that need no JAX. Its threads stay alive.

    This thread does every item that the pool has not begun, so it never waits for a busy pool.
    """
    is_alone = cores() == 1 or getattr(_this_thread, "has_no_free_core", False)
    futures = [] if is_alone else [_pool().submit(function, item) for item in items[1:]]
    results = [function(item) for item in items[: len(items) - len(futures)]]
    # The pool works from the front, and this thread from the back.
    pairs = reversed(list(zip(items[len(results) :], futures, strict=True)))
    rest = [function(item) if future.cancel() else future.result() for item, future in pairs]
    return results + rest[::-1]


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
