"""Joint inference: a linear combination of estimates has that combination of their scores."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfcf.core.inference.factor_error import with_variance
from jaxfcf.core.inference.intervals import Inference, inference_of
from jaxfcf.core.inference.scores import FactorScores, Scores, TimeScores, UnitScores
from jaxfcf.core.inference.variance import AbstractVariance
from jaxfcf.core.numerics.guarded import divide

Matrix = Float[Array, "rows columns"]


def row_by_row(scores: Scores) -> Scores:
    """The same scores, with every array written out and a row in it for each output."""
    time, _, factors, *_ = scores
    if time is not None:
        series = time.scores if time.loadings is None else time.loadings @ time.scores
        observed = jnp.broadcast_to(time.observed, series.shape)
        even = divide(observed.astype(series.dtype), observed.sum(1, series.dtype, keepdims=True))
        window = jnp.broadcast_to(1 if time.window is None else time.window, len(series))
        shares = even if time.shares is None else time.shares
        time = TimeScores(series, observed, None, shares, window.astype(series.dtype))
    if factors is not None:
        ones = jnp.ones_like(factors.variance)
        factors = with_variance(factors, factors.variance)._replace(
            series=factors.series * ones, retained=factors.retained * ones, scores=factors.scores
        )
    return scores._replace(time=time, factors=factors)


@dataclasses.dataclass
class _Rows:
    """One source of several estimates, stacked as (columns, batch, …), and the matrix for it."""

    matrix: Matrix
    stacked: Any

    def linear(self, rows: Float[Array, "columns batch *rest"]) -> Float[Array, "outputs *rest"]:
        return _product(self.matrix, rows)

    def pooled(self, sizes: Float[Array, "columns batch"], rows: Array) -> Array:
        """The mean of `rows`, weighted by the variance that each estimate brings."""
        sizes = jax.lax.stop_gradient(sizes + jnp.finfo(sizes.dtype).tiny ** 0.5)
        sizes = sizes.reshape(*sizes.shape, *[1] * (rows.ndim - 2))
        squares = jax.lax.stop_gradient(self.matrix**2)
        return divide(_product(squares, sizes * rows), _product(squares, sizes))

    def any(self, rows: Bool[Array, "columns batch *rest"]) -> Bool[Array, "outputs *rest"]:
        dtype = self.matrix.dtype
        return _product((self.matrix != 0).astype(dtype), rows.astype(dtype)) > 0


def _product(matrix: Matrix, rows: Array) -> Array:
    product = jnp.tensordot(matrix, rows, 1)
    return product.reshape(math.prod(product.shape[:2]), *product.shape[2:])


def _stacked(sources: Sequence[Any], matrices: Sequence[Matrix]) -> _Rows | None:
    pairs = [pair for pair in zip(sources, matrices, strict=True) if pair[0] is not None]
    if not pairs:
        return None

    def stack(*leaves: Array) -> Array:
        batch = len(leaves[0]) // pairs[0][1].shape[1]
        rows = jnp.concatenate(leaves)
        rows = rows.reshape(len(rows) // batch, batch, *rows.shape[1:])
        return jnp.where(jnp.isnan(rows), jnp.zeros_like(rows), rows)

    matrix = jnp.concatenate([matrix for _, matrix in pairs], axis=1)
    return _Rows(matrix, jax.tree.map(stack, *(source for source, _ in pairs)))


def combination(
    parts: list[Inference],
    matrices: list[Array],
    variance: AbstractVariance,
    value: Array | None = None,
    same_dates: bool = False,
) -> Inference:
    """Σ_k matrices[k] @ parts[k], where each part is flat and has its scores.

    A matrix with fewer columns than its part has rows acts on the part's first axis. `value`
    replaces the linear one, for a function whose Jacobians the matrices are. `same_dates` runs all
    rows' long-run variances over the same dates, for joint draws.
    """
    numbers = [(part.value, part.se) for part in parts]
    values, errors = (
        jnp.concatenate(
            [each.reshape(m.shape[1], -1) for each, m in zip(column, matrices, strict=True)]
        )
        for column in zip(*numbers, strict=True)
    )
    inputs = _Rows(jnp.concatenate(matrices, axis=1), None)
    if value is None:
        value = inputs.linear(jnp.where(jnp.isnan(values), 0, values))
        value = jnp.where(inputs.any(jnp.isnan(values)), jnp.nan, value)
    joint = _joint_scores([part.scores for part in parts], matrices, same_dates)
    factors = joint.factors
    if factors is not None:
        factors = factors._replace(series=factors.series.max(), retained=factors.retained.max())
    result = variance.uncertainty(joint._replace(factors=factors))
    # A function that is flat in every estimate has no first-order error to go by.
    unknown = inputs.any(jnp.isnan(errors)) | ~inputs.any(jnp.ones_like(errors, bool))
    unknown |= jnp.isinf(value)
    result = result._replace(variance=jnp.where(unknown, jnp.nan, result.variance))
    return inference_of(value, ~jnp.isnan(value), result)._replace(scores=joint)


def _joint_scores(each: list[Any], matrices: list[Array], same_dates: bool) -> Scores:
    widest = max((s.factors.scores.shape[1] for s in each if s.factors is not None), default=0)  # type: ignore[union-attr]
    each = [scores._replace(factors=_widened(scores.factors, widest)) for scores in each]
    time, units, factors, overlap, product = (
        _stacked(sources, matrices) for sources in zip(*each, strict=True)
    )
    return Scores(
        _joint_time(time, same_dates) if time else None,
        _joint_units(units) if units else None,
        _joint_factors(factors) if factors else None,
        overlap.linear(overlap.stacked) if overlap else None,
        _product(product.matrix**2, product.stacked) if product else None,
    )


def _joint_time(rows: _Rows, same_dates: bool) -> TimeScores:
    scores, observed, _, shares, window = rows.stacked
    sizes = jnp.sum(scores**2, axis=2)
    dates = _Rows(jnp.ones_like(rows.matrix), None) if same_dates else rows
    # A row without this source keeps all dates, so that it limits nothing.
    observed = dates.any(observed)
    absent = ~observed.any(axis=1, keepdims=True)
    shares = jnp.where(absent, 1 / observed.shape[1], rows.pooled(sizes, shares))
    return TimeScores(
        rows.linear(scores), observed | absent, None, shares, rows.pooled(sizes, window)
    )


def _joint_units(rows: _Rows) -> UnitScores:
    """Each unit holds a part of its average's degrees of freedom. Groups then get Welch's."""
    scores, shares, df = rows.stacked
    sizes = jnp.sum(scores**2, axis=2)
    joint = rows.pooled(sizes, shares)
    held = divide(rows.pooled(sizes, shares**2 * df[:, :, None]), joint)
    spread = jnp.sum(divide(joint**2, held), axis=1)
    absent = spread == 0
    joint = jnp.where(absent[:, None], 1 / joint.shape[1], joint)
    return UnitScores(rows.linear(scores), joint, jnp.where(absent, 1e9, divide(1, spread)))


def _joint_factors(rows: _Rows) -> FactorScores:
    scores = rows.linear(rows.stacked.scores)
    variance = jnp.sum(scores**2, axis=1)
    series, retained = (
        jnp.full_like(variance, each.max()) for each in (rows.stacked.series, rows.stacked.retained)
    )
    return FactorScores(
        jnp.ones_like(variance)[:, None], variance[:, None, None], series, retained, scores
    )


def _widened(factors: FactorScores | None, series: int) -> FactorScores | None:
    """Fits may have different numbers of series. Those that they share come first in both."""
    if factors is None or factors.scores is None:
        return None
    padding = ((0, 0), (0, series - factors.scores.shape[1]))
    return factors._replace(scores=jnp.pad(factors.scores, padding))
