"""A function with another form for `jax.vmap` on a CPU."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from jaxfcf.runtime.editions import as_cached
from jaxfcf.runtime.settings import while_tracing
from jaxfcf.runtime.unstable import lookup, require, trick

Output = TypeVar("Output")


@trick("its quick route under vmap")
def _custom_vmap() -> Callable[..., Any]:
    custom_vmap = lookup("jax.custom_batching.custom_vmap")
    probe = custom_vmap(lambda x: x)
    probe.def_vmap(lambda size, batched, x: (x, batched[0]))
    row = jax.ShapeDtypeStruct((2,), "int32")
    require(jax.eval_shape(jax.vmap(probe), row).shape == (2,), "the form of a rule for vmap")
    return custom_vmap  # type: ignore[no-any-return]


def in_turn_under_vmap(
    plain: Callable[..., Output], quick: Callable[..., Output], *arguments: Any
) -> Output:
    """`plain(*arguments)`. Under vmap a CPU loops over `quick`, whose branches can then be skipped.

    Both must give the same, and close over no traced value. Derivatives are those of `plain`.
    """
    # A loop would gather a batch that is spread over several devices.
    if jax.default_backend() != "cpu" or jax.device_count() > 1 or _custom_vmap() is None:
        return plain(*arguments)
    single = _custom_vmap()(plain)  # type: ignore[misc]

    @single.def_vmap
    def looped(_: int, batched: list, *arguments: Any) -> tuple[Output, Any]:
        own, shared = eqx.partition(list(arguments), list(batched))
        # A rule runs later than the call, and so outside its settings.
        with while_tracing(), as_cached():
            found = jax.lax.map(lambda each: quick(*eqx.combine(each, shared)), own)
        return found, jax.tree.map(lambda _: True, found)

    @eqx.filter_custom_jvp
    def differentiable(*arguments: Any) -> Output:
        return single(*arguments)

    @differentiable.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple[Output, Any]:
        with while_tracing():
            return eqx.filter_jvp(plain, primals, tangents)

    return differentiable(*arguments)
