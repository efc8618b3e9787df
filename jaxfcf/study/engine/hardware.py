"""Devices, cores and memory, and the batches that suit them."""

import dataclasses
import math
import os
from collections.abc import Sequence

import jax
import psutil

from jaxfcf.core.validation import require_count
from jaxfcf.errors import InputError
from jaxfcf.notices import warn
from jaxfcf.study.engine import cgroups

_CACHED_ENTRIES = 2**20  # numbers that stay in a CPU's cache between being drawn and being fitted
_TASK_ENTRIES = 2**22  # numbers in a thread's task: a tenth of a second on a core
_LARGEST_TASK, _LARGEST_BATCH = 512, 2048
_USUAL_NEED = 10  # times its sample, for a vectorised fit; the compiler then tells the real need
_MEMORY_SHARE = 0.8  # the rest is left to libraries' workspace, and to gaps between arrays
_PILOT_ENTRIES, _LARGEST_PILOT = 2**24, 20


def find_devices(device: str | Sequence[jax.Device] | None) -> tuple[jax.Device, ...]:
    """This process's devices of the platform named, or of JAX's default platform."""
    if isinstance(device, jax.Device):
        return (device,)
    if device is not None and not isinstance(device, str):
        if not device or not all(isinstance(each, jax.Device) for each in device):
            raise InputError(f'device must be "cpu", "gpu" or JAX devices, not {device!r}.')
        return tuple(device)
    try:
        return tuple(jax.local_devices(backend=device))
    except RuntimeError as error:
        raise InputError(
            f"There is no {device!r} device; JAX is running on {jax.default_backend()!r}. Leave "
            'device unset, or for an NVIDIA GPU install the extra "jaxfcf[cuda]".'
        ) from error


def core_count() -> int:
    """The cores that this process may use, which a scheduler or a container may have limited."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.ceil(min(count or 1, cgroups.core_limit())), 1)


def free_memory(device: jax.Device) -> float:
    """The bytes that a program on this device can still take."""
    statistics = device.memory_stats() or {}
    if device.platform != "cpu" and "bytes_limit" in statistics:
        return statistics["bytes_limit"] - statistics.get("bytes_in_use", 0)
    return min(psutil.virtual_memory().available, cgroups.memory_left())


def pilot_size(entries: int) -> int:
    """How many samples of so many numbers a pilot holds."""
    return min(max(_PILOT_ENTRIES // entries, 2), _LARGEST_PILOT)


def power_of_two(most: float) -> int:
    """The largest up to `most`, and at least 1. A small change in memory then alters no size."""
    return 1 << max(int(most), 1).bit_length() - 1


@dataclasses.dataclass(frozen=True)
class Machine:
    """Where batches run. A CPU takes a batch's samples in turn; a GPU takes them all at once."""

    devices: tuple[jax.Device, ...]
    batch_size: int | None  # the most that the user allows
    vectorised: bool
    memory: float  # the bytes that were free on each device when the work began
    _told: dict[str, object] = dataclasses.field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, device: str | Sequence[jax.Device] | None, batch_size: int | None) -> "Machine":
        if batch_size is not None:
            require_count("batch_size", batch_size)
        devices = find_devices(device)
        return cls(
            devices, batch_size, devices[0].platform != "cpu", min(map(free_memory, devices))
        )

    @property
    def _on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def workers(self) -> int:
        """The threads that hand out work. A GPU has two, so that it runs while one fetches.

        Two cores have three, since with two they stand idle for a sixth of the time.
        """
        if not self._on_cpu:
            return 2 * len(self.devices)
        return max(3 * core_count() // 2, len(self.devices))

    @property
    def room(self) -> float:
        """The bytes that each thread's batch may take."""
        return _MEMORY_SHARE * self.memory / (self.workers if self._on_cpu else 2)

    def batch(self, entries: int) -> int:
        """How many samples of so many numbers are in memory at once. A program may take fewer."""
        fitting = power_of_two(self.room / (8 * entries * _USUAL_NEED))
        if self.vectorised:
            return min(self.batch_size or _LARGEST_BATCH, fitting)
        return min(max(_CACHED_ENTRIES // entries, 1), 256, fitting)

    def task(self, entries: int, outputs: int) -> int:
        """How many samples a thread takes at a time, if each gives so many numbers."""
        wanted = self.batch(entries) if self.vectorised else usual_task(entries, outputs)
        if self.batch_size and not self.vectorised:
            wanted = self.batch_size
        return min(wanted, power_of_two(self.room / (8 * max(outputs, 1) * _USUAL_NEED)))

    def tell_once(self, subject: str, notice: str) -> None:
        """Warn, unless this study has already spoken of the subject."""
        if self._told.setdefault(subject, first := object()) is first:
            warn(notice)


def usual_task(entries: int, outputs: int = 0) -> int:
    """How many samples of so many numbers keep a core busy for a fraction of a second."""
    return min(max(_TASK_ENTRIES // (entries + 16 * outputs), 1), _LARGEST_TASK)
