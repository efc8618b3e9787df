"""A function of one sample, compiled for batches of them."""

import contextlib
import functools
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxfcf.errors import InputError
from jaxfcf.runtime import mappings
from jaxfcf.runtime.compiler import compiler_options, staying_a_loop
from jaxfcf.runtime.draws import with_quick_draws
from jaxfcf.runtime.gpus import placed_on
from jaxfcf.runtime.repeats import without_repeats
from jaxfcf.runtime.snapshots import Snapshot, has_x64
from jaxfcf.study.engine.hardware import Machine, power_of_two
from jaxfcf.study.engine.settings import study_settings

Rows = Int[np.ndarray, " rows"]

_ALIGNMENT = 64  # bytes
_KEPT_EXECUTABLES = 128
_executables: OrderedDict[tuple, "_Once"] = OrderedDict()
_executables_lock = threading.Lock()
_alone = threading.Lock()  # held by a program that could deadlock or lack memory beside another


class _Once:
    """A value that the first thread to ask computes, while the others wait."""

    def __init__(self) -> None:
        self._lock, self._value = threading.Lock(), None

    def get(self, compute: Callable[[], Any]) -> Any:
        with self._lock:
            if self._value is None:
                self._value = compute()
            return self._value


def _shared(key: tuple) -> _Once:
    with _executables_lock:
        _executables[key] = once = _executables.pop(key, None) or _Once()
    _trim(_KEPT_EXECUTABLES)
    return once


def _trim(most: int) -> None:
    with _executables_lock:
        while len(_executables) > most:
            _executables.popitem(last=False)


mappings.trimmers.append(_trim)


