"""The generator of studies: Threefry-4×32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011).

It gives the bits of "threefry4x32" in JAX 0.10. Later versions of JAX combine the four words in
another way, and a seed must keep its draws.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, UInt32

from jaxfcf.runtime.unstable import lookup

Key = UInt32[Array, " 4"]
Words = list[UInt32[Array, "*shape"]]

TAG = "fcf4"  # in the name of its keys' type
_ROTATIONS = [(10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20)]
_PARITY = np.uint32(0x1BD11BDA)
_ROUNDS = 20


@jax.jit
def encrypted(key: Key | Words, counter: Words) -> Words:
    """The four words that the cipher makes of a counter's four."""
    schedule = [key[0], key[1], key[2], key[3], key[0] ^ key[1] ^ key[2] ^ key[3] ^ _PARITY]
    words = [lax.add(word, part) for word, part in zip(counter, schedule[:4], strict=True)]
    for step in range(_ROUNDS):
        partners = (3, 1) if step % 2 else (1, 3)
        for own, other, turn in zip((0, 2), partners, _ROTATIONS[step % 8], strict=True):
            words[own] = lax.add(words[own], words[other])
            left = lax.shift_left(words[other], np.uint32(turn))
            right = lax.shift_right_logical(words[other], np.uint32(32 - turn))
            words[other] = lax.bitwise_xor(lax.bitwise_or(left, right), words[own])
        if step % 4 == 3:
            count = step // 4 + 1
            words = [lax.add(word, schedule[(count + k) % 5]) for k, word in enumerate(words)]
            words[3] = lax.add(words[3], np.uint32(count))
    return words


def _positions(shape: tuple[int, ...]) -> UInt32[Array, " cells"]:
    """Each cell's place in row-major order."""
    if math.prod(shape) > 2**32:
        raise ValueError(f"One draw has at most 2**32 numbers, and the shape {shape} has more.")
    return lax.iota(jnp.uint32, math.prod(shape))


def _seed(seed: Array) -> Key:
    high = lax.shift_right_logical(seed, jnp.asarray(32, seed.dtype))
    key = jnp.pad(jnp.stack([high, seed]).astype(jnp.uint32), (0, 2))
    return _new_keys(key, jnp.uint32(0))


def _new_keys(key: Key, last: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape 4"]:
    """The words for the counters (0, 0, 0, last).

    They are not stacked, since some versions of XLA then redo each round for every use of it.
    """
    last = jnp.broadcast_to(last[..., None], (*last.shape, 4))
    zeros, word = jnp.zeros_like(last), lax.broadcasted_iota(jnp.int32, last.shape, last.ndim - 1)
    return lax.select_n(word, *encrypted(key, [zeros, zeros, zeros, last]))


def _split(key: Key, shape: tuple[int, ...]) -> UInt32[Array, "*shape 4"]:
    return _new_keys(key, _positions(shape).reshape(shape))


def bits_of(words: Words, width: int) -> Array:
    """An integer of so many bits from the cipher's four words."""
    high, low = words[0] ^ words[2], words[1] ^ words[3]
    if width == 64:
        return high.astype(jnp.uint64) << np.uint64(32) | low.astype(jnp.uint64)
    return (high ^ low).astype(f"uint{width}")


def _bits(key: Key, width: int, shape: tuple[int, ...]) -> Array:
    zeros = jnp.zeros_like(place := _positions(shape))
    return bits_of(encrypted(key, [zeros, place, zeros, zeros]), width).reshape(shape)


@functools.cache
def threefry_4x32() -> Any:
    """The generator, as the `impl` of a key. It raises if JAX takes no generators from outside."""
    return lookup("jax.extend.random.define_prng_impl")(
        key_shape=(4,),
        seed=_seed,
        split=_split,
        random_bits=_bits,
        fold_in=_new_keys,
        name="jaxfcf_threefry4x32",
        tag=TAG,
    )
