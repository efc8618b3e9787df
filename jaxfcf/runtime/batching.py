"""A function with another form for `jax.vmap` on a CPU."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from jaxfcf.runtime.snapshots import as_cached

Output = TypeVar("Output")


def in_turn_under_vmap(
    plain: Callable[..., Output], quick: Callable[..., Output], *arguments: Any
) -> Output:
    """`plain(*arguments)`. Under vmap a CPU loops over `quick`, whose branches can then be skipped.

    Both must give the same, and close over no traced value. Derivatives are those of `plain`.
    """
    if jax.default_backend() != "cpu":
        return plain(*arguments)
    single = jax.custom_batching.custom_vmap(plain)

    @single.def_vmap
    def looped(_: int, batched: list, *arguments: Any) -> tuple[Output, Any]:
        own, shared = eqx.partition(list(arguments), list(batched))
        # A rule runs later than the call, and so outside its settings.
        with jax.default_matmul_precision("highest"), as_cached():
            found = jax.lax.map(lambda each: quick(*eqx.combine(each, shared)), own)
        return found, jax.tree.map(lambda _: True, found)

    @eqx.filter_custom_jvp
    def differentiable(*arguments: Any) -> Output:
        return single(*arguments)

    @differentiable.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple[Output, Any]:
        with jax.default_matmul_precision("highest"):
            return eqx.filter_jvp(plain, primals, tangents)

    return differentiable(*arguments)
