"""From a variance to standard errors, intervals and p-values."""

import math
import statistics
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float

from jaxfcf.core.inference.scores import Scores
from jaxfcf.core.inference.student import critical_value, two_sided_tail
from jaxfcf.core.inference.variance import Uncertainty
from jaxfcf.core.numerics.guarded import root
from jaxfcf.errors import InputError
from jaxfcf.wording import Message, setting

Values = Float[Array, "*shape"]


class Inference(NamedTuple):
    """The numbers of an `Estimate`. Every array starts with the axes of `value`."""

    value: Values
    se: Values
    df: Values
    pivots: Float[Array, "*shape draws"] | None = None
    product_se: Values | None = None
    scores: Scores | None = None  # with a row for each value, so that values can be combined


def inference_of(value: Values, defined: Bool[Array, "*shape"], result: Uncertainty) -> Inference:
    """The value and its error, with NaN for all that is not known."""
    known = defined & ~jnp.isnan(value) & _in_range(value, result.variance)
    pivots = result.pivots
    return Inference(
        value=jnp.where(defined, value, jnp.nan),
        se=jnp.where(known, root(jnp.where(known, result.variance, 1)), jnp.nan),
        df=jnp.where(known, result.df, jnp.nan),
        pivots=None if pivots is None else jnp.where(known[..., None], pivots, jnp.nan),
        product_se=None if result.product is None else root(result.product),
    )


def _in_range(value: Values, variance: Values) -> Bool[Array, "*shape"]:
    """Whether the squares that make up a variance neither overflowed nor vanished.

    A variance below `least` has lost terms. That is harmless only if the value is exactly zero, or
    if its own rounding is larger than such an error.
    """
    limits = jnp.finfo(variance.dtype)
    least = float(limits.tiny) / float(limits.eps)
    harmless = (value == 0) | (jnp.abs(value) > math.sqrt(least) / float(limits.eps))
    return jnp.isfinite(variance) & ((jnp.abs(variance) >= least) | harmless)


def _tail_draws(draws: int, tail: float, level: float) -> int:
    """How many draws fall in a tail of the given probability."""
    count = math.floor((draws + 1) * tail + 1e-9)
    if count < 1:
        more = setting(f"Bootstrap(key, draws={math.ceil(1 / tail - 1 - 1e-9)})", "--draws")
        raise InputError(
            Message(
                f"{draws} draws are too few for the level {level}. Use {{more}} or more.", more=more
            )
        )
    return count


def pvalue(estimate: Inference, normal: bool) -> Values:
    """Two-sided: from the pivots if there are any, or else the normal or Student's law."""
    statistic = estimate.value / estimate.se
    if estimate.pivots is not None:
        above = jnp.sum(estimate.pivots >= statistic[..., None], axis=-1, dtype=statistic.dtype)
        below = jnp.sum(estimate.pivots <= statistic[..., None], axis=-1, dtype=statistic.dtype)
        share = 2 * (jnp.minimum(above, below) + 1) / (estimate.pivots.shape[-1] + 1)
        return jnp.where(above + below > 0, jnp.minimum(share, 1), jnp.nan)
    if normal:
        return erfc(jnp.abs(statistic) / math.sqrt(2))
    return two_sided_tail(statistic, estimate.df)


def interval(estimate: Inference, normal: bool, level: float) -> tuple[Values, Values]:
    """The values that `pvalue` would not reject at 1 − level."""
    value, se = estimate.value, estimate.se
    if estimate.pivots is not None:
        count = _tail_draws(estimate.pivots.shape[-1], (1 - level) / 2, level)
        ordered = jnp.sort(estimate.pivots, axis=-1)
        return value - ordered[..., -count] * se, value - ordered[..., count - 1] * se
    if normal:
        radius = statistics.NormalDist().inv_cdf((1 + level) / 2) * se
    else:
        radius = critical_value(level, jnp.where(jnp.isnan(se), 1, estimate.df)) * se
    return value - radius, value + radius


def band(estimate: Inference, level: float) -> tuple[Values, Values]:
    """value ∓ c × se, where c is a quantile of the largest |pivot| along the last axis."""
    assert estimate.pivots is not None
    count = _tail_draws(estimate.pivots.shape[-1], 1 - level, level)
    missing = jnp.isnan(estimate.pivots)
    largest = jnp.where(missing, 0, jnp.abs(estimate.pivots)).max(axis=-2)
    critical = jnp.sort(largest, axis=-1)[..., -count, None]
    radius = critical * estimate.se
    if estimate.product_se is not None:
        # Two standardised errors inside a circle of radius c have a product of at most c²/2.
        radius += critical**2 / 2 * estimate.product_se
    radius = jnp.where(missing.any(axis=-1), jnp.nan, radius)
    return estimate.value - radius, estimate.value + radius
