"""Floating-point rules: nothing is rounded in silence, and no product runs in reduced precision."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxfcf.errors import InputError
from jaxfcf.runtime.calls import jitted
from jaxfcf.runtime.snapshots import afresh, frozen, holds_user_code, parts, snapshot

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")


def require_x64_for_float64(tree: PyTree) -> None:
    """Refuse float64 arrays that JAX would round to float32."""
    if jax.config.read("jax_enable_x64"):
        return
    if any(getattr(leaf, "dtype", None) == np.float64 for leaf in jax.tree.leaves(tree)):
        raise InputError(
            "The data are float64, but JAX would round them to float32. Add "
            'jax.config.update("jax_enable_x64", True) at the start of your program, '
            "or convert the data to float32 to choose that precision."
        )


def compiled(*static: str) -> Callable[[Callable[Arguments, Output]], Callable[Arguments, Output]]:
    """`jax.jit`, with the arguments named in `static` fixed at compile time.

    A user's code among the arguments is traced at every call, so a changed global is seen.
    """

    def decorate(kernel: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
        @functools.wraps(kernel)
        def exact(*args: Any, **kwargs: Any) -> Output:
            # Recent GPUs would otherwise multiply float32 matrices with a 10-bit mantissa.
            with jax.default_matmul_precision("highest"):
                return kernel(*args, **kwargs)

        run = jitted(exact, static)

        @functools.wraps(kernel)
        def checked(*args: Any, **kwargs: Any) -> Output:
            require_x64_for_float64((args, kwargs))
            if holds_user_code((args, kwargs)):
                args, kwargs = frozen((args, kwargs))
                if holds_user_code((args, kwargs)):
                    given = inspect.signature(kernel).bind(*args, **kwargs).arguments
                    fixed = {name: given.pop(name) for name in static if name in given}
                    _require_unchanged(given)
                    return run_afresh(lambda rest: exact(**rest, **fixed), given)
            return run(*args, **kwargs)

        return checked

    return decorate


_run = jitted(lambda function, *arguments: function(*arguments))


def run_afresh(function: Callable[..., Output], *arguments: Any) -> Output:
    """`function(*arguments)`, traced anew, and compiled only if that trace is new."""
    with afresh():
        taken = snapshot(function, *arguments)
    return _run(taken.anonymous(), *arguments)


def _require_unchanged(tree: PyTree) -> None:
    """Let each result among the arguments check that the user's code in it is still the same."""
    for part in parts(tree):
        if hasattr(part, "require_unchanged") and is_concrete(part):
            part.require_unchanged()


class KeepsPrecision:
    """Pickled with this base, float64 arrays come back in float64, whatever JAX's settings are.

    It covers the arrays in an object's attributes, and in the modules among those.
    """

    def __getstate__(self) -> dict[str, Any]:
        return _converted(vars(self), _for_pickle)

    def __setstate__(self, state: dict[str, Any]) -> None:
        with jax.enable_x64(True):
            vars(self).update(_converted(state, _from_pickle))


@dataclasses.dataclass
class _Pickled:
    values: np.ndarray


def _converted(state: dict[str, Any], convert: Callable[[Any], Any]) -> dict[str, Any]:
    def is_covered(value: Any) -> bool:
        return isinstance(value, eqx.Module | jax.Array | _Pickled | tuple)

    return {k: jax.tree.map(convert, v) if is_covered(v) else v for k, v in state.items()}


def _for_pickle(leaf: Any) -> Any:
    wide = isinstance(leaf, jax.Array) and leaf.dtype in (np.float64, np.int64, np.uint64)
    return _Pickled(np.asarray(leaf)) if wide and is_concrete(leaf) else leaf


def _from_pickle(leaf: Any) -> Any:
    return jax.device_put(np.array(leaf.values)) if isinstance(leaf, _Pickled) else leaf


def is_concrete(tree: PyTree) -> bool:
    """Whether values can be inspected: false under jit, vmap and grad."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
