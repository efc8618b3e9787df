"""How a concern reaches the user: as a warning, or as data for a caller that words it again.

`warnings.catch_warnings` swaps the filters of the whole process, so two threads that use it can
leave "ignore" behind for good. A context variable belongs to one thread or task.
"""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Iterator

from jaxfcf.errors import JaxfcfWarning
from jaxfcf.wording import Message

_INSIDE = ("jaxfcf", "equinox", "jaxtyping", "contextlib")
_listener: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("heard", default=None)


def warn(message: str | Message) -> None:
    """A `JaxfcfWarning` that points at the user's own line, unless a caller collects it."""
    concern = JaxfcfWarning(message)
    if (heard := _listener.get()) is not None:
        heard.extend(concern.for_tables().splitlines())
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _INSIDE:
        frame, level = frame.f_back, level + 1
    warnings.warn(concern, stacklevel=level)


@contextlib.contextmanager
def collected() -> Iterator[list[str]]:
    """The lines that this thread would warn of within the block, worded for users of tables."""
    heard: list[str] = []
    token = _listener.set(heard)
    try:
        yield heard
    finally:
        _listener.reset(token)
