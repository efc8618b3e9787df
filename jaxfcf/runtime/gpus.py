"""Compiling for an NVIDIA GPU that is not there, and reading what the compiler made."""

import contextlib
import functools
import re
from typing import NamedTuple

import jax

from jaxfcf.errors import InputError
from jaxfcf.runtime.unstable import lookup


class Gpu(NamedTuple):
    """What XLA needs to know of a model, from NVIDIA's data sheets."""

    capability: tuple[int, int]
    multiprocessors: int
    threads: int  # in each multiprocessor
    shared_kib: int  # in each multiprocessor
    block_shared_kib: int  # the most that one block may ask for
    cache_mib: int
    gb_per_second: int
    ghz: float
    memory_gib: int


GPUS = {
    "t4": Gpu((7, 5), 40, 1024, 64, 64, 4, 320, 1.59, 15),
    "a100": Gpu((8, 0), 108, 2048, 164, 163, 40, 2039, 1.41, 79),
    "h100": Gpu((9, 0), 132, 2048, 228, 227, 50, 3352, 1.98, 79),
}
RESERVED_SHARE = 0.75  # of a GPU's memory, which JAX takes unless it is told otherwise

# XLA's GpuTargetConfigProto, as text.
_TARGET = """
platform_name: "CUDA"
device_description_str: "{name}"
dnn_version_info {{ major: 9 }}
gpu_device_info {{
  cuda_compute_capability {{ major: {gpu.capability[0]} minor: {gpu.capability[1]} }}
  core_count: {gpu.multiprocessors}
  threads_per_core_limit: {gpu.threads}
  clock_rate_ghz: {gpu.ghz}
  memory_bandwidth: {gpu.gb_per_second}000000000
  device_memory_size: {memory}
  l2_cache_size: {cache}
  shared_memory_per_core: {shared}
  shared_memory_per_block_optin: {block_shared}
  shared_memory_per_block: 49152
  registers_per_core_limit: 65536
  registers_per_block_limit: 65536
  fpus_per_core: 64
  threads_per_warp: 32
  threads_per_block_limit: 1024
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}}
"""


@functools.cache
def absent_device(name: str) -> jax.Device:
    """A device that programs can be compiled for, and that can run none."""
    gpu = GPUS[name]
    sizes = {"memory": gpu.memory_gib << 30, "cache": gpu.cache_mib << 20}
    sizes |= {"shared": gpu.shared_kib << 10, "block_shared": gpu.block_shared_kib << 10}
    target = _TARGET.format(name=name, gpu=gpu, **sizes)
    try:
        describe = lookup("jax.experimental.topologies.get_topology_desc")
        one_gpu = functools.partial(
            describe, platform="cuda", topology="1x1x1", target_config=target
        )
        with contextlib.suppress(NotImplementedError):
            return one_gpu().devices[0]
        _load_plugin()
        return one_gpu().devices[0]
    except Exception as error:  # each version of JAX misses its plugin in its own way
        version = jax.__version__
        raise InputError(
            "Compiling for a GPU needs JAX's CUDA plugin and NVIDIA's compiler, on Linux, but no "
            f"GPU. Run: pip install jax-cuda12-plugin=={version} jax-cuda12-pjrt=={version} "
            f"nvidia-cuda-nvcc-cu12 ({error})"
        ) from error


def _load_plugin() -> None:
    """The plugin refuses to load without a GPU and its libraries, unless JAX is held to the CPU."""
    load = lookup("jax_plugins.xla_cuda12.initialize", "jax_plugins.xla_cuda13.initialize")
    jax.devices()  # the choice of devices is now made for good
    chosen = jax.config.jax_platforms  # type: ignore[attr-defined]
    jax.config.update("jax_platforms", "cpu")
    try:
        load()
    finally:
        jax.config.update("jax_platforms", chosen)


def placed_on(device: jax.Device) -> jax.sharding.Sharding:
    """The sharding of a shape, for which a function then compiles for this device."""
    newer = getattr(jax.sharding, "make_single_device_sharding", None)
    return (newer or jax.sharding.SingleDeviceSharding)(device)


class Work(NamedTuple):
    """What one run of a program asks of the host."""

    launches: int  # of kernels, copies and library calls; a loop of unknown length counts once
    host_loops: int  # those of unknown length, for whose every step the host waits


_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.\-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r"[\]})] ([a-z][a-z\-]*)\(")
_CALLED = re.compile(
    r"\b(?:body|condition|to_apply|calls|\w+_computations?)=(\{[^}]*\}|%?[\w.\-]+)"
)
_TRIPS = re.compile(r'known_trip_count\\?"?:\s*\{\\?"?n\\?"?:\s*\\?"?(\d+)')
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_CALLS = {"while", "conditional", "call", "async-start"}


def work_of(text: str) -> Work:
    """Read a program's `as_text()`. Of a conditional's branches, the longest counts."""
    found = _COMPUTATION.findall(text)
    bodies = {name: body for _, name, body in found}

    @functools.cache
    def of_computation(name: str) -> Work:
        steps = [of_step(line) for line in bodies[name].splitlines()]
        return Work(sum(step.launches for step in steps), sum(step.host_loops for step in steps))

    def of_step(line: str) -> Work:
        operation = match[1] if (match := _OPERATION.search(line)) else "parameter"
        if operation not in _CALLS:
            return Work(int(operation not in _FREE and not operation.endswith("-done")), 0)
        names = re.findall(r"[\w.\-]+", " ".join(_CALLED.findall(line)))
        launches, loops = zip(*map(of_computation, names), strict=True)
        if operation != "while":
            return Work(max(launches), sum(loops))
        if trips := _TRIPS.search(line):  # its condition is then never run
            body = of_computation(re.findall(r"\bbody=%?([\w.\-]+)", line)[0])
            return Work(int(trips[1]) * body.launches, body.host_loops)
        return Work(sum(launches), sum(loops) + 1)

    return of_computation(next(name for entry, name, _ in found if entry))
