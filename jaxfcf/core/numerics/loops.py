"""JAX's loops and branches, in a form that also works on a batch that is sharded over devices.

Inside `jax.shard_map`, and under a mesh with explicit axes, a value's type says how it lies on the
devices. JAX then refuses a loop that starts at a constant and goes on with data, and branches of
which only one reads data. These give both sides one type, by a trial step that is never run.
Anywhere else they are JAX's own.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

State = TypeVar("State")


def _types_show_devices() -> bool:
    mesh = jax.sharding.get_abstract_mesh()
    return bool(mesh.manual_axes or mesh.explicit_axes)


def _varying_like(tree: State, other: State) -> State:
    def join(own: Any, its: Any) -> Any:
        return jnp.where(jnp.ones_like(its, bool), own, own)

    return jax.tree.map(join, tree, other)  # type: ignore[no-any-return]


def _settled(state: State, step: Callable[[State], State]) -> State:
    """The same state, in the type that the steps will give it."""
    while _types_show_devices():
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


def while_loop(
    goes_on: Callable[[State], Any], step: Callable[[State], State], start: State
) -> State:
    """`jax.lax.while_loop`."""
    return jax.lax.while_loop(goes_on, step, _settled(start, step))


def cond(
    holds: Any, then: Callable[..., State], otherwise: Callable[..., State], *arguments: Any
) -> State:
    """`jax.lax.cond`."""
    branches = [then, otherwise]
    if _types_show_devices():
        both = _varying_like(then(*arguments), otherwise(*arguments))
        branches = [functools.partial(_ending_like, both, branch) for branch in branches]
    return jax.lax.cond(holds, *branches, *arguments)  # type: ignore[no-any-return]


def _ending_like(other: State, branch: Callable[..., State], *arguments: Any) -> State:
    return _varying_like(branch(*arguments), other)
