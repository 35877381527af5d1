"""A process that fits cases, and is replaced if one of them fails, crashes or hangs.

JAX chooses its platform once in a process, and an error on a GPU can spoil all later calls there.
"""

import contextlib
import multiprocessing
import os
import time
import traceback
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from typing import Any


class WorkerError(Exception):
    """A call gave no result."""


def _serve(pipe: Connection, build: Callable[[], Any], environment: dict[str, str]) -> None:
    os.environ.update(environment)
    try:
        target = build()
        while True:
            method, args = pipe.recv()
            pipe.send((getattr(target, method)(*args), None))
    except EOFError:
        return
    except Exception:
        pipe.send((None, traceback.format_exc()))


class Worker:
    """Calls the methods of the object that `build` makes in a process with that environment."""

    def __init__(self, build: Callable[[], Any], environment: dict[str, str]) -> None:
        self._arguments = build, environment
        self._process: Any = None

    def start(self) -> None:
        """Start the process if it is not running, and do not wait for it."""
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, far_end = context.Pipe()
            arguments = far_end, *self._arguments
            self._process = context.Process(target=_serve, args=arguments, daemon=True)
            self._process.start()
            far_end.close()

    def stop(self) -> int | None:
        """End the process, and return its exit status."""
        process, self._process = self._process, None
        if process is None:
            return None
        self._pipe.close()  # at which an idle process ends by itself
        process.join(2)
        process.kill()
        process.join(2)
        return process.exitcode

    def call(self, method: str, *args: Any, until: float) -> Any:
        """The method's result, which must come before `time.monotonic()` reaches `until`."""
        seconds = until - time.monotonic()
        if seconds <= 0:
            raise WorkerError("It did not run, because the check's time had run out.")
        self.start()
        try:
            # A process that failed to start has hung up, but has left its traceback to be read.
            with contextlib.suppress(ConnectionError):
                self._pipe.send((method, args))
            if self._pipe.poll(seconds):
                result, failure = self._pipe.recv()
            else:
                result, failure = None, f"It was stopped after {seconds:.0f} s."
        except (EOFError, ConnectionError):
            raise WorkerError(f"Its process died with the status {self.stop()}.") from None
        if failure:
            self.stop()
            raise WorkerError(failure)
        return result


def _fitter(accelerator: bool) -> Any:
    # JAX reads its settings when it is imported, so that must wait for the worker's environment.
    from benchmarks.gpu.fitting import Fitter

    return Fitter(accelerator)


def fitting_worker(*, accelerator: bool) -> Worker:
    """A worker with a `Fitter`, on JAX's own choice of device or else on the CPU."""
    environment = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    if not accelerator:
        environment["JAX_PLATFORMS"] = "cpu"
    # JAX would reserve most of the GPU's memory, and fail where another program holds some.
    if "XLA_PYTHON_CLIENT_PREALLOCATE" not in os.environ:
        environment["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    return Worker(partial(_fitter, accelerator), environment)
