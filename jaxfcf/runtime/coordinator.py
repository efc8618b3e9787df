"""The notice board that `jax.distributed` keeps for the processes of a job.

It needs no backend and has no time limit. JAX does not publish it, so it may be missing.
"""

from typing import Any, NamedTuple

import jax

from jaxfcf.runtime.unstable import fell_back, lookup, require

_TOPICS = "jaxfcf"


class Board(NamedTuple):
    client: Any
    process: int
    processes: int

    def sign(self, topic: str) -> None:
        self.client.key_value_set(f"{_TOPICS}/{topic}/{self.process}", "1", allow_overwrite=True)

    def signed(self, topic: str) -> set[int]:
        """The processes that have signed so far."""
        entries = self.client.key_value_dir_get(f"{_TOPICS}/{topic}/")
        return {int(key.rpartition("/")[2]) for key, _ in entries}


def board() -> Board | None:
    """This job's board, or None outside a job and where JAX no longer has one."""
    if not jax.distributed.is_initialized():
        return None
    try:
        state = lookup("jax._src.distributed.global_state")
        found = Board(state.client, state.process_id, state.num_processes)
        found.sign("joined")
        require(found.process in found.signed("joined"), "that a signature can be read")
    except Exception as error:  # a changed JAX can fail in any way
        fell_back("waiting more than 30 seconds for a late process", error)
        return None
    return found
