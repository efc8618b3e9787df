"""How far the units' true effects differ, and each unit's estimate shrunk by that.

An estimate is θ̂_i = θ_i + e_i. The scores of the effects by unit measure the errors e_i, and how
they move together, so the variance τ² of the θ_i is that of the θ̂_i less that of the e_i.
"""

import statistics
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.inference.ewc import EWC, cosine_projections, cosine_weights
from jaxfcf.core.inference.scores import Scores, TimeScores, UnitScores
from jaxfcf.core.inference.student import critical_value
from jaxfcf.core.numerics.guarded import divide, root
from jaxfcf.core.regression.model import Model

Scalar = Float[Array, ""]
Units = Float[Array, " units"]

_NOISY = 4  # an estimate whose variance is over this many times the typical one counts less
_MEDIAN_SQUARE = 0.455  # of a standard normal


class Moments(NamedTuple):
    """What the estimates by unit say of the true effects, and of their own errors."""

    mean: Scalar
    variance: Scalar  # τ̂², which may be negative
    se: Scalar  # of τ̂²
    df: Scalar
    noise: Scalar  # the part of the estimates' variance that is error
    mean_noise: Scalar  # the variance of the error in `mean`
    unit_noise: Units  # the variance of each e_i less the mean error
    unit_df: Units
    weights: Units


class Spread(NamedTuple):
    """τ̂ and its interval, beside the standard deviations of the estimates and of their errors."""

    value: Scalar
    low: Scalar
    high: Scalar
    raw: Scalar
    noise: Scalar


class Shrunk(NamedTuple):
    """θ̄ + b_i (θ̂_i − θ̄), its root mean squared error, its interval, and b_i."""

    value: Units
    error: Units
    low: Units
    high: Units
    own_weight: Units


def with_unbiased_errors(model: Model) -> Model:
    """The model whose scores take û/√(1 − h), and not the cautious û/(1 − h) of an interval.

    The noise is subtracted here, so too much of it would hide real differences.
    """
    return eqx.tree_at(lambda m: m.regression.inflation, model, replace_fn=root)


def moments(values: Units, time: TimeScores, clusters: Int[Array, " units"] | None) -> Moments:
    """τ̂² = [Σ w_i (θ̂_i − θ̄)² − Σ w_i Var(e_i) + Var(Σ w_i e_i)]/(1 − Σ w_i²).

    `time` has a row of scores for each unit. A unit whose value is NaN does not count.
    """
    used = ~jnp.isnan(values) & ~jnp.isnan(time.scores).any(axis=1)
    values, scores = jnp.where(used, values, 0), jnp.where(used[:, None], time.scores, 0)
    time = time._replace(scores=scores)
    own = EWC().time_variance(time)
    weights = _weights(values, _short_run_variance(time), used)
    kept = 1 - weights @ weights

    dates = jnp.any(time.observed & used[:, None], axis=0)[None]
    common = TimeScores((weights @ scores)[None], dates)
    mean, mean_noise = weights @ values, EWC().time_variance(common)[0]
    deviations, apart = values - mean, jnp.where(used[:, None], scores - common.scores, 0)
    noise = jnp.maximum(weights @ own - mean_noise, 0) / kept
    variance = weights @ deviations**2 / kept - noise

    # A unit's own long-run variance rests on a few cosines. Its sum of squares is far steadier,
    # and one ratio for all units turns that into a long-run variance.
    squares = jnp.sum(apart**2, axis=1)
    unit_noise = squares * divide(noise * kept, weights @ squares)
    unit_df = jnp.maximum(2 * divide(squares**2, jnp.sum(apart**4, axis=1)), 1)

    # τ̂² is an overall average of (θ̂_i − θ̄)² − Var(e_i), with an error from units and dates.
    terms = deviations**2 - own
    of_units = _summed(weights * (terms - weights @ terms), clusters) / kept**1.5
    shares = _summed(weights, clusters)
    cells = _summed((2 * weights * deviations / kept)[:, None] * apart, clusters)
    sources = Scores(
        TimeScores(cells.sum(axis=0)[None], dates),
        UnitScores(of_units[None], shares[None], 1 / (shares @ shares)[None] - 1),
        overlap=cells[None],
    )
    parts = EWC().parts(sources)
    # A sample that lacks the tails understates the kurtosis. So that is taken about the median,
    # as Bonett (2006) takes it about a trimmed mean, and is at least that of normal effects.
    skewed = weights**2 @ ((values - _median(values, used)) ** 4 - deviations**4) / kept**3
    normal = 2 * weights**2 @ (jnp.maximum(variance, 0) * kept + unit_noise) ** 2 / kept**3
    of_draw = jnp.maximum(parts.units, normal) + jnp.maximum(skewed, 0)
    of_dates, (dates_df, units_df, _) = parts.shared, EWC().source_df(sources)
    total = of_draw + of_dates
    df = divide(1, divide(of_draw, total) ** 2 / units_df + divide(of_dates, total) ** 2 / dates_df)
    se, df = root(total[0]), jnp.maximum(df[0], 1)
    return Moments(mean, variance, se, df, noise, mean_noise, unit_noise, unit_df, weights)


