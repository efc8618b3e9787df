"""JAX's caches: getting past them and keeping them small, without making a user's code compile."""

import contextlib
import contextvars
import itertools
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxfcf.runtime.settings import while_calling
from jaxfcf.runtime.unstable import lookup, require, trick

Switch = Callable[[int], contextlib.AbstractContextManager]

_LIBRARY = ("jax.numpy", "jax._src.numpy", "jax._src.scipy")
_editions = itertools.count(1000)
_usual: contextvars.ContextVar[int | None] = contextvars.ContextVar("edition", default=None)


@trick("a way past its caches of traces")
def _switch() -> Switch:
    """A setting that is in the key of each of JAX's caches, and that no trace reads.

    `jax.make_user_context` is meant for this, but it changes every key, and so all of the user's
    functions compile again.
    """
    switch = lookup("jax._src.config.pgle_profiling_runs")
    traces: list[None] = []
    probe = jax.jit(lambda: traces.append(None))
    for edition in (1, 2, 2):
        with switch(edition), while_calling():
            jax.eval_shape(lambda: probe())
    require(len(traces) == 2 and switch.value is not None, "a trace for each value of a setting")
    return switch  # type: ignore[no-any-return]


@contextlib.contextmanager
def afresh() -> Iterator[None]:
    """Within this, JAX reuses no earlier trace: of a jitted function, a loop's body or a branch."""
    switch: Any = _switch()
    if switch is None:
        jax.clear_caches()
        yield
        return
    token = _usual.set(switch.value if _usual.get() is None else _usual.get())
    try:
        with switch(next(_editions)):
            yield
    finally:
        _usual.reset(token)


def as_cached() -> contextlib.AbstractContextManager:
    """Undo `afresh`, for our own code, which reads no changing global."""
    if (usual := _usual.get()) is None or (switch := _switch()) is None:
        return contextlib.nullcontext()
    return switch(usual)


def forget_copies(constants: Iterable[Any]) -> bool:
    """Let JAX convert these NumPy constants of a trace anew. False if it cannot be made to.

    It keeps one copy of an array for as long as a program holds that, in float32 if x64 was off
    then. Later traces get that copy, whatever their precision.
    """
    copies = [each for each in constants if isinstance(each, np.ndarray)]
    if not copies or (forget := _forgetting()) is None:
        return not copies
    forget(copies)
    return True


@trick("a way to renew its copies of NumPy arrays")
def _forgetting() -> Callable[[list[np.ndarray]], None]:
    def forget(copies: list[np.ndarray]) -> None:
        # JAX drops its note of a copy when told that the copy has died.
        for copy in copies:
            for note in weakref.getweakrefs(copy) if type(copy) is not np.ndarray else ():
                if type(note.__callback__).__module__ == "nanobind":
                    note.__callback__(note)

    data = np.full(2, 0.1)

    def traced(x64: bool) -> list[Any]:
        with jax.enable_x64(x64):
            return jax.make_jaxpr(lambda: jax.lax.neg(data))().consts  # type: ignore[no-any-return]

    forget(rounded := traced(False))
    require(rounded[0].dtype != traced(True)[0].dtype, "a copy for each precision")
    return forget


def forget_library_traces() -> None:
    """Free the traces of `jnp.where` and its like, which JAX keeps for every shape, without limit.

    The user's own functions keep their traces, and nothing that was compiled is lost.
    """
    if (traces := _traces()) is None:
        return
    for function in {key[0]() for key in traces.cache_keys()}:
        if str(getattr(function, "__module__", "")).startswith(_LIBRARY):
            traces.evict_weakref(function)


@trick("freeing its traces of old shapes")
def _traces() -> Any:
    traces = lookup("jax._src.interpreters.partial_eval.trace_to_jaxpr")

    def probe() -> None:
        pass

    jax.make_jaxpr(lambda: jax.jit(probe)())()
    require(any(key[0]() is probe for key in traces.cache_keys()), "a key for each function")
    traces.evict_weakref(probe)
    return traces
