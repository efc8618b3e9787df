"""Most of a command's time goes into importing and compiling. These settings shorten it."""

import atexit
import contextlib
import gc

from jaxfcf.errors import InputError


def use_compilation_cache() -> None:
    """The cache only saves time, so no trouble with it may stop or clutter a command."""
    from jaxfcf import runtime

    with contextlib.suppress(InputError):
        runtime.use_compilation_cache()


def collect_garbage_rarely() -> None:
    """Importing and tracing make millions of objects that last, and Python keeps scanning them."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
