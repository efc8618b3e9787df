"""Division and roots whose values and gradients stay finite at zero."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def divide(numerator: ArrayLike, denominator: ArrayLike) -> Float[Array, "..."]:
    """The quotient, or zero where the denominator is zero, with finite gradients there."""
    zero = jnp.asarray(denominator) == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def root(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a finite gradient at zero. NaN stays NaN."""
    zero = square <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))
