"""Where chains run: on which devices and processes, and in which precision."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lgcpzoo.domains.projections.quick import for_gradients
from lgcpzoo.engines.common.coordinates import Coordinates
from lgcpzoo.engines.common.target import Target
from lgcpzoo.engines.mcmc.transitions import Advanced, ChainInput, Controls, Density
from lgcpzoo.engines.runtime.compiling import Options, chain_options, quick_options
from lgcpzoo.engines.runtime.threads import in_background
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.program import Program
from lgcpzoo.errors import InputError, instance, one_of
from lgcpzoo.jax_types import PyTree

Advance = Callable[..., Advanced]


# From so many nodes and cells on, a gradient in float32 repays tracing the model once more.
_MIN_GUIDED = 4000
# Beyond so many, one gradient is worth sharing among the cores.
_MAX_ON_ONE_CORE = 500_000
# Beyond so many, a run is long beside its compilation, and memory matters more.
_BULKY = 50_000


def vectorised(advance: Advance, room: int, *args: PyTree) -> Advanced:
    """`advance` for several chains at once: the step size, position and key gain a first axis."""
    axes = None, None, Controls(0, None, None, None), 0, 0
    return jax.vmap(functools.partial(advance, room), axes)(*args)


@functools.cache
def compiled(advance: Advance, batched: bool, mesh: Mesh | None, **options: object) -> Any:
    """`advance` as compiled code, for one chain or a batch, and on one device or a mesh of them."""
    function = functools.partial(vectorised, advance) if batched else advance
    if mesh is not None:
        whole = NamedSharding(mesh, PartitionSpec())
        return jax.jit(function, static_argnums=0, out_shardings=whole)
    return jax.jit(function, static_argnums=0, compiler_options=options or None)


def _compiler_options(problem: Problem) -> Options:
    """Code that is quickly compiled runs as fast, unless it looks up many values by index."""
    options = chain_options() if problem.extent <= _MAX_ON_ONE_CORE else {}
    looks_up = any(projection.indices is not None for projection in problem.program.projections)
    is_quick = problem.fields and not looks_up and problem.extent <= _BULKY
    return options | quick_options() if is_quick else options


def _in_bits(bits: int, tree: PyTree) -> PyTree:
    """A tree of NumPy arrays whose floats, and any wider integers, have that many bits."""

    def cast(leaf: object) -> np.ndarray:
        array = np.asarray(leaf)
        if array.dtype.kind == "f" or (array.dtype.kind == "i" and array.dtype.itemsize > bits / 8):
            return array.astype(f"{array.dtype.kind}{bits // 8}", copy=False)
        return array

    return jax.tree.map(cast, tree)


def _stacked(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def row_of(tree: PyTree, *row: int) -> PyTree:
    """The same entry of each of a tree's arrays."""
    return jax.tree.map(lambda leaf: leaf[row], tree)


