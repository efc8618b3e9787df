"""Quick normal draws. Drawing is a large part of a replication on a CPU.

They are in float64. In float32 they would round differently from one program to the next, and a
replay would not match.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfcf.runtime.elementary import log, sine


def standard_normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Box and Muller's two normal draws from each 64 random bits. None passes 6.7 in size.

    `jax.random.normal` runs the generator once for every draw, and throws most of its bits away.
    """
    if not jax.config.read("jax_enable_x64"):
        return jax.random.normal(key, shape)
    size = math.prod(shape)
    bits = jax.random.bits(key, (-(-size // 2),), jnp.uint64)
    uniform = ((bits >> 33).astype(jnp.int32).astype(jnp.float64) + 0.5) * 2.0**-31
    # Without the barriers the compiler would repeat this work in everything that reads it.
    radius = jax.lax.optimization_barrier(jnp.sqrt(-2 * log(uniform)))
    # cos θ = sin(π/2 − |θ|), and sin θ = cos(θ − π/2). A turn is 2³², so the integers wrap it.
    turns = (bits.astype(jnp.uint32)[None] - np.array([[0], [2**30]], np.uint32)).astype(jnp.int32)
    waves = sine((2**30 - jnp.abs(turns.astype(jnp.float64))) * (math.pi * 2.0**-31))
    return jax.lax.optimization_barrier(radius[None] * waves).reshape(-1)[:size].reshape(shape)
