"""Quick normal draws. Drawing is a large part of a replication on a CPU.

XLA does not vectorise its float64 logarithm and sine, so they are series here, good to 1e-9. In
float32 they would round differently from one program to the next, and a replay would not match.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

Values = Float[Array, " count"]

_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127  # of float32


def _taylor(square: Values, first_power: int) -> Values:
    """cos(a) or sin(a)/a from a², for |a| ≤ π/2."""
    total = jnp.zeros_like(square)
    for power in range(first_power + 14, -1, -2):
        total = 1 / math.factorial(power) - square * total
    return total


def _log(x: Values) -> Values:
    """e ln 2 + 2 artanh((m − 1)/(m + 1)), where x = m 2^e and √½ ≤ m < √2."""
    bits = jax.lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32)
    exponent = (bits - np.float32(0.5**0.5).view(np.int32)) >> _MANTISSA_BITS
    scale = jax.lax.bitcast_convert_type((_EXPONENT_BIAS - exponent) << _MANTISSA_BITS, jnp.float32)
    mantissa = x * scale.astype(x.dtype)
    ratio = (mantissa - 1) / (mantissa + 1)
    total = jnp.zeros_like(x)
    for power in range(11, 0, -2):
        total = 2 / power + ratio**2 * total
    return exponent.astype(x.dtype) * math.log(2) + ratio * total


def standard_normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Box and Muller's two normal draws from each 64 random bits. None passes 6.7 in size.

    `jax.random.normal` runs the generator once for every draw, and throws most of its bits away.
    """
    if not jax.config.read("jax_enable_x64"):
        return jax.random.normal(key, shape)
    size = math.prod(shape)
    # Without the barriers the compiler would repeat this work in everything that reads it.
    bits = jax.lax.optimization_barrier(jax.random.bits(key, (-(-size // 2),), jnp.uint64))
    uniform = ((bits >> 33).astype(jnp.int32).astype(jnp.float64) + 0.5) * 2.0**-31
    radius = jax.lax.optimization_barrier(jnp.sqrt(-2 * _log(uniform)))
    half_angle = bits.astype(jnp.int32).astype(jnp.float64) * (math.pi * 2.0**-32)
    cosine, sine = _taylor(half_angle**2, 0), half_angle * _taylor(half_angle**2, 1)
    pair = jax.lax.optimization_barrier((radius * (1 - 2 * sine**2), 2 * radius * sine * cosine))
    return jax.lax.optimization_barrier(jnp.concatenate(pair))[:size].reshape(shape)
