"""Differences between groups, and the test that several combinations are all zero."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, gammaincc
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.inference.clustered import Clustered
from jaxfcf.core.inference.hac import AbstractPaperVariance
from jaxfcf.core.inference.intervals import Inference
from jaxfcf.core.inference.scores import Scores, TimeScores
from jaxfcf.core.inference.variance import AbstractVariance
from jaxfcf.core.numerics.guarded import divide, root
from jaxfcf.core.numerics.linalg import whitener
from jaxfcf.errors import InputError

CONTRASTS = ("reference", "pairwise", "equal")
MOST_COMPARED = 100  # the work grows with the square of the groups, or faster

Number = Float[Array, ""]
Rows = Float[Array, "rows count"]
Square = Float[Array, "count count"]
Positions = Int[Array | np.ndarray, " pairs"]


class JointTest(NamedTuple):
    """An F test of some restrictions. `df` is its denominator's. NaN if there are too few."""

    statistic: Float[Array, "*shape"]
    restrictions: Float[Array, "*shape"]
    df: Float[Array, "*shape"]
    pvalue: Float[Array, "*shape"]


class _Source(NamedTuple):
    """A source's covariance, the share of it that counts, and what says how noisy it is."""

    covariance: Square
    share: Number | float
    shares: Float[Array, "count cells"]
    df: Float[Array, " count"]


def contrast_pairs(contrast: str, count: int) -> list[tuple[int, int]]:
    """The positions (a, b) of each difference, estimate b less estimate a."""
    if count < 2:
        raise InputError("A contrast needs at least two groups with an estimate. Make more.")
    if contrast != "reference" and count > MOST_COMPARED:
        raise InputError(
            f"{count:,} groups are too many for the contrast {contrast!r}, which takes "
            f"{MOST_COMPARED}. Use fewer, or compare each with the first."
        )
    if contrast == "pairwise":
        return list(itertools.combinations(range(count), 2))
    return [(0, other) for other in range(1, count)]


def without_ties(found: Inference, se: Array, first: Positions, second: Positions) -> Inference:
    """Where the model makes two estimates equal, a t statistic would be rounding over rounding."""
    tied = found.se**2 <= 100 * jnp.finfo(se.dtype).eps * (se[first] ** 2 + se[second] ** 2)
    pivots = None if found.pivots is None else jnp.where(tied[..., None], jnp.nan, found.pivots)
    se, df = (jnp.where(tied, jnp.nan, each) for each in (found.se, found.df))
    return found._replace(se=se, df=df, pivots=pivots)


