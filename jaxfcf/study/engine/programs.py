"""A function of one sample, compiled for batches of them."""

import contextlib
import functools
import math
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxfcf.runtime.compiler import compiler_options, staying_a_loop
from jaxfcf.runtime.draws import with_quick_draws
from jaxfcf.runtime.repeats import without_repeats
from jaxfcf.runtime.snapshots import Snapshot
from jaxfcf.study.engine.hardware import Machine

Rows = Int[np.ndarray, " rows"]

_KEPT_EXECUTABLES = 128
_executables: OrderedDict[tuple, "_Once"] = OrderedDict()
_executables_lock = threading.Lock()
_alone = threading.Lock()  # held by a program that could deadlock beside another of its kind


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
        if len(_executables) > _KEPT_EXECUTABLES:
            _executables.popitem(last=False)
    return once


def entries(tree: PyTree) -> int:
    """How many numbers these arrays, or shapes, hold."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


class Batched:
    """`function(*arguments)` for rows of the arguments, which have a first axis of length `size`.

    Programs that trace alike share an executable, which is compiled at its first use on a device.
    """

    def __init__(self, function: Snapshot, machine: Machine, size: int) -> None:
        self.function, self.machine, self.size = function, machine, size
        self._ready = {device: _Once() for device in machine.devices}

    def _one(self, function: Snapshot, *arguments: Any) -> list[Array]:
        raise NotImplementedError

    def batch(self, constants: list[Array], rows: Array, count: Array, leaves: list) -> list[Array]:
        """The outputs of the first `count` of `rows`, each in its row. The others are arbitrary."""
        one = jax.jit(lambda row: self._one(Snapshot(constants, self.function.program), *row))
        if self.machine.vectorised:
            return jax.vmap(one)(leaves)

        def step(position: Array, outputs: list[Array]) -> list[Array]:
            row = staying_a_loop(jax.lax.dynamic_index_in_dim(rows, position, keepdims=False))
            found = one([jax.lax.dynamic_index_in_dim(leaf, row, 0, False) for leaf in leaves])
            put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=0)
            return list(map(put, outputs, found))

        shapes = one.eval_shape([jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in leaves])
        empty = [jnp.zeros((self.size, *each.shape), each.dtype) for each in shapes]
        return jax.lax.fori_loop(np.uint32(0), count, step, empty)

    def prepare(self, device: jax.Device) -> tuple[Any, list[Array]]:
        """The executable for a device, and the function's constants on it."""

        def ready() -> tuple[Any, list[Array]]:
            facts = self.function.program.facts
            key = (type(self), facts.digest, self.size, self.machine.vectorised, device)
            once = _Once() if facts.calls_python else _shared(key)
            executable, memory = once.get(lambda: self._compile(device))
            if memory is not None:
                self.machine.require_memory(memory.temp_size_in_bytes + memory.output_size_in_bytes)
            return executable, jax.device_put(self.function.constants, device)

        return self._ready[device].get(ready)

    def _compile(self, device: jax.Device) -> tuple[Any, Any]:
        program, fixed = self.function.program, len(self.function.constants)
        shaped = functools.partial(
            jax.ShapeDtypeStruct, sharding=jax.device_put(0, device).sharding
        )
        inputs = [variable.aval for variable in program.jaxpr.invars]
        lowered = jax.jit(self.batch).lower(
            [shaped(a.shape, a.dtype, weak_type=a.weak_type) for a in inputs[:fixed]],
            shaped((self.size,), np.uint32),
            shaped((), np.uint32),
            [shaped((self.size, *a.shape), a.dtype) for a in inputs[fixed:]],
        )
        # It gets one core, since the others have batches of their own.
        options = compiler_options(device.platform, True, program.facts.barrier_in_loop)
        try:
            executable = lowered.compile(options)
        except jax.errors.JaxRuntimeError:  # JAX's own settings are slower, and better tested
            executable = lowered.compile()
        return executable, executable.memory_analysis()

    def _run(self, device: jax.Device, rows: Rows, arguments: PyTree) -> list[Array]:
        executable, constants = self.prepare(device)
        order = np.zeros(self.size, np.uint32)
        order[: len(rows)] = rows
        risky = self.function.program.facts.runs_alone or self.machine.vectorised
        try:
            with _alone if risky and device.platform == "cpu" else contextlib.nullcontext():
                leaves = jax.tree.leaves(arguments)
                outputs = executable(constants, order, np.uint32(len(rows)), leaves)
                return jax.block_until_ready(outputs)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" in str(error):
                raise self.machine.too_large("does not fit in the device's memory") from error
            raise


class Drawing(Batched):
    """A design. Its samples stay on the device."""

    def _one(self, function: Snapshot, *arguments: Any) -> list[Array]:
        return jax.tree.leaves(with_quick_draws(function, *arguments))

    def __call__(self, device: jax.Device, rows: Rows, *arguments: Any) -> PyTree:
        structure: Any = jax.tree.structure(self.function.program.outputs)
        return structure.unflatten(self._run(device, rows, arguments))


class Answering(Batched):
    """A function with small outputs. Those of each type are one array to fill and to fetch."""

    @functools.cached_property
    def _by_type(self) -> dict[np.dtype, list[int]]:
        places: dict[np.dtype, list[int]] = {}
        for place, leaf in enumerate(jax.tree.leaves(self.function.program.outputs)):
            places.setdefault(leaf.dtype, []).append(place)
        return places

    def _one(self, function: Snapshot, *arguments: Any) -> list[Array]:
        outputs = without_repeats(function, *arguments)
        leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(outputs)]
        return [jnp.concatenate([leaves[k] for k in places]) for places in self._by_type.values()]

    def __call__(self, device: jax.Device, rows: Rows, *arguments: Any) -> list[np.ndarray]:
        """The leaves of the outputs, for these rows."""
        shapes = jax.tree.leaves(self.function.program.outputs)
        leaves = {}
        packs = self._run(device, rows, arguments)
        for places, packed in zip(self._by_type.values(), packs, strict=True):
            columns, start = np.asarray(packed)[rows], 0
            for place in places:
                end = start + math.prod(shapes[place].shape)
                leaves[place] = columns[:, start:end].reshape(len(rows), *shapes[place].shape)
                start = end
        return [leaves[place] for place in range(len(shapes))]
