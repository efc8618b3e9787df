"""Joint inference: a linear combination of estimates has that combination of their scores."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxfcf.core.inference.factor_error import with_variance
from jaxfcf.core.inference.infer import Question, estimate_of
from jaxfcf.core.inference.intervals import Estimate
from jaxfcf.core.inference.scores import FactorScores, Scores, TimeScores, UnitScores
from jaxfcf.core.inference.variance import AbstractVariance
from jaxfcf.core.numerics.guarded import divide
from jaxfcf.errors import InputError
from jaxfcf.runtime.precision import compiled, is_concrete, require_x64_for_float64

Matrix = Float[Array, "rows columns"]


class Origin(NamedTuple):
    """How to get an estimate's scores, which are computed only when it is combined."""

    scores: Callable[[], Scores]  # a row for each value, in the order of the flattened estimate
    variance: AbstractVariance
    panel: tuple[int, ...]  # (N, T)
    clusters: Any


def with_origin(estimate: Estimate, question: Question) -> Estimate:
    """The estimate that answers `question`, ready to be combined with others."""
    scores = functools.partial(_question_scores, question)
    shape, clusters = question.model.dose.shape, question.averaging.clusters
    return estimate._remembering(Origin(scores, question.variance, shape, clusters))


def delta(function: Callable[..., ArrayLike], *estimates: Estimate) -> Estimate:
    """A differentiable function of estimates, with its standard error, by the delta method.

    `function` takes the estimates' values, and returns a number or an array. The estimates may
    come from different fits, but must be for the same units and dates, with the same variance.
    Under jit or vmap, compute them in the same function as `delta`. The interval is poor where
    the function bends sharply within it, as a ratio does whose denominator may be zero.

    Examples:
        >>> ratio = fcf.delta(lambda a, b: a / b, fit.effect(fit.dose + 1), fit.ame())
        >>> round(float(ratio.value), 6)
        1.0
    """
    if not callable(function):
        raise InputError(f"delta takes a function first, and then estimates, not {function!r}.")
    common_origin(estimates)
    values = [estimate.value for estimate in estimates]
    require_x64_for_float64(values)

    def flat(*values: Array) -> tuple[Array, Array]:
        try:
            result = jnp.asarray(function(*values), values[0].dtype)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                "delta could not differentiate the function. Write it with jax.numpy in place of "
                "NumPy or math, and without float()."
            ) from error
        return result.reshape(-1), result

    jacobians, value = jax.jacfwd(flat, tuple(range(len(values))), has_aux=True)(*values)
    matrices = [jacobian.reshape(value.size, -1) for jacobian in jacobians]
    return _combined(estimates, matrices, value.reshape(-1), value.shape, False)


def combine(matrix: ArrayLike, estimates: Sequence[Estimate], same_dates: bool = False) -> Estimate:
    """Σ_k matrix[m, k] estimates[k] for each m, entry by entry. It has a new first axis.

    `same_dates` runs all rows' long-run variances over the same dates, for joint draws.
    """
    common_origin(estimates)
    matrix, shape = np.asarray(matrix, estimates[0].value.dtype), estimates[0].value.shape
    columns = list(matrix.T[:, :, None])
    return _combined(estimates, columns, None, (len(matrix), *shape), same_dates)


def along_first_axis(matrix: ArrayLike, estimate: Estimate) -> Estimate:
    """Σ_k matrix[m, k] estimate[k] for each m."""
    matrix = jnp.asarray(matrix, estimate.value.dtype)
    return _combined([estimate], [matrix], None, (len(matrix), *estimate.value.shape[1:]), False)


def entries(estimate: Estimate) -> list[Estimate]:
    """The estimates along the first axis, each with its own scores. They must not be traced."""
    origin, count = common_origin([estimate]), len(estimate.value)
    scores = origin.scores()

    def entry(position: int) -> Estimate:
        own = jax.tree.map(lambda leaf: np.split(np.asarray(leaf), count)[position], scores)
        numbers = jax.tree.map(lambda leaf: np.asarray(leaf)[position, ...], estimate)
        return numbers._remembering(origin._replace(scores=lambda: own))  # type: ignore[no-any-return]

    return [entry(position) for position in range(count)]


