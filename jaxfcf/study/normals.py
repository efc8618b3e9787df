"""Quick normal draws. Drawing is a large part of a replication on a CPU.

XLA does not vectorise its float64 logarithm and sine, so they are series here, good to 1e-9. In
float32 they would round differently from one program to the next, and a replay would not match.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

Values = Float[Array, " count"]
Words = UInt32[Array, " count"]

_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127  # of float32


def _stored(first: Values, second: Values) -> tuple[Values, Values]:
    """Both arrays, written out by one loop. A loop has one output, so it is a complex number."""
    both = jax.lax.optimization_barrier(jax.lax.complex(first, second))
    return both.real, both.imag


def _sine(angle: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Taylor's series, for |angle| ≤ π/2."""
    total = jnp.zeros_like(angle)
    for power in range(15, 0, -2):
        total = 1 / math.factorial(power) - angle**2 * total
    return angle * total


def _log(x: Values) -> Values:
    """e ln 2 + 2 artanh((m − 1)/(m + 1)), where x = m 2^e and √½ ≤ m < √2."""
    bits = jax.lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32)
    exponent = (bits - np.float32(0.5**0.5).view(np.int32)) >> _MANTISSA_BITS
    scale = jax.lax.bitcast_convert_type((_EXPONENT_BIAS - exponent) << _MANTISSA_BITS, jnp.float32)
    mantissa = x * scale.astype(x.dtype)
    # Two short loops keep a CPU busier than one long chain of steps that wait for each other.
    ratio, exponent = _stored((mantissa - 1) / (mantissa + 1), exponent.astype(x.dtype))
    total = jnp.zeros_like(x)
    for power in range(11, 0, -2):
        total = 2 / power + ratio**2 * total
    return exponent * math.log(2) + ratio * total


def _random_words(key: PRNGKeyArray, count: int) -> tuple[Words, Words]:
    """The high and the low half of each of `count` draws of 64 bits.

    A loop that stored them whole would be vectorised half as wide.
    """
    bits = jax.random.bits(jax.lax.optimization_barrier(key), (count,), jnp.uint64)
    halves = (half.astype(jnp.uint32).view(jnp.float32) for half in (bits >> 32, bits))
    high, low = _stored(*halves)
    return high.view(jnp.uint32), low.view(jnp.uint32)


def standard_normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Box and Muller's two normal draws from each 64 random bits. None passes 6.7 in size.

    `jax.random.normal` runs the generator once for every draw, and throws most of its bits away.
    """
    if not jax.config.read("jax_enable_x64"):
        return jax.random.normal(key, shape)
    size = math.prod(shape)
    high, low = _random_words(key, -(-size // 2))
    uniform = ((high >> 1).astype(jnp.int32).astype(jnp.float64) + 0.5) * 2.0**-31
    # Without the barriers the compiler would repeat this work in everything that reads it.
    radius = jax.lax.optimization_barrier(jnp.sqrt(-2 * _log(uniform)))
    # cos θ = sin(π/2 − |θ|), and sin θ = cos(θ − π/2). A turn is 2³², so the integers wrap it.
    turns = (low[None] - np.array([[0], [2**30]], np.uint32)).astype(jnp.int32)
    waves = _sine((2**30 - jnp.abs(turns.astype(jnp.float64))) * (math.pi * 2.0**-31))
    return jax.lax.optimization_barrier(radius[None] * waves).reshape(-1)[:size].reshape(shape)
