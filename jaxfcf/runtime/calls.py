"""How a kernel runs: as part of a larger program, in NumPy at first, or compiled by itself."""

import functools
import inspect
import logging
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxfcf.runtime.compiler import compiler_options, outside_any_trace
from jaxfcf.runtime.interpreter import Account, interpret
from jaxfcf.runtime.snapshots import Snapshot, as_cached, parts

Output = TypeVar("Output")

VARIABLE = "JAXFCF_ALWAYS_COMPILE"
_KEPT_ACCOUNTS = 4096
_log = logging.getLogger("jaxfcf")


@functools.lru_cache(_KEPT_ACCOUNTS)
def account_of(*call: Any) -> Account:
    """The account of a kernel, for arguments of one structure and shape."""
    return Account()


def _may_interpret() -> bool:
    chosen = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) == "cpu" and os.environ.get(VARIABLE, "0") == "0"


def jitted(function: Callable[..., Output], static: tuple[str, ...] = ()) -> Callable[..., Output]:
    """`jax.jit`, with our own settings where the call is not part of a larger program."""
    nested = jax.jit(function, static_argnames=static)
    names = list(inspect.signature(function).parameters)
    positions = [names.index(name) for name in static]

    @functools.cache
    def direct(barrier_in_loop: bool) -> Callable[..., Output]:
        options = compiler_options(jax.default_backend(), barrier_in_loop=barrier_in_loop)
        return jax.jit(function, static_argnames=static, compiler_options=options)

    def interpreted(args: tuple, kwargs: dict[str, Any]) -> Output | None:
        fixed = [args[k] for k in positions if k < len(args)] + [kwargs.get(k) for k in static]
        own = [each for k, each in enumerate(args) if k not in positions]
        leaves, tree = jax.tree.flatten((own, {k: v for k, v in kwargs.items() if k not in static}))
        shapes: tuple = tuple(
            (getattr(a, "shape", ()), getattr(a, "dtype", type(a))) for a in leaves
        )
        account = account_of(function, tree, shapes, *fixed)
        if account.closed or any(getattr(leaf, "committed", False) for leaf in leaves):
            return None
        traced = nested.trace(*args, **kwargs)
        try:
            return traced.out_tree.unflatten(interpret(traced.jaxpr, leaves, account))
        except Exception as error:  # compiled code gives the same, so nothing here may stop a fit
            _log.debug("Compiling %s: %r", function.__name__, error)
            account.closed = True
            return None

    def call(*args: Any, **kwargs: Any) -> Output:
        with as_cached():
            if not outside_any_trace():
                return nested(*args, **kwargs)
            if _may_interpret() and (found := interpreted(args, kwargs)) is not None:
                return found
            taken = (part for part in parts((args, kwargs)) if isinstance(part, Snapshot))
            barrier_in_loop = any(each.program.facts.barrier_in_loop for each in taken)
            return direct(barrier_in_loop)(*args, **kwargs)

    return call
