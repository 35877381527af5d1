"""Where chains run: on which devices and processes, and in which precision."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lgcpzoo.engines.common.coordinates import Coordinates
from lgcpzoo.engines.common.target import Target
from lgcpzoo.engines.mcmc.transitions import Controls
from lgcpzoo.errors import InputError, instance, one_of
from lgcpzoo.tracing.problem import Problem

Advance = Callable[..., Any]


@functools.cache
def vectorised(advance: Advance) -> Advance:
    """The same for several chains at once: the step's state, position and key gain an axis."""

    def many(room: int, *args: Any) -> Any:
        axes = None, None, None, Controls(0, None, None, None), 0, 0
        return jax.vmap(functools.partial(advance, room), axes)(*args)

    return jax.jit(many, static_argnums=0)


@functools.cache
def _over_devices(advance: Advance, mesh: Mesh) -> Advance:
    return jax.jit(advance, static_argnums=0, out_shardings=NamedSharding(mesh, PartitionSpec()))


def _in_bits(bits: int, tree: Any) -> Any:
    """A tree of NumPy arrays whose floats, and any wider integers, have that many bits."""

    def cast(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        if array.dtype.kind == "f" or (array.dtype.kind == "i" and array.dtype.itemsize > bits / 8):
            return array.astype(f"{array.dtype.kind}{bits // 8}", copy=False)
        return array

    return jax.tree.map(cast, tree)


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def row_of(tree: Any, *row: int) -> Any:
    """The same entry of each of a tree's arrays."""
    return jax.tree.map(lambda leaf: leaf[row], tree)


class Placement:
    """The chains of one run, dealt to devices. The engine documents the arguments.

    Attributes:
        groups: The chains of this process. Those of one group advance in one call.
        threads: How many groups may advance at once.
        in_step: Whether other processes take part, so that all must make the same calls.
    """

    def __init__(
        self,
        problem: Problem,
        chains: int,
        devices: Sequence[Any] | None = None,
        shard: str = "chains",
        vectorise: bool | None = None,
        precision: str = "float64",
    ) -> None:
        devices = jax.local_devices() if devices is None else devices
        instance("devices", devices, Sequence)
        if not devices or not all(isinstance(own, jax.Device) for own in devices):
            raise InputError("devices must be a list of JAX devices, such as jax.devices().")
        self.bits = int(one_of("precision", precision, ("float64", "float32"))[-2:])
        self._problem, self._mesh = problem, None
        self._devices = [devices[chain * len(devices) // chains] for chain in range(chains)]
        self.in_step = any(own.process_index != jax.process_index() for own in devices)
        self.groups, self.threads = [[chain] for chain in range(chains)], problem.threads(chains)
        axes = [field.shard_axis for field in problem.program.fields if field.shard_axis]
        if one_of("For this model, shard", shard, ["chains", *axes]) != "chains":
            self._mesh, self.threads = Mesh(np.array(devices), (shard,)), 1
            return
        if self.in_step and len({own.process_index for own in self._devices}) < jax.process_count():
            raise InputError(
                f"Each of the {jax.process_count()} processes needs a device and a chain."
            )
        own = [n for n in range(chains) if self._devices[n].process_index == jax.process_index()]
        self.groups = [[chain] for chain in own]
        if devices[0].platform != "cpu" if vectorise is None else vectorise:
            each = dict.fromkeys(self._devices[chain] for chain in own)
            self.groups = [[n for n in own if self._devices[n] == device] for device in each]

    @functools.cached_property
    def _run(self) -> Any:
        return self._problem.in_float32() if self.bits == 32 else self._problem.program.run

    def bind(
        self, advance: Advance, target: Target, coordinates: Coordinates
    ) -> Callable[..., Any]:
        """A function of a group, a count and each chain's (tuning, position, key)."""
        fields = [field.sharded(self._mesh) for field in target.program.fields]
        program = dataclasses.replace(target.program, run=self._run, fields=fields)
        shared, room = (target._replace(program=program), coordinates), self._problem.batch
        if self.bits == 32 or self._mesh is not None:
            shared = _in_bits(self.bits, shared)
        if self._mesh is not None:
            advance, placed = (
                _over_devices(advance, self._mesh),
                dict.fromkeys(self._devices, shared),
            )
        else:
            used = {self._devices[group[0]] for group in self.groups}
            with jax.enable_x64(self.bits == 64):
                placed = {device: jax.device_put(shared, device) for device in used}

        def call(
            group: list[int], count: int, inputs: list[tuple[Controls, Any, Any]]
        ) -> list[Any]:
            head = (room, count, *placed[self._devices[group[0]]])
            inputs = _in_bits(self.bits, inputs)
            with jax.enable_x64(self.bits == 64):
                if len(group) == 1:
                    return [_in_bits(64, advance(*head, *inputs[0]))]
                tunings, positions, keys = _stacked(inputs)
                tuning = inputs[0][0]._replace(step=tunings.step)
                results = _in_bits(64, vectorised(advance)(*head, tuning, positions, keys))
            return [row_of(results, row) for row in range(len(group))]

        return call

    def exchange(self, results: dict[int, Any]) -> dict[int, Any]:
        """The results of all chains, from those of this process."""
        if self._mesh is not None:
            return results
        from jax.experimental.multihost_utils import process_allgather

        filler, chains = next(iter(results.values())), range(len(self._devices))
        gathered = process_allgather(_stacked([results.get(chain, filler) for chain in chains]))
        return {n: row_of(gathered, self._devices[n].process_index, n) for n in chains}