def common_origin(estimates: Sequence[Estimate]) -> Origin:
    """The first estimate's origin, once it is clear that all can be combined."""
    if not estimates or not all(isinstance(each, Estimate) for each in estimates):
        raise InputError(
            "delta takes estimates such as fit.ame(). A table's rows have no scores: ask "
            "result.fit, or result.fits[horizon], for the estimates."
        )
    origins = [getattr(each, "_origin", None) for each in estimates]
    first = origins[0]
    if first is None or any(origin is None for origin in origins):
        raise InputError(
            "An estimate has no scores: it was made by hand, or has passed into or out of jit or "
            "vmap. Call delta in the function that asks the fit for the estimates."
        )
    for other in filter(None, origins[1:]):
        if other.panel != first.panel:
            raise InputError(
                f"The estimates are from panels of shapes {first.panel} and {other.panel}. They "
                "must share their units and dates. To leave cells out, set them to NaN."
            )
        if not (_same(other.variance, first.variance) and _same(other.clusters, first.clusters)):
            raise InputError("The estimates differ in variance= or cluster=. Give all the same.")
    return first  # type: ignore[no-any-return]


def _same(first: Any, second: Any) -> bool:
    """Equal settings, as far as can be seen. A bootstrap's key does not count."""
    if jax.tree.structure(first) != jax.tree.structure(second):  # type: ignore[operator]
        return False
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(
        np.array_equal(*pair)
        for pair in pairs
        if is_concrete(pair) and not jnp.issubdtype(jnp.result_type(pair[0]), jax.dtypes.prng_key)
    )


def _combined(
    estimates: Sequence[Estimate],
    matrices: list[Any],
    value: Array | None,
    shape: tuple[int, ...],
    same_dates: bool,
) -> Estimate:
    origins = [each._origin for each in estimates]
    numbers = [(each.value, each.se) for each in estimates]
    scores = [origin.scores() for origin in origins]
    variance = origins[0].variance
    estimate, joint = _infer(scores, numbers, matrices, value, variance, shape, same_dates)
    return estimate._remembering(origins[0]._replace(scores=lambda: joint))


@compiled()
def _question_scores(question: Question) -> Scores:
    def single(one: Question) -> Scores:
        return _row_by_row(one.scores(one.several_units is not False, joint=True))

    scores = question.mapped(single)
    if question.each_dose:
        scores = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), scores)
    return scores  # type: ignore[no-any-return]


def _row_by_row(scores: Scores) -> Scores:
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


@compiled("shape", "same_dates")
def _infer(
    scores: list[Scores],
    numbers: list[tuple[Array, Array]],
    matrices: list[Array],
    value: Array | None,
    variance: AbstractVariance,
    shape: tuple[int, ...],
    same_dates: bool,
) -> tuple[Estimate, Scores]:
    """The combination's estimate and scores. Without `value`, it is the linear one."""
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
    joint = _joint_scores(scores, matrices, same_dates)
    factors = joint.factors
    if factors is not None:
        factors = factors._replace(series=factors.series.max(), retained=factors.retained.max())
    result = variance.uncertainty(joint._replace(factors=factors))
    # A function that is flat in every estimate has no first-order error to go by.
    unknown = inputs.any(jnp.isnan(errors)) | ~inputs.any(jnp.ones_like(errors, bool))
    unknown |= jnp.isinf(value) | jnp.isinf(result.variance)
    result = result._replace(variance=jnp.where(unknown, jnp.nan, result.variance))
    estimate = estimate_of(value, ~jnp.isnan(value), result, variance)
    return jax.tree.map(
        lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]) if shape else leaf[0], estimate
    ), joint


def _joint_scores(each: list[Scores], matrices: list[Array], same_dates: bool) -> Scores:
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
