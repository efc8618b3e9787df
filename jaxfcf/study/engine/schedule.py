"""Tasks shared among processes, threads and devices, and handed back in order."""

import collections
import contextlib
import itertools
import math
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
import scipy.linalg  # noqa: F401  JAX calls SciPy's BLAS, which must be loaded to be limited
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from jaxfcf.study.engine.cluster import from_everyone, is_leader, is_terminating
from jaxfcf.study.engine.hardware import Machine

Output = TypeVar("Output")
Record = dict[str, np.ndarray]  # named arrays, each with a row for each replication
Task = Callable[[jax.Device, int, int], Output]  # (device, first, count) -> their results

# glibc gives freed memory back to the system, unless it has seen so large a block come and go. Each
# batch would then pay for fresh pages.
_KEPT_BYTES = 2**25 - 2**16


def progress_bar(total: int, done: int, unit: str, wanted: bool) -> tqdm:
    """A bar on standard error, if that is a terminal."""
    hidden = None if wanted and is_leader() else True
    return tqdm(
        total=total, initial=done, unit=f" {unit}", smoothing=0.05, file=sys.stderr, disable=hidden
    )


def one_blas_thread() -> contextlib.AbstractContextManager:
    """Each core is busy with a batch."""
    return threadpool_limits(limits=1, user_api="blas")


def in_order(task: Task[Output], machine: Machine, spans: Iterator[range]) -> Iterator[Output]:
    """The results of the spans. Each thread keeps to one device, and few results wait."""
    devices, own = itertools.cycle(machine.devices), threading.local()
    x64, workers = jax.config.read("jax_enable_x64"), machine.workers

    def run(span: range) -> Output:
        with jax.enable_x64(x64):  # the setting belongs to a thread
            return task(own.device, span.start, len(span))

    np.empty(_KEPT_BYTES, np.uint8)
    pool = ThreadPoolExecutor(workers, initializer=lambda: setattr(own, "device", next(devices)))
    try:
        waiting: collections.deque[Future[Output]] = collections.deque()
        for span in spans:
            waiting.append(pool.submit(run, span))
            if len(waiting) > 2 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(wait=not is_terminating(), cancel_futures=True)


def even_share(count: int, most: int, workers: int) -> int:
    """The size of a task, at most `most`, with which all workers finish together."""
    rounds = max(math.ceil(count / (most * workers)), 1)
    return max(math.ceil(count / (rounds * workers)), 1)


def across_processes(
    task: Task[Record], machine: Machine, most: int, first: int, stop: int
) -> Iterator[Record]:
    """Replications first … stop − 1, in every process. Each runs its share of each round."""
    processes = jax.process_count()
    # Processes may differ in their cores and devices, and must still agree on the rounds.
    most, workers = from_everyone(np.array([most, machine.workers])).min(axis=0).tolist()
    share = even_share(stop - first, most, processes * workers)
    rounds, offset = range(first, stop, share * processes), share * jax.process_index()
    spans = (range(start + offset, min(start + offset + share, stop)) for start in rounds)
    with contextlib.closing(in_order(task, machine, spans)) as results:  # type: ignore[type-var]
        for start, own in zip(rounds, results, strict=True):
            yield own if processes == 1 else _gathered(own, share, stop - start)


def _gathered(own: Record, share: int, count: int) -> Record:
    widths = [math.prod(array.shape[1:]) for array in own.values()]
    flat = [a.reshape(len(a), width) for a, width in zip(own.values(), widths, strict=True)]
    rows = np.concatenate(flat, axis=1, dtype=float)
    rows = np.concatenate(from_everyone(np.pad(rows, ((0, share - len(rows)), (0, 0)))))[:count]
    columns = np.split(rows, np.cumsum(widths)[:-1], axis=1)
    return {
        name: values.reshape(len(rows), *array.shape[1:]).astype(array.dtype)
        for (name, array), values in zip(own.items(), columns, strict=True)
    }
