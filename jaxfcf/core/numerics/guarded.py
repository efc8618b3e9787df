"""Division, roots and extremes, guarded against zeros and cells that are not observed."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float


def divide(numerator: ArrayLike, denominator: ArrayLike) -> Float[Array, "..."]:
    """The quotient, or zero where the denominator is zero, with finite gradients there."""
    zero = jnp.asarray(denominator) == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def root(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a finite gradient at zero. NaN stays NaN."""
    zero = square <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def extremes(
    values: Float[Array, "rows cells"], observed: Bool[Array, "#rows cells"]
) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """Each row's least and largest observed value. No gradient flows through them."""
    values = jax.lax.stop_gradient(values)
    return jnp.where(observed, values, jnp.inf).min(1), jnp.where(observed, values, -jnp.inf).max(1)
