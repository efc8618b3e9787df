"""A design's program, rewritten so that a CPU draws the same numbers several times as fast.

Left alone, XLA runs the generator again inside every loop that reads a draw, and once for each cell
that a draw is broadcast to. Inside a design's own loops and branches, only gamma draws change.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, UInt64

from jaxfcf.runtime.elementary import inverse_erf, stored_pair
from jaxfcf.runtime.gamma import gamma
from jaxfcf.runtime.repeats import variable_like
from jaxfcf.runtime.snapshots import Snapshot
from jaxfcf.runtime.threefry import TAG
from jaxfcf.runtime.tracing import with_inner_programs
from jaxfcf.runtime.unstable import fell_back, lookup

_KEY_MAKERS = ("random_fold_in", "random_split")
_WHAT = "its quicker draws"
_failures: list[object] = []


def with_quick_draws(function: Snapshot, *arguments: Any) -> Any:
    """`function(*arguments)`, with each draw computed once, in loops that vectorise."""
    if not _failures:
        try:
            quick = _rewritten(function.program.jaxpr)
            lookup("jax.extend.core.check_jaxpr", "jax.core.check_jaxpr")(quick)
            return function.evaluate(quick, *arguments)
        except Exception as error:  # the plain program draws the same
            fell_back(_WHAT, error)
    return function(*arguments)


def give_up_quick_draws(cause: str) -> None:
    """From now on, designs run as they were written."""
    _failures.append(cause)
    fell_back(_WHAT, cause)


def _stored_as_halves(bits: UInt64[Array, "*shape"]) -> UInt64[Array, "*shape"]:
    """A loop that stored 64-bit integers whole would be vectorised half as wide."""
    halves = (half.astype(jnp.uint32).view(jnp.float32) for half in (bits >> 32, bits))
    high, low = (half.view(jnp.uint32).astype(jnp.uint64) for half in stored_pair(*halves))
    return high << 32 | low


@jax.jit
def _stored(values: Array) -> Array:
    """The same values, written to memory by one loop. A short last axis would not vectorise."""
    barrier, flat = jax.lax.optimization_barrier, values.ravel()
    if values.dtype == jnp.uint64:
        flat = jax.lax.platform_dependent(flat, cpu=_stored_as_halves, default=barrier)
        return flat.reshape(values.shape)
    return barrier(flat).reshape(values.shape)


@jax.jit
def _inverse_erf(u: Array) -> Array:
    return inverse_erf(u.ravel()).reshape(u.shape)


def _call(function: Callable[..., Array], sources: list[Any], result: Any) -> Any:
    """The equation `result = function(*sources)`, for a jitted function."""
    (equation,) = jax.make_jaxpr(function)(*(source.aval for source in sources)).eqns
    return equation.replace(invars=list(sources), outvars=[result])


def _holds(variable: Any, kind: Any) -> bool:
    dtype = getattr(variable.aval, "dtype", None)
    return dtype is not None and jax.dtypes.issubdtype(dtype, kind)


def _is_sampler(equation: Any) -> bool:
    """Whether this is a call from a key to one array of floats, as most of `jax.random` is."""
    return (
        equation.primitive.name == "jit"
        and any(_holds(variable, jax.dtypes.prng_key) for variable in equation.invars)
        and [_holds(variable, jnp.floating) for variable in equation.outvars] == [True]
    )


def _is_our_gamma(equation: Any) -> bool:
    if equation.primitive.name != "random_gamma":
        return False
    key, alpha = (variable.aval for variable in equation.invars)
    return TAG in str(key.dtype) and alpha.size > 0 and alpha.dtype in (jnp.float32, jnp.float64)


def _replacement(equation: Any, outermost: bool) -> Iterator[Any]:
    name, inputs, outputs = equation.primitive.name, equation.invars, equation.outvars
    inner = functools.partial(_rewritten, outermost=outermost and name == "jit")
    equation = with_inner_programs(equation, inner)
    if _is_our_gamma(equation):
        sampler = functools.partial(gamma, log_space=equation.params["log_space"])
        yield _call(sampler, inputs, outputs[0])
    elif not outermost:
        yield equation
    elif name == "erf_inv" and _holds(outputs[0], jnp.float64):
        yield _call(_inverse_erf, inputs, outputs[0])
    elif name == "random_bits":
        key, bits = variable_like(inputs[0]), variable_like(outputs[0])
        yield _call(_stored, inputs, key)
        yield equation.replace(invars=[key], outvars=[bits])
        yield _call(_stored, [bits], outputs[0])
    elif _is_sampler(equation) or name in _KEY_MAKERS:
        sampled = variable_like(outputs[0])
        yield equation.replace(outvars=[sampled])
        yield _call(_stored, [sampled], outputs[0])
    else:
        yield equation


def _rewritten(jaxpr: Any, outermost: bool = True) -> Any:
    """`outermost` says that the program is in no loop or branch."""
    return jaxpr.replace(eqns=[new for old in jaxpr.eqns for new in _replacement(old, outermost)])
