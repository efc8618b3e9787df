"""Several processes that share one study, through `jax.distributed`.

They work in step. Each exchange opens with a roll call, at which a process that has failed says so
in place of its next results. Then all stop, and none waits for one that has gone.
"""

import atexit
import contextlib
import contextvars
import dataclasses
import functools
import itertools
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxfcf.errors import InputError
from jaxfcf.runtime.coordinator import board
from jaxfcf.runtime.unstable import lookup
from jaxfcf.study.engine.settings import study_settings
from jaxfcf.study.engine.signals import Signals, Terminated, terminate

_PATIENCE = 3600  # seconds for which the processes of a job wait for each other to start
_POLL = 0.1  # seconds between two looks at who has arrived
_WELL, _FAILED, _INTERRUPTED, _TERMINATED = range(4)
_meetings = itertools.count()


@dataclasses.dataclass
class _Team:
    signals: Signals = dataclasses.field(default_factory=Signals)
    listening: bool = False  # whether the others will come to another roll call
    parted: bool = False  # whether all have heard that the study stops

    def part(self, stop: BaseException | None) -> None:
        self.parted = True
        self.signals.terminated |= isinstance(stop, Terminated)


_team: contextvars.ContextVar[_Team] = contextvars.ContextVar("team")


def join_cluster() -> None:
    """Join the other processes of a job. JAX reads their addresses from the scheduler."""
    option = "jax_enable_preemption_service"  # it would swallow SIGTERM between two studies
    before = jax.config.values.get(option)
    try:
        if before:
            jax.config.update(option, False)
        jax.distributed.initialize(initialization_timeout=_PATIENCE)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"This process could not join a cluster ({error}). Start it with srun or mpirun, or "
            "run it alone without --distributed."
        ) from error
    finally:
        if before:
            jax.config.update(option, before)
    _announce_exit()
    jax.devices()  # the backends wait for each other only briefly, so they start while all are here


def is_leader() -> bool:
    """Whether this is the process that reads and writes the checkpoint."""
    return jax.process_index() == 0


def is_terminating() -> bool:
    """Whether SIGTERM is ending the process, so that no unfinished work is worth waiting for."""
    return _team.get(_Team()).signals.terminated


def heed_signals() -> None:
    """Stop now, if the exception of an earlier SIGTERM was lost, as in a garbage collection."""
    if is_terminating():
        raise Terminated


@functools.cache
def _announce_exit() -> None:
    atexit.register(lambda: (found := board()) and found.sign("gone"))


def _meet() -> None:
    """Wait until every process is here. The first exchange would wait for 30 seconds only."""
    if (found := board()) is None:
        return
    _announce_exit()
    topic = f"study {next(_meetings)}"
    found.sign(topic)
    while len(found.signed(topic)) < found.processes:
        if gone := found.signed("gone") - found.signed(topic):
            raise InputError(
                f"Process {min(gone)} ended before it reached this study. Its own output says why."
            )
        time.sleep(_POLL)


@contextlib.contextmanager
def together(saves: bool) -> Iterator[None]:
    """Start a study when all processes have reached it, and stop all when one stops.

    SIGTERM unwinds a study that `saves` its results, or that is shared, and then ends the process.
    """
    team, shared = _Team(), jax.distributed.is_initialized()
    token = _team.set(team)
    try:
        with team.signals.caught() if saves or shared else contextlib.nullcontext():
            if shared:
                _meet()
                team.listening = jax.process_count() > 1
            try:
                _roll_call()  # connect now, since compiling may part the processes again
                yield
                heed_signals()
                _roll_call()
            except BaseException as error:
                _tell_others(team, error)
                raise
    except BaseException as error:
        if not team.signals.terminated:
            raise
        print(str(error) or "The study was terminated.", file=sys.stderr)
        if team.parted:
            jax.distributed.shutdown()  # it waits for the leader, which may still be saving
        terminate()
    finally:
        _team.reset(token)


def _collective(name: str, *arguments: Any) -> np.ndarray:
    """Run an exchange on a new thread, whose stack and settings are alike in every process.

    Processes that compile one exchange from different lines of code wait for each other for ever.
    """

    operation = lookup(f"jax.experimental.multihost_utils.{name}")

    def run() -> np.ndarray:
        with study_settings():
            return np.asarray(operation(*arguments))

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(run).result()


def _gather(array: np.ndarray) -> np.ndarray:
    return _collective("process_allgather", array)


def _broadcast(message: bytes, length: int, source: int) -> bytes:
    own = jax.process_index() == source
    words = np.frombuffer((message if own else b"").ljust(length + -length % 8, b"\0"), np.uint64)
    return _collective("broadcast_one_to_all", words, own).tobytes()[:length]


def _hear(state: int, reason: str = "") -> BaseException | None:
    """Give this process's state, and get what all must raise if one of them has stopped."""
    message = reason.encode(errors="replace") or b" "
    states, lengths = _gather(np.array([state, len(message)], np.int32)).T
    source = int(states.argmax())
    if states[source] == _WELL:
        return None
    reason = _broadcast(message, int(lengths[source]), source).decode()
    kind = {_FAILED: InputError, _INTERRUPTED: KeyboardInterrupt, _TERMINATED: Terminated}
    return kind[states[source]](f"Process {source} stopped the study. {reason}".strip())


@contextlib.contextmanager
def _exchange() -> Iterator[None]:
    """A roll call, and then a step that all take. A signal must not come between the two."""
    team = _team.get(_Team())
    with team.signals.held():
        listening, team.listening = team.listening, False
        if stop := _hear(_WELL):
            team.part(stop)
            raise stop
        yield
        team.listening = listening


def _roll_call() -> None:
    if _team.get().listening:
        with _exchange():
            pass


def _tell_others(team: _Team, error: BaseException) -> None:
    if not team.listening:
        return
    state, reason = _FAILED, str(error)
    if team.signals.terminated:
        state = _TERMINATED
    elif isinstance(error, KeyboardInterrupt):
        state = _INTERRUPTED
    elif not isinstance(error, InputError):
        reason = f"{type(error).__name__}: {error}"
    # If one of them has died too, this process's own error is still the one to show.
    with team.signals.held(), contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
        team.part(_hear(state, reason))


def from_everyone(array: np.ndarray) -> np.ndarray:
    """Every process's array, stacked. All must have one shape."""
    if jax.process_count() == 1:
        return array[None]
    with _exchange():
        return _gather(array)


def from_leader(message: bytes) -> bytes:
    """The leader's message, in every process."""
    if jax.process_count() == 1:
        return message
    length = int(from_everyone(np.array([len(message)]))[0, 0])
    with _exchange():
        return _broadcast(message, length, 0) if length else b""
