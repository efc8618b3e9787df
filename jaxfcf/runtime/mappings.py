"""Room for compiled code. Linux lets a process have only so many mappings of memory.

On a CPU, JAX 0.12 takes about a thousand for a study's program. The usual limit is 65,530, and a
compilation that passes it aborts the process.
"""

import gc
from collections.abc import Callable
from pathlib import Path

IN_USE, LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_STILL_KEPT = 8  # the programs of the work in hand

# Each keeps only so many of a cache's programs, the latest.
trimmers: list[Callable[[int], None]] = []


def are_short() -> bool:
    """Whether over half of the mappings are taken."""
    try:
        return 2 * IN_USE.read_bytes().count(b"\n") > int(LIMIT.read_text())
    except (OSError, ValueError):  # not Linux
        return False


def make_room() -> None:
    """Before compiling, drop our older programs if need be. The user's own are left alone."""
    if are_short():
        for trim in trimmers:
            trim(_STILL_KEPT)
        gc.collect()
