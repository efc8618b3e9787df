"""Signals that stop a study, turned into exceptions so that it can save its results first."""

import contextlib
import ctypes
import signal
import sys
import threading
from collections.abc import Iterator
from typing import NoReturn

# Python does not see a handler that was set from C, as that of `jax.distributed` is.
_get_native = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_native = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


class Terminated(BaseException):
    """SIGTERM has reached this process, or another of its job."""


_USUAL = {
    signal.SIGTERM: (signal.SIG_DFL, Terminated),
    signal.SIGINT: (signal.default_int_handler, KeyboardInterrupt),
}


class Signals:
    """Raises `Terminated` for SIGTERM, and can hold it and Ctrl-C back for a while."""

    def __init__(self) -> None:
        self.terminated = False
        self._holding = False
        self._held: type[BaseException] | None = None

    @contextlib.contextmanager
    def caught(self) -> Iterator[None]:
        """A handler of the user's stays. Any other is put back on the way out."""
        with contextlib.ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number, (usual, _) in _USUAL.items():
                    if signal.getsignal(number) == usual:
                        stack.callback(_set_native, number, _get_native(number))
                        stack.callback(signal.signal, number, usual)
                        signal.signal(number, self._handle)
            yield

    def _handle(self, number: int, _: object) -> None:
        if self.terminated:  # a second signal must not cut the last save short
            return
        self.terminated = number == signal.SIGTERM
        self._held = _USUAL[signal.Signals(number)][1]
        if not self._holding:
            self._release()

    def _release(self) -> None:
        held, self._held = self._held, None
        if held is not None:
            raise held

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        self._holding = True
        try:
            yield
        finally:
            self._holding = False
        self._release()


def terminate() -> NoReturn:
    """End the process as SIGTERM would have, so that a scheduler reads the usual status."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.raise_signal(signal.SIGTERM)
    raise SystemExit(128 + signal.SIGTERM)  # a container's first process survives the signal
