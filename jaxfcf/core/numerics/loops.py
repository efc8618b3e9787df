"""JAX's loops and branches, in a form that also works inside `jax.shard_map`.

There a value's type says whether it differs between devices, and JAX refuses a loop that starts at
a constant and goes on with data. Anywhere else these are JAX's own.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

State = TypeVar("State")


def _inside_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _varying_like(tree: State, other: State) -> State:
    def join(own: Any, its: Any) -> Any:
        return jnp.where(jnp.ones_like(its, bool), own, own)

    return jax.tree.map(join, tree, other)  # type: ignore[no-any-return]


def _settled(state: State, step: Callable[[State], State]) -> State:
    """The same state, in the type that the steps will give it. The trial step is never run."""
    while _inside_shard_map():
        before, state = state, _varying_like(state, step(state))
        if jax.tree.map(jax.typeof, before) == jax.tree.map(jax.typeof, state):
            break
    return state


def scan(
    step: Callable[[State, Any], tuple[State, Any]], start: State, rows: Any = None, **options: Any
) -> tuple[State, Any]:
    """`jax.lax.scan`."""

    def trial(state: State) -> State:
        return step(state, jax.tree.map(lambda a: jnp.zeros_like(a, shape=a.shape[1:]), rows))[0]

    return jax.lax.scan(step, _settled(start, trial), rows, **options)


def small_scan(*arguments: Any, **options: Any) -> tuple[Any, Any]:
    """A `scan` that a study may make one kernel of (`runtime/small_loops.py`).

    It must be plain arithmetic, with no barrier, on a matrix of several rows. Of a loop on a
    single number XLA can drop an operand, and then aborts the process.
    """
    with jax.named_scope("jaxfcf_small_scan"):
        return scan(*arguments, **options)


def while_loop(
    goes_on: Callable[[State], Any], step: Callable[[State], State], start: State
) -> State:
    """`jax.lax.while_loop`."""
    return jax.lax.while_loop(goes_on, step, _settled(start, step))


def cond(
    holds: Any, then: Callable[..., State], otherwise: Callable[..., State], *arguments: Any
) -> State:
    """`jax.lax.cond`. Inside `shard_map` both branches run, as they do under vmap."""
    if not _inside_shard_map():
        return jax.lax.cond(holds, then, otherwise, *arguments)  # type: ignore[no-any-return]
    choose = functools.partial(jnp.where, holds)
    return jax.tree.map(choose, then(*arguments), otherwise(*arguments))  # type: ignore[no-any-return]


def rarely(holds: Any, then: Callable[[], State], usual: State) -> State:
    """`then()` if `holds`, or else `usual`. Under vmap it runs only if some member needs it."""

    def chosen() -> State:
        return jax.tree.map(functools.partial(jnp.where, holds), then(), usual)  # type: ignore[no-any-return]

    return cond(largest_in_batch(holds), chosen, lambda: usual)


def largest_in_batch(value: jax.Array) -> jax.Array:
    """`value`, or under vmap the largest of the batch. A batched condition would skip nothing."""
    custom_vmap = getattr(getattr(jax, "custom_batching", None), "custom_vmap", None)
    if custom_vmap is None:  # the same results, only slower
        return value
    largest = custom_vmap(lambda value: value)
    largest.def_vmap(lambda _size, _batched, values: (largest_in_batch(values.max()), False))
    return largest(value)  # type: ignore[no-any-return]
