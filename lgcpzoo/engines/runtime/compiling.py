"""Compiling quickly, and no more often than needed."""

import functools
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled

from lgcpzoo.engines.runtime.threads import in_background
from lgcpzoo.jax_types import PyTree

# These halve the CPU's compilation time, and barely slow code that waits on BLAS.
_QUICK = {"xla_cpu_parallel_codegen_split_count": 2, "xla_cpu_use_fusion_emitters": False}
# With an argument of more values than this, the time that they save is soon lost in running.
_LARGE = 200_000
# This halves the compilation time again, and makes the code a few times as slow.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_TINY = 40_000
_MAX_COMPILED = 32
# YNNPACK takes five times as long as XLA's own loops to sum a few long rows.
_PLAIN_LOOPS = {"xla_backend_optimization_level": 1, "xla_cpu_experimental_ynn_fusion_type": ""}
# Sharing a small operation among threads costs more than it saves.
_ONE_CORE = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}

Options = dict[str, Any]


def _is_accepted(options: Options) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _known_names() -> set[str]:
    """The names of those of our options for the CPU that the installed XLA knows."""
    every = _QUICK | _PLAIN_LOOPS | _ONE_CORE if jax.default_backend() == "cpu" else {}
    if not every or _is_accepted(every):
        return set(every)
    return {name for name, value in every.items() if _is_accepted({name: value})}


def _known(options: Options) -> Options:
    return {name: value for name, value in options.items() if name in _known_names()}


def quick_options() -> Options:
    """The compiler's options for code that is called too few times to repay a slow compilation."""
    return _known(_QUICK)


def chain_options() -> Options:
    """The compiler's options for a long loop of small operations, which has a core to itself."""
    return _known(_ONE_CORE)


def fresh_views(tree: PyTree) -> PyTree:
    """The tree with a new view in place of each NumPy array.

    JAX remembers by identity the float32 copy that it made of an array, as under NumPyro's own
    engines, and goes on using that copy in float64 code.
    """
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


class QuickJit:
    """Like `jax.jit`, for a function that is called too few times to repay a slow compilation.

    Threads that need the same compilation wait for the first of them.
    """

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self.function, self.__doc__ = function, function.__doc__
        self._lock = threading.Lock()
        self._compiled: OrderedDict[Hashable, Future[Compiled]] = OrderedDict()

    def _options(self, largest: int) -> Options:
        """The compiler's options, given the size of the largest argument."""
        return quick_options() if largest <= _LARGE else {}

    def prepare(self, *args: PyTree) -> Future[Compiled]:
        """Begin to compile for arguments like these, of which only shapes and types are read.

        Tracing holds Python's lock, so it is done here. XLA does not, and works in the background.
        """
        leaves, structure = jax.tree.flatten(args)
        key = structure, *((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        with self._lock:
            if key not in self._compiled:
                # A function of its own lets JAX drop its caches when we drop the result.
                lowered = jax.jit(functools.partial(self.function)).lower(*args)
                options = self._options(max(map(np.size, leaves), default=0))
                self._compiled[key] = in_background(lowered.compile, options or None)
                if len(self._compiled) > _MAX_COMPILED:
                    self._compiled.popitem(last=False)
            self._compiled.move_to_end(key)
            return self._compiled[key]

    def __call__(self, *args: PyTree) -> PyTree:
        return self.prepare(*args).result()(*args)

    def host(self, *args: PyTree) -> PyTree:
        """Call the function, and return NumPy arrays."""
        return jax.tree.map(np.asarray, self(*args))


class NodeJit(QuickJit):
    """A `QuickJit` that does a little arithmetic at each of many nodes, and sums over them."""

    def _options(self, largest: int) -> Options:
        return _known(_QUICK | _PLAIN_LOOPS)


class RareJit(NodeJit):
    """A `NodeJit` that is called some tens of times, too few to repay optimising a small one."""

    def _options(self, largest: int) -> Options:
        return super()._options(largest) | _known(_UNOPTIMISED if largest <= _TINY else {})


class SmallJit(RareJit):
    """A `RareJit` that reads none of the large arrays among its arguments."""

    def _options(self, largest: int) -> Options:
        return super()._options(0)


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled code on disk, so that later Python processes start fitting sooner.

    This sets JAX's own compilation cache, for the whole process. The default folder is
    `lgcpzoo` in `$XDG_CACHE_HOME` or `~/.cache`. Returns the folder.
    """
    if folder is None:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lgcpzoo"
    path = Path(folder).expanduser()
    path.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    return path
