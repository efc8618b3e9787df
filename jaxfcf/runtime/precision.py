"""Floating-point rules: nothing is rounded in silence, and no product runs in reduced precision."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxfcf.errors import InputError
from jaxfcf.runtime.calls import Kernel
from jaxfcf.runtime.editions import afresh
from jaxfcf.runtime.settings import while_tracing
from jaxfcf.runtime.snapshots import frozen, has_x64, snapshot
from jaxfcf.runtime.unstable import tracer_type

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")


def require_x64_for_float64(tree: PyTree) -> None:
    """Refuse float64 arrays that JAX would round to float32."""
    if has_x64():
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

    def decorate(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
        kernel = Kernel(function, static)

        @functools.wraps(function)
        def checked(*args: Any, **kwargs: Any) -> Any:
            given, fixed = kernel.parted(args, kwargs)
            call, leaves = kernel.call_for(given, fixed)
            require_x64_for_float64(leaves)
            if call.holds_user_code:
                call, leaves = kernel.call_for(given := frozen(given), fixed)
            if not call.holds_user_code:
                return call(leaves)

            def exact(given: Any) -> Any:
                with while_tracing():
                    return kernel(given, fixed)

            return run_afresh(exact, given)

        return checked

    return decorate


_run = Kernel(lambda function, *arguments: function(*arguments))


def run_afresh(function: Callable[..., Output], *arguments: Any) -> Output:
    """`function(*arguments)`, traced anew, and compiled only if that trace is new."""
    with afresh():
        taken = snapshot(function, *arguments)
    call, leaves = _run.call_for(([taken.anonymous(), *arguments], {}), ())
    return call(leaves)  # type: ignore[no-any-return]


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
    values: np.ndarray | float


def _converted(state: dict[str, Any], convert: Callable[[Any], Any]) -> dict[str, Any]:
    def is_covered(value: Any) -> bool:
        return isinstance(value, eqx.Module | jax.Array | _Pickled | tuple)

    return {k: jax.tree.map(convert, v) if is_covered(v) else v for k, v in state.items()}


def _for_pickle(leaf: Any) -> Any:
    wide = isinstance(leaf, jax.Array) and leaf.dtype in (np.float64, np.int64, np.uint64)
    if not wide or not is_concrete(leaf):
        return leaf
    return _Pickled(leaf.item() if leaf.weak_type and not leaf.ndim else np.asarray(leaf))


def _from_pickle(leaf: Any) -> Any:
    if not isinstance(leaf, _Pickled):
        return leaf
    values = leaf.values  # joblib may have mapped them from its file
    return jax.device_put(np.array(values) if isinstance(values, np.ndarray) else values)


def is_concrete(tree: PyTree) -> bool:
    """Whether values can be inspected: false under jit, vmap and grad."""
    tracer = tracer_type()
    return not any(isinstance(leaf, tracer) for leaf in jax.tree.leaves(tree))
