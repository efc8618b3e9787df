"""JAX's settings, as our own code needs them. Each change is for one thread, and is undone."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax

from jaxfcf.runtime.unstable import lookup

# A setting that JAX has dropped needs no change.
_WHILE_TRACING = {
    "default_matmul_precision": "highest",  # recent GPUs would keep 10 bits of a float32 product
    "numpy_dtype_promotion": "standard",
    "threefry_partitionable": True,  # with this and the next two, a seed keeps its draws
    "random_normal_mode": "low",
    "legacy_random_uniform": True,
}
_WHILE_CALLING = {
    "disable_jit": False,  # step by step, a fit would compile thousands of programs
    "debug_nans": False,  # NaN marks what is missing, and infinity the normal distribution
    "debug_infs": False,
    "debug_key_reuse": False,  # all doses and dates share a bootstrap's draws
}


@functools.cache
def _switch(name: str) -> Callable[[Any], contextlib.AbstractContextManager]:
    try:
        return lookup(f"jax.{name}", f"jax._src.config.{name}")  # type: ignore[no-any-return]
    except LookupError:
        return contextlib.nullcontext


@contextlib.contextmanager
def _set(settings: Mapping[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            if getattr(jax.config, f"jax_{name}", value) != value:
                stack.enter_context(_switch(name)(value))
        yield


def while_tracing() -> contextlib.AbstractContextManager:
    """The settings under which a kernel computes the same, whatever the user's are."""
    return _set(_WHILE_TRACING)


def while_calling() -> contextlib.AbstractContextManager:
    """Without the aids to debugging that would stop a sound fit."""
    return _set(_WHILE_CALLING)


def also_in_derivatives(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel whose rules of differentiation may mix types. JAX traces those after the call."""
    if getattr(jax.config, "jax_numpy_dtype_promotion", "standard") == "standard":
        return function
    lenient = eqx.filter_custom_jvp(function)

    @lenient.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        with while_tracing():
            return eqx.filter_jvp(function, primals, tangents)

    return lenient
