"""The default variance: equal-weighted cosines."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfcf.core.inference.scores import TimeScores
from jaxfcf.core.inference.variance import AbstractVariance, Projections
from jaxfcf.core.numerics.guarded import divide

Cosines = Float[Array, "#rows _count periods"]

_MOST_AT_ONCE = 2**16  # entries of a matrix of all cosines


class AbstractCosineVariance(AbstractVariance):
    """Var(Σ_t s_t) = (2/ν) Σ_{j=1..ν} [Σ_t s_t cos(π j (t − ½)/T)]², on ν degrees of freedom."""

    def project(self, time: TimeScores) -> Projections:
        weights = cosine_weights(time.observed, time.scores.dtype)
        return cosine_projections(time, weights.shape[1]), weights

    def degrees_of_freedom(self, time: TimeScores) -> Float[Array, " #outputs"]:
        """ν. Scores that fill a part p of the dates tell only 1 + (ν − 1) p cosines apart."""
        dtype = time.scores.dtype
        cosines = jnp.sum(cosine_weights(time.observed, dtype) > 0, axis=1, dtype=dtype)
        if time.shares is None:
            return cosines
        filled = divide(1, time.observed.sum(axis=1, dtype=dtype) * jnp.sum(time.shares**2, axis=1))
        full = filled > 1 - 1000 * jnp.finfo(dtype).eps
        return jnp.where(full, cosines, 1 + (cosines - 1) * filled)

    def visible_share(
        self, time: TimeScores, weights: Float[Array, "units periods"]
    ) -> Float[Array, " units"]:
        """A cosine sees centred scores only as far as it varies over the unit's dates."""

        def variation(cosines: Cosines) -> Float[Array, "units _count"]:
            return _row_products(weights, cosines**2) - _row_products(weights, cosines) ** 2

        used = cosine_weights(time.observed, weights.dtype)
        return jnp.sum(used * _each_cosine(variation, time, used.shape[1]), axis=1)


class EWC(AbstractCosineVariance):
    """The equal-weighted cosine estimator of Lazarus, Lewis, Stock and Watson (2018).

    The long-run variance is mean_{j=1..ν} [√(2/T) Σ_t s_t cos(π j (t − ½)/T)]², with
    ν = ⌊0.4 T^⅔⌋, and critical values are Student's.

    Examples:
        >>> low, high = fit.ame(variance=fcf.EWC()).interval(0.9)
    """


def cosine_weights(
    observed: Bool[Array, "rows periods"], dtype: jnp.dtype
) -> Float[Array, "rows cosines"]:
    """2/ν for each of the ν = max(⌊0.4 T^⅔⌋, 1) cosines in use, and zero for the others."""
    least_dates = [0]
    while (dates := _dates_for_cosines(len(least_dates) + 1)) <= observed.shape[1]:
        least_dates.append(dates)
    used = (observed.sum(axis=1, keepdims=True) >= np.array([least_dates])).astype(dtype)
    return 2 * used / used.sum(axis=1, keepdims=True)


def _dates_for_cosines(count: int) -> int:
    # In whole numbers, j ≤ 0.4 T^⅔ is 125 j³ ≤ 8 T². Floats would give 39 at T = 1000.
    return math.isqrt((125 * count**3 - 1) // 8) + 1


def cosine_projections(time: TimeScores, count: int) -> Float[Array, "rows count"]:
    """Σ_t scores_t cos(π j (t − ½)/T) for `count` values of j."""
    return _each_cosine(lambda cosines: _row_products(time.scores, cosines), time, count)


def cosine_phase(
    observed: Bool[Array, "rows periods"], dtype: jnp.dtype
) -> Float[Array, "rows periods"]:
    """π (t − ½)/T, where t = 1 … T counts each row's observed dates, so that gaps are closed."""
    place = jnp.cumsum(observed, axis=1, dtype=jnp.int32).astype(dtype)
    return jnp.pi * (place - 0.5) / jnp.maximum(place[:, -1:], 1)


def _skipped(time: TimeScores) -> Float[Array, "#rows 1"] | int:
    """How many of the slowest cosines are passed over.

    Scores that sum to zero within a part p of the dates have lost about 1/p − 1 of them.
    """
    if time.window is None:
        return 0
    lost = jnp.floor(divide(1, time.window) - 0.499)
    dates = time.observed.sum(axis=1, dtype=lost.dtype)
    return jnp.clip(lost, 0, jnp.floor(dates / 2))[:, None]


def _each_cosine(
    function: Callable[[Cosines], Array], time: TimeScores, count: int
) -> Float[Array, "rows count"]:
    """`function` of all cosines at once, or of one at a time if they would take much memory."""
    phase, skipped = cosine_phase(time.observed, time.scores.dtype), _skipped(time)

    def at(orders: Float[Array, " _count"]) -> Array:
        return function(jnp.cos((skipped + orders[None])[:, :, None] * phase[:, None]))

    orders = jnp.arange(1, count + 1, dtype=phase.dtype)
    if count * phase.size <= _MOST_AT_ONCE:
        return at(orders)
    return jax.lax.map(jax.checkpoint(at), orders[:, None])[:, :, 0].T


def _row_products(
    series: Float[Array, "rows periods"], cosines: Cosines
) -> Float[Array, "rows _count"]:
    if len(cosines) == 1:
        return series @ cosines[0].T
    return jnp.sum(series[:, None] * cosines, axis=2)
