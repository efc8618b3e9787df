"""The notice board that `jax.distributed` keeps for the processes of a job.

It needs no backend and has no time limit. JAX does not publish it, so it may be missing.
"""

import importlib
from typing import Any, NamedTuple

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
    try:
        state = importlib.import_module("jax._src.distributed").global_state
        found = Board(state.client, state.process_id, state.num_processes)
        found.sign("joined")
        return found if found.process in found.signed("joined") else None
    except (ImportError, AttributeError, TypeError):
        return None