def joint_tests(
    matrix: Array, value: Array, se: Array, scores: Scores, variance: AbstractVariance
) -> JointTest:
    """The test that matrix @ value is zero, for each entry of any later axes."""

    def batched(leaf: Array) -> Array:
        leaf = jnp.where(jnp.isnan(leaf), jnp.zeros_like(leaf), leaf)
        return leaf.reshape(len(value), len(leaf) // len(value), *leaf.shape[1:]).swapaxes(0, 1)

    def one(row: tuple[Array, Array, Scores]) -> JointTest:
        test = _test(matrix, row[0], row[2], variance)
        unknown = jnp.any((matrix != 0) & row[1][None])
        return JointTest(*(jnp.where(unknown, jnp.nan, each) for each in test))

    rows = jax.tree.map(batched, (value.ravel(), jnp.isnan(se).ravel(), scores))
    return jax.tree.map(lambda leaf: leaf.reshape(value.shape[1:]), jax.lax.map(one, rows))  # type: ignore[no-any-return]


def _test(
    matrix: Rows,
    value: Float[Array, " count"],
    scores: Scores,
    variance: AbstractVariance,
) -> JointTest:
    sources = _sources(matrix, scores, variance)
    covariance = jnp.asarray(sum(each.share * each.covariance for each in sources))
    rows = whitener(matrix @ covariance @ matrix.T) @ matrix
    count = jnp.any(rows != 0, axis=1).sum(dtype=value.dtype)
    count = jnp.where(_tied(matrix, covariance), 0, count)
    wald = jnp.sum((rows @ value) ** 2)
    if isinstance(variance, AbstractPaperVariance):
        tail = jnp.where(count > 0, gammaincc(count / 2, wald / 2), jnp.nan)
        return JointTest(wald / count, count, jnp.full_like(count, jnp.inf), tail)
    # As for one estimate, the degrees of freedom are at least the least of any source.
    least = jnp.stack([each.df.min() for each in sources]).min()
    if scores.overlap is None:
        statistic, upper, lower = _hotelling(rows, wald, count, sources, least)
    else:
        statistic, upper, lower = _trace_test(matrix, value, sources, least)
    if isinstance(variance, Clustered):  # the smaller count of clusters, as for one estimate
        lower = jnp.minimum(lower, least)
    statistic, lower = (jnp.where(count > 0, each, jnp.nan) for each in (statistic, lower))
    pvalue = betainc(lower / 2, upper / 2, lower / (lower + upper * statistic))
    return JointTest(statistic, count, lower, pvalue)


def _tied(matrix: Rows, covariance: Square) -> Bool[Array, ""]:
    """Whether the combinations have no error but that of rounding."""
    uncorrelated = jnp.sum(matrix**2 @ jnp.diagonal(covariance))
    return (
        jnp.sum((matrix @ covariance) * matrix) <= 100 * jnp.finfo(matrix.dtype).eps * uncorrelated
    )


def _hotelling(
    rows: Rows, wald: Number, count: Number, sources: list[_Source], least: Number
) -> tuple[Number, Number, Number]:
    """F = T² (η − q + 1)/(η q), where η makes the covariance as noisy as a Wishart matrix."""
    noise = sum(_noise(rows, each).sum() for each in sources)
    wishart = jnp.clip(divide(count * (count + 1), noise), least, 1e6)
    df = jnp.where(wishart > len(rows) - 0.01, wishart - count + 1, jnp.nan)
    return wald * df / (wishart * count), count, df


def _trace_test(
    matrix: Rows, value: Float[Array, " count"], sources: list[_Source], least: Number
) -> tuple[Number, Number, Number]:
    """F = |z|²/tr Var(z), where z is whitened by the units' spread alone, with Box's df.

    A few cosines measure the covariance over dates too poorly to invert it. Where it is zero,
    this is Hotelling's test.
    """
    units, *others = sources
    rows = _by_spread(matrix, units.covariance)
    count = jnp.any(rows != 0, axis=1).sum(dtype=value.dtype)
    total = rows @ sum(each.share * each.covariance for each in sources) @ rows.T
    size, own = jnp.trace(total), jnp.sum((rows @ units.covariance) * rows)
    wishart = divide((count + 1) * own**2, count * _noise(rows, units).sum())
    wishart = jnp.clip(wishart, units.df.min(), 1e6)
    spare = jnp.where(wishart > count - 0.01, wishart - count + 1, jnp.nan)

    # Noise inflates sums of squared covariances. Taking all of that out would reject too often
    # where one factor moves every group.
    part = (count - 1) / (2 * count)
    squares, spread = jnp.sum(total**2), own**2 / spare
    for each in others:
        noise = jnp.where(each.share > 0, _noise(rows, each), 0)
        squares -= part * each.share**2 * noise.sum()
        spread += jnp.maximum(noise[0] - part * noise.sum() / each.df.mean(), noise[1] / count)
    upper = size**2 / jnp.maximum(squares, size**2 / count)
    lower = jnp.clip(size**2 / spread, jnp.minimum(least, spare), 1e6)
    return jnp.sum((rows @ value) ** 2) / size * spare / wishart, upper, lower


def _by_spread(matrix: Rows, covariance: Square) -> Rows:
    """The rows, whitened as if the estimates were independent with the variances given."""
    return whitener((matrix * jnp.diagonal(covariance)[None]) @ matrix.T) @ matrix


def _sources(matrix: Rows, scores: Scores, variance: AbstractVariance) -> list[_Source]:
    time, units, factors, overlap, _ = scores
    sources = []
    if units is not None:
        spread = units.scores @ units.scores.T
        sources.append(_Source(spread, 1.0, units.shares, units.df))
    if factors is not None and factors.scores is not None:
        error = factors.scores @ factors.scores.T
        df = jnp.where(jnp.diagonal(error) > 0, jnp.maximum(factors.series - 1, 1), 1e9)
        sources.append(_Source(error, 1.0, jnp.ones_like(df)[:, None], df))
    if time is None:
        return sources
    assert time.window is not None and time.shares is not None
    observed = time.observed.any(axis=0)[None]
    shared = TimeScores(time.scores, observed, matrix, None, time.window.mean()[None])
    projections, weights = variance.project(shared)
    over_time, share = (weights * projections) @ projections.T, jnp.ones((), matrix.dtype)
    if overlap is not None:
        # max(V_T − V_I, 0), as a share of V_T that is taken over all the restrictions at once.
        rows = _by_spread(matrix, sources[0].covariance)
        own = jnp.tensordot(rows, overlap, 1).reshape(-1, observed.shape[1])
        twice = variance.time_variance(shared._replace(scores=own, loadings=None)).sum()
        share = jnp.maximum(1 - divide(twice, jnp.sum((rows @ over_time) * rows)), 0)
    own_df = variance.degrees_of_freedom(time._replace(observed=observed))
    most = variance.degrees_of_freedom(shared)
    # Groups of dates cannot have more cosines between them than there are.
    df = jnp.minimum(own_df + jnp.zeros_like(time.window), 1e9)
    df *= jnp.minimum(divide(most, jnp.max(df[:, None] * time.shares, axis=0).sum()), 1)
    return [*sources, _Source(over_time, share, time.shares, df)]


def _noise(rows: Rows, source: _Source) -> Float[Array, " 2"]:
    """Σ tr B²/δ and Σ (tr B)²/δ over units or dates, each with its part B of the covariance.

    δ is its part of the degrees of freedom (Krishnamoorthy and Yu's match of two moments).
    """
    covariance, _, shares, df = source
    metric = rows.T @ rows
    sizes = jnp.diagonal(metric) * jnp.diagonal(covariance)

    def of_cell(share: Float[Array, " count"]) -> Float[Array, " 2"]:
        scale = root(share)
        part = metric @ (scale[:, None] * covariance * scale[None])
        held = divide(sizes @ (share**2 * df), sizes @ share)
        return divide(jnp.stack([jnp.sum(part * part.T), jnp.trace(part) ** 2]), held)

    return jax.lax.map(of_cell, shares.T).sum(axis=0)
