"""Student's t distribution for any degrees of freedom of at least 1. JAX has no quantile for it.

Values that can be inspected go to SciPy, since JAX compiles for seconds for each shape.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import betainc, erfc, gammaln, ndtri
from jaxtyping import Array, Float

from jaxfcf.core.numerics.guarded import divide, root

Values = Float[Array, "*shape"]

_LARGE_DF = 200  # above this the beta function loses digits, and Hill's series has ten or more


@jax.custom_jvp
def _beta_tail(half_df: Values, share: Values) -> Values:
    return betainc(half_df, jnp.full_like(half_df, 0.5), share)


@_beta_tail.defjvp
def _beta_tail_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    # JAX cannot differentiate betainc in its parameters, so that part is a central difference.
    half_df, share = primals
    log_beta = gammaln(half_df) + math.lgamma(0.5) - gammaln(half_df + 0.5)
    density = divide(share ** (half_df - 1) * jnp.exp(-log_beta), root(1 - share))
    step = half_df * jnp.finfo(half_df.dtype).eps ** (1 / 3)
    slope = (_beta_tail(half_df + step, share) - _beta_tail(half_df - step, share)) / (2 * step)
    return _beta_tail(half_df, share), slope * tangents[0] + density * tangents[1]


def two_sided_tail(statistic: Values, df: Values) -> Values:
    """P(|t_df| > |statistic|). `df` may be infinite."""
    square = statistic**2
    small = jnp.minimum(df, _LARGE_DF)
    exact = _beta_tail(small / 2, small / (small + square))

    # Hill's (1970) transformation to a normal deviate.
    large = jnp.clip(df, _LARGE_DF, 1e15)
    y = (large - 0.5) * jnp.log1p(jnp.minimum(square, 1e6) / large)
    b = 48 * (large - 0.5) ** 2
    series = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y**2 + 100 + b) + y + 3
    return jnp.where(df > _LARGE_DF, erfc((series / b + 1) * root(y / 2)), exact)


def critical_value(level: float, df: Values) -> Values:
    """The c with P(|t_df| ≤ c) = level, by Newton's method on ln c and the log of the tail."""
    target = jnp.log(jnp.asarray(1 - level, df.dtype))

    def newton(log_c: Values, df: Values) -> Values:
        def log_tail(log_c: Values) -> Values:
            return jnp.log(two_sided_tail(jnp.exp(log_c), df))

        value, slope = jax.jvp(log_tail, (log_c,), (jnp.ones_like(log_c),))
        return log_c - (value - target) / slope

    start = jnp.full_like(df, jnp.log(-ndtri(jnp.exp(target) / 2)))
    return jnp.exp(jax.lax.fori_loop(0, 6, lambda _, log_c: newton(log_c, df), start))


def known_pvalue(value: Values, se: Values, df: Values) -> Values:
    """`two_sided_tail(value / se, df)`, with nothing to compile."""
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.abs(np.divide(np.asarray(value), np.asarray(se)))
    return _like(statistic, 2 * scipy.special.stdtr(np.asarray(df), -statistic))


def known_interval(value: Values, se: Values, df: Values, level: float) -> tuple[Values, Values]:
    """value ∓ `critical_value(level, df)` × se, with nothing to compile."""
    centre = np.asarray(value)
    radius = scipy.special.stdtrit(np.asarray(df, float), (1 + level) / 2) * np.asarray(se)
    return _like(centre, centre - radius), _like(centre, centre + radius)


def _like(model: Any, values: Any) -> Array:
    return jax.device_put(np.asarray(values, np.result_type(model, np.float32)))