class Placement:
    """The chains of one run, dealt to devices. The engine documents the arguments.

    Attributes:
        groups: The chains of this process. Those of one group advance in one call.
        threads: How many groups may advance at once.
        in_step: Whether other processes take part, so that all must make the same calls.
        guided: Whether float64 trajectories follow a gradient in float32; see `Density`.
    """

    def __init__(
        self,
        problem: Problem,
        chains: int,
        devices: Sequence[jax.Device] | None = None,
        shard: str = "chains",
        vectorise: bool | None = None,
        precision: str = "float64",
        *,
        guided: bool = False,
    ) -> None:
        devices = jax.local_devices() if devices is None else devices
        instance("devices", devices, Sequence)
        if not devices or not all(isinstance(device, jax.Device) for device in devices):
            raise InputError("devices must be a list of JAX devices, such as jax.devices().")
        self.bits = int(one_of("precision", precision, ("float64", "float32"))[-2:])
        self._problem, self._mesh = problem, None
        self._compiling: Future[Any] | None = None
        self.guided = guided and self.bits == 64 and problem.extent >= _MIN_GUIDED
        self._devices = [devices[chain * len(devices) // chains] for chain in range(chains)]
        self.in_step = any(device.process_index != jax.process_index() for device in devices)
        self.groups, self.threads = [[chain] for chain in range(chains)], problem.threads(chains)
        axes = [field.shard_axis for field in problem.program.fields if field.shard_axis]
        if one_of("For this model, shard", shard, ["chains", *axes]) != "chains":
            self._mesh, self.threads = Mesh(np.array(devices), (shard,)), 1
            return
        processes, needed = [device.process_index for device in self._devices], jax.process_count()
        if self.in_step and len(set(processes)) < needed:
            raise InputError(f"Each of the {needed} processes needs a device and a chain.")
        local = [chain for chain in range(chains) if processes[chain] == jax.process_index()]
        self.groups = [[chain] for chain in local]
        if devices[0].platform != "cpu" if vectorise is None else vectorise:
            self.groups = [
                [chain for chain in local if self._devices[chain] == device]
                for device in dict.fromkeys(self._devices[chain] for chain in local)
            ]

    @functools.cached_property
    def _in_float32(self) -> Program:
        """The program in float32, with projections whose gradient is quick."""
        program = self._problem.program
        sizes = (program.fields[use.field].value_size for use in program.uses)
        projections: Any = list(map(for_gradients, program.projections, sizes))
        return dataclasses.replace(program, run=self._problem.in_float32(), projections=projections)

    def _density(self, target: Target, coordinates: Coordinates) -> Density:
        fields = [field.sharded(self._mesh) for field in target.program.fields]

        def on(program: Program) -> Density:
            program = dataclasses.replace(program, fields=fields)
            return Density(target._replace(program=program), coordinates)

        single = _in_bits(32, on(self._in_float32)) if self.bits == 32 or self.guided else None
        return single if single and self.bits == 32 else on(target.program)._replace(guide=single)

    def bind(
        self, advance: Advance, target: Target, coordinates: Coordinates
    ) -> Callable[[list[int], int, list[ChainInput]], list[PyTree]]:
        """Put the target on the devices, and return the function that advances a group of chains.

        That function takes the group, the number of transitions and each chain's tuning, position
        and random key. It returns what `advance` does for each chain, in NumPy and float64.
        """
        density, room = self._density(target, coordinates), self._problem.batch
        if self._compiling is not None:
            self._compiling.result()
        options = _compiler_options(self._problem)
        if self._mesh is not None:
            placed = dict.fromkeys(self._devices, jax.tree.map(np.asarray, density))
        else:
            used = {self._devices[group[0]] for group in self.groups}
            with jax.enable_x64(self.bits == 64):
                placed = {device: jax.device_put(density, device) for device in used}

        def call(group: list[int], count: int, inputs: list[ChainInput]) -> list[PyTree]:
            common_args = room, count, placed[self._devices[group[0]]]
            loop = compiled(advance, len(group) > 1, self._mesh, **options)
            inputs = _in_bits(self.bits, inputs)
            with jax.enable_x64(self.bits == 64):
                if len(group) == 1:
                    return [_in_bits(64, loop(*common_args, *inputs[0]))]
                tunings, positions, keys = _stacked(inputs)
                tuning = inputs[0][0]._replace(step=tunings.step)
                results = _in_bits(64, loop(*common_args, tuning, positions, keys))
            return [row_of(results, row) for row in range(len(group))]

        return call

    def prepare(self, advance: Advance, target: Target, like: Coordinates, one: ChainInput) -> None:
        """Begin to compile a single chain's loop, for coordinates and inputs of these shapes.

        Tracing holds Python's lock, so it is done here. XLA does not, and works in the background.
        """
        if self._mesh is None and not self.in_step and len(self.groups[0]) == 1:
            loop = compiled(advance, False, None, **_compiler_options(self._problem))
            with jax.enable_x64(self.bits == 64):
                density = jax.device_put(self._density(target, like), self._devices[0])
                lowered = loop.lower(self._problem.batch, 0, density, *_in_bits(self.bits, one))
            self._compiling = in_background(lowered.compile, alone=self._problem.extent > _BULKY)

    def exchange(self, results: dict[int, PyTree]) -> dict[int, PyTree]:
        """The results of all chains, from those of this process."""
        if self._mesh is not None:
            return results
        from jax.experimental.multihost_utils import process_allgather

        filler, chains = next(iter(results.values())), range(len(self._devices))
        gathered = process_allgather(_stacked([results.get(chain, filler) for chain in chains]))
        processes = (device.process_index for device in self._devices)
        return {chain: row_of(gathered, process, chain) for chain, process in enumerate(processes)}
