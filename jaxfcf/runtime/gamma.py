"""JAX's gamma draws under our generator, for a whole array at once.

Student's t, χ², F, beta and Dirichlet draws all rest on these. Under any generator but its own, JAX
draws one number after another. This takes the same steps with the same keys, so the draws agree.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxfcf.runtime.compiler import staying_a_loop
from jaxfcf.runtime.elementary import inverse_erf, stored_pair
from jaxfcf.runtime.threefry import Words, bits_of, encrypted

Values = Float[Array, "*shape"]

_SQUEEZE = 0.0331


def _stored(words: Words) -> Words:
    """The words, written out by one loop, so that the cipher does not run again for each."""
    wide = [word.astype(jnp.uint64) for word in words]
    pairs = stored_pair(*((wide[k] << 32 | wide[k + 1]).view(jnp.float64) for k in (0, 2)))
    whole = [pair.view(jnp.uint64) for pair in pairs]
    return [half.astype(jnp.uint32) for pair in whole for half in (pair >> 32, pair)]


def _children(key: Words, count: int) -> Words:
    """`jax.random.split(key, count)` for each key, along a new first axis."""
    shape = (count, *key[0].shape)
    zeros, place = jnp.zeros(shape, jnp.uint32), jax.lax.broadcasted_iota(jnp.uint32, shape, 0)
    return _stored(encrypted([word[None] for word in key], [zeros, zeros, zeros, place]))


def _split(key: Words, count: int) -> list[Words]:
    children = _children(key, count)
    return [[word[child] for word in children] for child in range(count)]


def _uniform(key: Words, dtype: np.dtype) -> Values:
    """`jax.random.uniform(key)` for each key: random bits as the mantissa of a number in [1, 2)."""
    kind, zeros = jnp.finfo(dtype), jnp.zeros_like(key[0])
    bits = bits_of(encrypted(key, [zeros] * 4), kind.bits)
    one = np.ones((), dtype).view(bits.dtype)
    return jax.lax.optimization_barrier((bits >> kind.bits - kind.nmant | one).view(dtype) - 1)


def _normal(uniform: Values) -> Values:
    low = np.nextafter(*np.array([-1, 0], uniform.dtype))
    invert = inverse_erf if uniform.dtype == jnp.float64 else jax.lax.erf_inv
    return math.sqrt(2) * invert(jnp.maximum(low, uniform * (1 - low) + low))


@functools.partial(jax.jit, static_argnames="log_space")
def gamma(keys: PRNGKeyArray, alpha: Values, log_space: bool) -> Values:
    """Marsaglia and Tsang (2000). The keys' axes are the first of alpha's, and each is split.

    With d = α − 1/3, normal x and v = 1 + x/√(9d), the draw is d v³ if v > 0 and a uniform u has
    ln u < x²/2 + d (1 − v³ + ln v³). For α < 1 it is the draw for α + 1, times uniform^(1/α).
    """
    data: UInt32[Array, "keys 4"] = jax.random.key_data(keys).reshape(-1, 4)
    own = [word.T.ravel() for word in _children(list(data.T), alpha.size // len(data))]
    key, boost_key = _split(own, 2)
    flat = alpha.ravel()
    d = jnp.where(flat >= 1, flat, flat + 1) - 1 / 3
    slope = (1 / 3) / jnp.sqrt(d)

    def propose(state: tuple) -> tuple:
        # After v ≤ 0 only x is drawn again, from the next key of its own chain.
        key, x_key, cube, waiting, redraw = state
        following, fresh_key, u_key = _split(key, 3)
        x_key, normal_key = _split(
            [jnp.where(redraw, a, b) for a, b in zip(x_key, fresh_key, strict=True)], 2
        )
        both = _uniform([jnp.stack(w) for w in zip(normal_key, u_key, strict=True)], flat.dtype)
        x, u = _normal(both[0]), both[1]
        v = 1 + x * slope
        redraw, square, proposed = v <= 0, x * x, v * v * v
        rejected = (u >= 1 - _SQUEEZE * (square * square)) & (
            jnp.log(u) >= square / 2 + d * ((1 - proposed) + jnp.log(proposed))
        )
        key = [jnp.where(redraw, a, b) for a, b in zip(key, following, strict=True)]
        return key, x_key, jnp.where(waiting, proposed, cube), waiting & (redraw | rejected), redraw

    everyone = jnp.ones(flat.shape, bool)
    start = (key, key, jnp.ones_like(flat), everyone, ~everyone)
    cube = jax.lax.while_loop(lambda state: staying_a_loop(state[3].any()), propose, start)[2]
    uniform = _uniform(boost_key, flat.dtype)
    if log_space:
        boost = jnp.where((flat >= 1) | (uniform == 0), 0, jnp.log1p(-uniform) * (1 / flat))
        return (jnp.log(d) + jnp.log(cube) + boost).reshape(alpha.shape)
    return (d * cube * jnp.where(flat >= 1, 1, (1 - uniform) ** (1 / flat))).reshape(alpha.shape)
