"""A design's program, rewritten so that a CPU draws the same numbers several times as fast.

Left alone, XLA runs the generator again inside every loop that reads a draw, and once for each cell
that a draw is broadcast to. Draws inside a design's own loops and branches are left as they are.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Var, check_jaxpr, primitives
from jaxtyping import Array, UInt64

from jaxfcf.runtime.elementary import inverse_erf, stored_pair
from jaxfcf.runtime.snapshots import Snapshot

_KEY_MAKERS = (primitives.random_fold_in_p, primitives.random_split_p)


def with_quick_draws(function: Snapshot, *arguments: Any) -> Any:
    """`function(*arguments)`, with each draw computed once, in loops that vectorise."""
    jaxpr = function.program.jaxpr
    try:
        quick = _rewritten(jaxpr)
        check_jaxpr(quick)
    except Exception:  # the plain program draws the same, so no change in JAX may stop a study
        quick = jaxpr
    return function.evaluate(quick, *arguments)


def _stored_as_halves(bits: UInt64[Array, "*shape"]) -> UInt64[Array, "*shape"]:
    """A loop that stored 64-bit integers whole would be vectorised half as wide."""
    halves = (half.astype(jnp.uint32).view(jnp.float32) for half in (bits >> 32, bits))
    high, low = (half.view(jnp.uint32).astype(jnp.uint64) for half in stored_pair(*halves))
    return high << 32 | low


@jax.jit
def _stored(values: Array) -> Array:
    """The same values, written to memory."""
    barrier = jax.lax.optimization_barrier
    if values.dtype == jnp.uint64:
        return jax.lax.platform_dependent(values, cpu=_stored_as_halves, default=barrier)
    return barrier(values)


_inverse_erf = jax.jit(inverse_erf)


def _call(function: Callable[[Array], Array], source: Any, result: Var) -> JaxprEqn:
    """The equation `result = function(source)`, for a jitted function."""
    (equation,) = jax.make_jaxpr(function)(source.aval).eqns
    return equation.replace(invars=[source], outvars=[result])


def _holds(variable: Any, kind: Any) -> bool:
    dtype = getattr(variable.aval, "dtype", None)
    return dtype is not None and jax.dtypes.issubdtype(dtype, kind)


def _is_sampler(equation: JaxprEqn) -> bool:
    """Whether this is a call from a key to one array of floats, as most of `jax.random` is."""
    return (
        equation.primitive is primitives.jit_p
        and any(_holds(variable, jax.dtypes.prng_key) for variable in equation.invars)
        and [_holds(variable, jnp.floating) for variable in equation.outvars] == [True]
    )


def _replacement(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    primitive, inputs, outputs = equation.primitive, equation.invars, equation.outvars
    if primitive is primitives.jit_p:
        inner = equation.params["jaxpr"]
        inner = inner.replace(jaxpr=_rewritten(inner.jaxpr))
        equation = equation.replace(params=equation.params | {"jaxpr": inner})
    if primitive is primitives.erf_inv_p and _holds(outputs[0], jnp.float64):
        yield _call(_inverse_erf, inputs[0], outputs[0])
    elif primitive is primitives.random_bits_p:
        key, bits = Var(inputs[0].aval), Var(outputs[0].aval)
        yield _call(_stored, inputs[0], key)
        yield equation.replace(invars=[key], outvars=[bits])
        yield _call(_stored, bits, outputs[0])
    elif _is_sampler(equation) or primitive in _KEY_MAKERS:
        sampled = Var(outputs[0].aval)
        yield equation.replace(outvars=[sampled])
        yield _call(_stored, sampled, outputs[0])
    else:
        yield equation


def _rewritten(jaxpr: Any) -> Any:
    return jaxpr.replace(eqns=[new for old in jaxpr.eqns for new in _replacement(old)])