def spread(found: Moments, level: float) -> Spread:
    """The interval is made for the log of τ² + noise, which is far less skewed than τ̂² is."""
    variance = jnp.maximum(found.variance, 0)
    total = variance + found.noise
    relative = divide(found.se, total)
    radius, bias = critical_value(level, found.df) * relative, relative**2 / 2
    low, high = (total * jnp.exp(bias + side * radius) - found.noise for side in (-1, 1))
    raw = found.variance + found.noise
    return Spread(*map(root, (variance, jnp.minimum(low, variance), high, raw, found.noise)))


def shrunk(values: Units, found: Moments, level: float) -> Shrunk:
    """b_i = τ²/(τ² + Var(e_i)). The intervals cover `level` on average over the units."""
    variance = _positive_mean(found.variance, found.se)
    own = 1 - divide(found.unit_noise, variance + found.unit_noise)
    value = found.mean + own * (values - found.mean)
    noise = own**2 * found.unit_noise + found.mean_noise
    bias = (1 - own) ** 2 * variance * (1 + found.weights @ found.weights)
    # Both variances are estimates, so the noise is widened from normal to Student's quantiles.
    normal = statistics.NormalDist().inv_cdf((1 + level) / 2)
    scale = root(noise) * critical_value(level, found.unit_df) / normal
    radius = scale * robust_critical_value(divide(bias, scale**2), level)
    error = jnp.where(jnp.isnan(values), jnp.nan, root(noise + bias))
    own = jnp.where(jnp.isnan(values), jnp.nan, own)
    return Shrunk(value, error, value - radius, value + radius, own)


def robust_critical_value(square_bias: Units, level: float) -> Units:
    """The least c with P(|Z + B| > c) ≤ 1 − level for every B with E B² = `square_bias`.

    The worst B is zero or one other value (Armstrong, Kolesár and Plagborg-Møller 2022), which
    lies near c. Chebyshev's inequality bounds c, and bisection finds it.
    """

    def missed(bias: Array, critical: Array) -> Array:
        return (erfc((critical - bias) / 2**0.5) + erfc((critical + bias) / 2**0.5)) / 2

    def halve(_: int, ends: tuple[Units, Units]) -> tuple[Units, Units]:
        middle = (ends[0] + ends[1]) / 2
        critical, least = middle[:, None], root(square_bias)[:, None]
        bias = jnp.maximum(critical + jnp.linspace(-3, 5, 41, dtype=middle.dtype)[None], least)
        share = divide(least, bias) ** 2
        worst = share * missed(bias, critical) + (1 - share) * missed(0 * least, critical)
        short = worst.max(axis=1) > 1 - level
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    most = jnp.sqrt((1 + square_bias) / (1 - level))
    return jax.lax.fori_loop(0, 16, halve, (jnp.zeros_like(most), most))[1]


def _short_run_variance(time: TimeScores) -> Units:
    """Σ_t s_t² without the cosines of the long-run variance, whose error it then does not share."""
    cosines = (cosine_weights(time.observed, time.scores.dtype) > 0).astype(time.scores.dtype)
    dates = time.observed.sum(axis=1, dtype=cosines.dtype)
    slow = jnp.sum(cosines * cosine_projections(time, cosines.shape[1]) ** 2, axis=1)
    rest = jnp.sum(time.scores**2, axis=1) - divide(2 * slow, dates)
    return rest * dates / jnp.maximum(dates - 1 - cosines.sum(axis=1), 1)


def _weights(values: Units, noise: Units, used: Bool[Array, " units"]) -> Units:
    """Equal, but for estimates so noisy that they would drown all others. They sum to one."""
    squares = (values - _median(values, used)) ** 2
    typical = jnp.maximum(_median(noise, used), _median(squares, used) / _MEDIAN_SQUARE)
    weights = jnp.where(noise > _NOISY * typical, divide(_NOISY * typical, noise) ** 2, 1)
    weights = jnp.where(used, weights, 0)
    return weights / weights.sum()


def _median(values: Units, used: Bool[Array, " units"]) -> Scalar:
    return jnp.nanmedian(jnp.where(used, values, jnp.nan))


def _positive_mean(variance: Scalar, se: Scalar) -> Scalar:
    """The mean of τ² given τ̂², under a flat prior on τ² ≥ 0.

    τ̂² itself is often zero where τ² is small, and would give all units one narrow interval.
    """
    z = jnp.clip(divide(variance, se), -5, 10)
    mills = (2 / jnp.pi) ** 0.5 * jnp.exp(-(z**2) / 2) / erfc(-z / 2**0.5)
    return jnp.maximum(variance, -5 * se) + se * mills


def _summed(
    rows: Float[Array, "units *rest"], clusters: Int[Array, " units"] | None
) -> Float[Array, "units *rest"]:
    return rows if clusters is None else jax.ops.segment_sum(rows, clusters, len(rows))