def entries(tree: PyTree) -> int:
    """How many numbers these arrays, or shapes, hold."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def joined(parts: Sequence[PyTree]) -> PyTree:
    """Like trees of arrays, end to end."""
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *all: np.concatenate(all), *parts)


_take = jax.jit(lambda leaves, rows: [leaf[rows] for leaf in leaves])


def taken(tree: PyTree, rows: Rows) -> PyTree:
    """These rows of each array. Those that are on a device stay there."""
    leaves, structure = jax.tree.flatten(tree)
    on_device = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    found = iter(_take(on_device, rows.astype(np.int32)) if on_device else ())
    return structure.unflatten(next(found) if isinstance(a, jax.Array) else a[rows] for a in leaves)  # type: ignore[attr-defined]


class CompileError(InputError):
    """The compiler refused a program."""


class _OutOfMemoryError(Exception):
    """The device lacked memory, while it compiled or ran a program."""


class Compiled(NamedTuple):
    """A program for one device, at a size that fits there."""

    executable: Any
    size: int
    need: int  # bytes
    alone: bool  # it fits only if no other batch runs beside it


class Batched:
    """`function(*arguments)` for rows of the arguments, at most `size` at a time.

    The size falls if memory is short. Programs that trace alike share an executable, which is
    compiled at its first use on a device. One that does not compile is tried as a plain loop,
    unless it is `optional`.
    """

    def __init__(
        self, function: Snapshot, machine: Machine, size: int, optional: bool = False
    ) -> None:
        self.function, self.machine, self.size = function, machine, size
        self._optional, self._plain, self._alone = optional, False, False
        self._lock, self._x64 = threading.RLock(), has_x64()
        self._ready: dict[jax.Device, tuple[Compiled, list[Array]]] = {}
        self._own = threading.local()
        self.lowered = threading.Event()  # what is left of compiling it needs no Python

    @property
    def _vectorised(self) -> bool:
        return self.machine.vectorised and not self._plain

    def _one(self, function: Snapshot, *arguments: Any) -> list[Array]:
        raise NotImplementedError

    def batch(self, constants: list[Array], rows: Array, count: Array, leaves: list) -> list[Array]:
        """The outputs of the first `count` of `rows`, each in its row. The others are arbitrary."""
        one = jax.jit(lambda row: self._one(Snapshot(constants, self.function.program), *row))
        if self._vectorised:
            return jax.vmap(one)(leaves)

        def step(position: Array, outputs: list[Array]) -> list[Array]:
            row = staying_a_loop(jax.lax.dynamic_index_in_dim(rows, position, keepdims=False))
            found = one([jax.lax.dynamic_index_in_dim(leaf, row, 0, False) for leaf in leaves])
            put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=0)
            return list(map(put, outputs, found))

        shapes = one.eval_shape([jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in leaves])
        empty = [jnp.zeros((len(rows), *each.shape), each.dtype) for each in shapes]
        return jax.lax.fori_loop(np.uint32(0), count, step, empty)

    def prepare(self, device: jax.Device) -> tuple[Compiled, list[Array]]:
        """The program for a device, and the function's constants on it."""
        with self._lock:
            if device not in self._ready:
                compiled = self.compiled(device)
                with study_settings(self._x64):
                    self._ready[device] = compiled, jax.device_put(self.function.constants, device)
            return self._ready[device]

    def release(self) -> None:
        """Leave the executables to the shared cache, which may drop them."""
        with self._lock:
            self._ready.clear()

    def compiled(self, device: jax.Device) -> Compiled:
        """The program at the largest size, up to the present one, whose need the machine meets."""
        while True:
            try:
                executable, scratch, rows = self._executable(device)
            except _OutOfMemoryError as error:
                self._make_room(error)
                continue
            except CompileError as error:
                if self._optional or self._plain:
                    raise
                self._plain = True
                self.machine.tell_once("compiling", slower_notice(error))
                continue
            need, room = scratch + rows, self.machine.room
            if need <= room or (self.size == 1 and need <= self.machine.memory):
                return Compiled(executable, self.size, need, self._alone or need > room)
            if self.size == 1:
                free = self.machine.memory
                raise _too_large(f"needs {need / 2**30:,.2f} GiB, and {free / 2**30:,.2f} are free")
            fixed = 0 if self._vectorised else scratch  # a loop reuses it for each row
            self.size = power_of_two(self.size * (room - fixed) / (need - fixed))

    def _make_room(self, error: Exception) -> None:
        """Halve the batch, or at last let it have the device to itself."""
        if self.size == 1 and self._alone:
            raise _too_large("does not fit in the device's memory") from error
        self.size, self._alone = max(self.size // 2, 1), self.size == 1
        self._ready.clear()

    def _executable(self, device: jax.Device) -> tuple[Any, int, int]:
        facts = self.function.program.facts
        key = (type(self), facts.digest, self.size, self.machine.vectorised, self._plain, device)
        try:
            with study_settings(self._x64):
                once = _Once() if facts.calls_python else _shared(key)
                return once.get(lambda: _with_needs(self._compile(device)))  # type: ignore[no-any-return]
        except Exception as error:  # a rule of lowering can fail in any way
            if "out of memory" in str(error).lower():
                raise _OutOfMemoryError from error
            cause = str(error).strip().partition("\n")[0][:300]
            raise CompileError(f"A program does not compile for {device}: {cause}") from error

    def _compile(self, device: jax.Device) -> Any:
        program, fixed = self.function.program, len(self.function.constants)
        shaped = functools.partial(jax.ShapeDtypeStruct, sharding=placed_on(device))
        inputs = [variable.aval for variable in program.jaxpr.invars]
        anew = jax.jit(functools.partial(self.batch))  # since `_plain` can change
        lowered = anew.lower(
            [shaped(a.shape, a.dtype, weak_type=a.weak_type) for a in inputs[:fixed]],
            shaped((self.size,), np.uint32),
            shaped((), np.uint32),
            [shaped((self.size, *a.shape), a.dtype) for a in inputs[fixed:]],
        )
        mappings.make_room()
        # It gets one core, since the others have batches of their own.
        options = compiler_options(device.platform, True, program.facts.barrier_in_loop)
        self.lowered.set()
        if options:
            # JAX's own settings are slower, and better tested.
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return lowered.compile(options)
        return lowered.compile()

    def _parts(
        self, device: jax.Device, rows: Rows, arguments: PyTree
    ) -> Iterator[tuple[Rows, list[Array]]]:
        """The outputs for one batch of the rows after another, and where in them those rows are."""
        leaves = jax.tree.leaves(arguments)
        while len(rows):
            compiled, constants = self.prepare(device)
            part, rest = rows[: compiled.size], rows[compiled.size :]
            try:
                found = self._run(device, compiled, constants, part, leaves)
            except (jax.errors.JaxRuntimeError, MemoryError) as error:
                if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                with self._lock:
                    if compiled is self._ready.get(device, [None])[0]:  # no thread was quicker
                        self._alone |= compiled.alone
                        self._make_room(error)
                continue
            yield found
            rows = rest

    def _run(
        self, device: jax.Device, compiled: Compiled, constants: list, rows: Rows, leaves: list
    ) -> tuple[Rows, list[Array]]:
        risky = self.function.program.facts.runs_alone or self.machine.vectorised
        alone = compiled.alone or (risky and device.platform == "cpu")
        with _alone if alone else contextlib.nullcontext(), study_settings(self._x64):
            if len(leaves[0]) != compiled.size:
                rows, leaves = np.arange(len(rows)), taken(leaves, np.resize(rows, compiled.size))
            if device.platform == "cpu":
                leaves = [self._aligned_copy(*each) for each in enumerate(leaves)]
            order = np.resize(rows, compiled.size).astype(np.uint32)
            outputs = compiled.executable(constants, order, np.uint32(len(rows)), leaves)
            return rows, jax.block_until_ready(outputs)

    def _aligned_copy(self, position: int, leaf: Any) -> Any:
        """The leaf, where XLA can read it. Its own copy would take fresh memory at each call."""
        if not isinstance(leaf, np.ndarray):
            return leaf
        buffers, key = vars(self._own), str(position)
        if key not in buffers or buffers[key].shape != leaf.shape:
            raw = np.empty(leaf.nbytes + _ALIGNMENT, np.uint8)
            aligned = raw[-raw.ctypes.data % _ALIGNMENT :][: leaf.nbytes]
            buffers[key] = aligned.view(leaf.dtype).reshape(leaf.shape)
        buffers[key][...] = leaf
        return buffers[key]


def _with_needs(executable: Any) -> tuple[Any, int, int]:
    """A program, the bytes of its scratch space, and of its arguments and outputs."""
    if (memory := executable.memory_analysis()) is None:
        return executable, 0, 0
    rows = memory.argument_size_in_bytes + memory.output_size_in_bytes
    return executable, memory.temp_size_in_bytes, rows


def _too_large(cause: str) -> InputError:
    return InputError(f'A single sample {cause}. Use smaller panels, or dtype="float32".')


def slower_notice(error: CompileError) -> str:
    """What a user is told when a plain program stands in for a tuned one."""
    return (
        "A tuned program did not compile, so a plain one takes its place. It is slower, and gives "
        f"the same results. Please report this, with the output of `jaxfcf doctor`. {error}"
    )


class Drawing(Batched):
    """A design. Its samples stay on the device."""

    def _one(self, function: Snapshot, *arguments: Any) -> list[Array]:
        drawn = function(*arguments) if self._plain else with_quick_draws(function, *arguments)
        return jax.tree.leaves(drawn)

    def __call__(self, device: jax.Device, tickets: np.ndarray) -> Iterator[tuple[Rows, PyTree]]:
        """One batch after another: the rows in use, and the outputs, which may have more rows."""
        structure: Any = jax.tree.structure(self.function.program.outputs)
        for rows, leaves in self._parts(device, np.arange(len(tickets)), tickets):
            yield rows, structure.unflatten(leaves)  # type: ignore[attr-defined]


class Answering(Batched):
    """A function with small outputs. Those of each type are one array to fill and to fetch."""

    @functools.cached_property
    def _by_type(self) -> dict[np.dtype, list[int]]:
        places: dict[np.dtype, list[int]] = {}
        for place, leaf in enumerate(jax.tree.leaves(self.function.program.outputs)):
            places.setdefault(leaf.dtype, []).append(place)
        return places

    def _one(self, function: Snapshot, *arguments: Any) -> list[Array]:
        one_core = not self.machine.vectorised
        tuned = functools.partial(without_repeats, function, one_core=one_core)
        outputs = (function if self._plain else tuned)(*arguments)
        leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(outputs)]
        return [jnp.concatenate([leaves[k] for k in places]) for places in self._by_type.values()]

    def __call__(self, device: jax.Device, rows: Rows, *arguments: Any) -> PyTree:
        """The outputs for these rows, as NumPy arrays."""
        shapes, structure = jax.tree.flatten(self.function.program.outputs)
        parts = self._parts(device, rows, arguments)
        packs = joined([[np.asarray(pack)[used] for pack in part] for used, part in parts])
        leaves = {}
        for places, columns in zip(self._by_type.values(), packs, strict=True):
            start = 0
            for place in places:
                end = start + math.prod(shapes[place].shape)
                leaves[place] = columns[:, start:end].reshape(len(rows), *shapes[place].shape)
                start = end
        return structure.unflatten(leaves[place] for place in range(len(shapes)))  # type: ignore[attr-defined]
