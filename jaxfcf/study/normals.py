"""Quick normal draws. Drawing is a large part of a replication on a CPU."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray


def _taylor(square: Float[Array, " count"], first_power: int) -> Float[Array, " count"]:
    """cos(a) or sin(a)/a from a², to float32's precision for |a| ≤ π/2. XLA's own are slow."""
    total = jnp.zeros_like(square)
    for power in range(first_power + 12, -1, -2):
        total = 1 / math.factorial(power) - square * total
    return total


def standard_normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Box and Muller's two normal draws from each 64 random bits, at float32's resolution.

    `jax.random.normal` runs the generator once for every draw, and throws most of its bits away.
    """
    if not jax.config.read("jax_enable_x64"):
        return jax.random.normal(key, shape)
    size = math.prod(shape)
    # Without the barriers the compiler would repeat this work in everything that reads it.
    bits = jax.lax.optimization_barrier(jax.random.bits(key, (-(-size // 2),), jnp.uint64))
    uniform = ((bits >> 33).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31
    half_angle = bits.astype(jnp.int32).astype(jnp.float32) * (math.pi * 2.0**-32)
    radius = jnp.sqrt(-2 * jnp.log(uniform))
    radius, half_angle = jax.lax.optimization_barrier((radius, half_angle))
    cosine, sine = _taylor(half_angle**2, 0), half_angle * _taylor(half_angle**2, 1)
    pair = jax.lax.optimization_barrier((radius * (1 - 2 * sine**2), 2 * radius * sine * cosine))
    normal = jax.lax.optimization_barrier(jnp.concatenate(pair))
    return normal[:size].reshape(shape).astype(jnp.float64)
