"""Seeing which code path a fit takes, and making a CPU take the accelerator's.

This is the only part of the check that knows the package's internals. It changes them for good, so
it belongs in a process of its own.
"""

import inspect
from collections.abc import Callable
from typing import Any

import jax

from benchmarks.gpu.cases import Case
from lgcpzoo.engines.laplace import hessian
from lgcpzoo.engines.mcmc import placement
from lgcpzoo.engines.runtime import compiling

_FACTORISATIONS = {"LapackPlan": "factorisation by LAPACK", "CompiledPlan": "factorisation by JAX"}
_CHAINS = {False: "single chains", True: "batched chains"}
_CPU_OPTIONS = "compiler options for the CPU"
_KERNELS = "kernels on "


def _after(function: Callable[..., Any], note: Callable[[Any], None]) -> Callable[..., Any]:
    """The function, with each of its results shown to `note`."""

    def noted(*args: Any, **options: Any) -> Any:
        result = function(*args, **options)
        note(result)
        return result

    return noted


def _place_chains(**settings: Any) -> None:
    """Give every sampler these settings, since `pcnl` has no options for them."""
    place = placement.Placement.__init__

    def placed(*args: Any, **options: Any) -> None:
        call = inspect.signature(place).bind(*args, **options)
        call.apply_defaults()
        call.arguments.update(settings)
        place(*call.args, **call.kwargs)

    placement.Placement.__init__ = placed


def take_path(*, accelerator: bool) -> None:
    """Keep all fits on the first device, and on the accelerator's code path or else the CPU's.

    On a GPU the package is left to choose that path itself. On a CPU it is told that it has a GPU,
    while JAX still compiles for the CPU.
    """
    device = jax.devices()[0]
    if accelerator and device.platform == "cpu":
        jax.default_backend = lambda: "gpu"
        _place_chains(devices=[device], vectorise=True)
    else:
        _place_chains(devices=[device])
    hessian.load_factorisation()  # Numba compiles once for each installation, so that is not timed


class Watch:
    """Notes what the package really does, wherever it chooses by device."""

    def __init__(self) -> None:
        self._seen: set[str] = set()
        self._compiled = placement.compiled
        placement.compiled = self._loop
        compiling.QuickJit.__call__ = _after(compiling.QuickJit.__call__, self._note_platform)
        hessian.plan_for_device = _after(hessian.plan_for_device, self._note_factorisation)
        hessian.analyse = _after(hessian.analyse, lambda plan: self._seen.add(type(plan).__name__))

    def _note_factorisation(self, plan: object) -> None:
        self._seen.add(_FACTORISATIONS[type(plan).__name__])

    def _note_platform(self, outputs: Any) -> None:
        for array in jax.tree.leaves(outputs)[:1]:
            self._seen.update(_KERNELS + device.platform for device in array.devices())

    def _loop(self, advance: Any, batched: bool, *args: Any, **options: Any) -> Any:
        self._seen.add(_CHAINS[batched])
        loop = self._compiled(advance, batched, *args, **options)
        # A single chain's loop is also lowered in advance, which a plain function could not be.
        return _after(loop, self._note_platform) if batched else loop

    def take(self) -> list[str]:
        """All that was seen since the last call."""
        seen, self._seen = self._seen, set()
        if compiling.quick_options() or compiling.chain_options():
            seen.add(_CPU_OPTIONS)
        return sorted(seen)


def wrong_turns(case: Case, seen: list[str], *, accelerator: bool, platform: str) -> list[str]:
    """A sentence for each way in which a fit left the accelerator's path, or else the CPU's."""
    on_cpu = {_FACTORISATIONS["LapackPlan"], _CHAINS[False], _CPU_OPTIONS}
    off_cpu = {_FACTORISATIONS["CompiledPlan"], _CHAINS[True]}
    needed = {_KERNELS + platform}
    if case.factorises:
        needed.add(_FACTORISATIONS["CompiledPlan" if accelerator else "LapackPlan"])
    if case.batches:
        needed.add(_CHAINS[accelerator])
    elsewhere = {step for step in seen if step.startswith(_KERNELS)} - needed
    barred = (on_cpu if accelerator else off_cpu) | elsewhere
    return [
        *(f"It should have used {step}, and did not." for step in sorted(needed - set(seen))),
        *(f"It used {step}, and should not have." for step in sorted(barred & set(seen))),
    ]
