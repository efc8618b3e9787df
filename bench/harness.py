"""What the benchmarks share: fresh processes, their peak memory, and Markdown tables."""

import contextlib
import multiprocessing
import os
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

# What a careful user of NumPy sets: one thread for BLAS, and no memory handed back to the system.
PEER_SETTINGS = {
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_MMAP_THRESHOLD_": str(10**9),
    "MALLOC_TRIM_THRESHOLD_": str(10**9),
}
# A warm time is that of compiled code, which the first few calls would not use.
WARM = {"JAXFCF_ALWAYS_COMPILE": "1", "PYTHONWARNINGS": "ignore"}


@contextlib.contextmanager
def environment(variables):
    """Processes that start inside this see these variables."""
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def processes(count):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def in_fresh_process(function, *arguments):
    with processes(1) as pool:
        return pool.submit(function, *arguments).result()


def peak_gib():
    """This process's peak resident memory so far."""
    # On Linux, getrusage would count the peak of the process that started this one.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**20
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def median_seconds(action, repeats):
    """The median time of an action that has run once already."""
    action()
    return statistics.median(seconds(action) for _ in range(repeats))


def print_table(title, rows):
    """A Markdown table of dicts, each shown as it comes. Floats get three significant digits."""
    for number, row in enumerate(rows):
        if number == 0:
            print(f"\n{title}\n\n| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        cells = (f"{v:.3g}" if isinstance(v, float) else str(v) for v in row.values())
        print("| " + " | ".join(cells) + " |", flush=True)
