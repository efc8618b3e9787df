"""One regression on columns that are written out: least squares, or two-stage least squares."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.numerics.linalg import Orthonormal, column_lengths, orthonormalise, stored
from jaxfcf.core.status import Status

Columns = Float[Array, "_columns periods"]

ERROR_LIMIT = 1e-3  # a regression is ill-conditioned when its condition number × ε passes this


class Solution(NamedTuple):
    """coef = whitening′ right Σ_t z_t y_t, where z holds the instruments, or else the regressors.

    The two matrices stay apart because their product has the squared condition number. Entries of
    redundant columns are zero.
    """

    coef: Float[Array, "*units size"]
    whitening: Float[Array, "*units size size"]
    right: Float[Array, "*units size instruments"]
    residuals: Float[Array, "*units periods"]
    leverage: Float[Array, "*units periods"]  # h_t, or its mean P/T with instruments
    kept: Bool[Array, "*units size"]  # the columns that are not redundant
    moved: Bool[Array, "*units size"]  # those whose first-stage fit is not redundant either
    status: Int[Array, "*units"]

    def graded(
        self, needed: Bool[Array, "*#units size"], *faults: tuple[Array, Status]
    ) -> Int[Array, "*units"]:
        """The status, if the `needed` columns must be kept. `faults` are named before that."""
        return first_failure(
            ((self.status != Status.OK) & (self.status != Status.ILL_CONDITIONED), self.status),
            *faults,
            (jnp.any(needed & ~self.kept, axis=-1), Status.NOT_IDENTIFIED),
            (jnp.any(needed & ~self.moved, axis=-1), Status.IRRELEVANT_INSTRUMENT),
            (self.status != Status.OK, self.status),
        )


def joined(blocks: list[Array]) -> Array:
    """Their concatenation, as a plain copy. Fused with other work, a CPU does not vectorise it."""
    flat = jnp.concatenate([stored(block).ravel() for block in blocks])
    return jax.lax.optimization_barrier(flat).reshape(-1, *blocks[0].shape[1:])


def least_squares(w: Columns, z: Columns | None, y: Array, seen: Array) -> Solution:
    """y on the rows of w, by Gram–Schmidt. `seen` sums to the number of dates."""
    size, dates = len(w), jnp.round(seen.sum(dtype=y.dtype))
    lengths = column_lengths(w)
    stacked = joined([w, y[None]])
    plain = solved = orthonormalise(stacked, lengths)
    used = plain.kept.sum(dtype=y.dtype)
    if z is None:
        right = plain.combinations[:size, :size]
        residuals = plain.vectors[size]
        leverage = jnp.sum(plain.vectors[:size] ** 2, axis=0)
    else:
        first = orthonormalise(z, column_lengths(z))
        solved = orthonormalise(stacked @ first.vectors.T, lengths)
        right = solved.vectors[:size] @ first.combinations
        residuals = solved.combinations[size] @ stacked
        leverage = jnp.full_like(y, 1 - jnp.maximum(dates - used, 1) / jnp.maximum(dates, 1))
        used = jnp.maximum(used, first.kept.sum(dtype=y.dtype))
    whitening = solved.combinations[:size, :size]
    status = first_failure(
        (~jnp.isfinite(lengths.sum() + column_lengths(y)), Status.NOT_FINITE),
        (dates <= used, Status.TOO_FEW_DATES),
        (rounding_error(whitening, lengths) > ERROR_LIMIT, Status.ILL_CONDITIONED),
        (_dropped_more_than_rounding(w, plain, lengths), Status.ILL_CONDITIONED),
    )
    coef = -solved.combinations[size, :size]
    return Solution(coef, whitening, right, residuals, leverage, plain.kept, solved.kept, status)


def rounding_error(
    whitening: Float[Array, "*units rows size"], lengths: Float[Array, "*units size"]
) -> Float[Array, "*units"]:
    """ε times the condition number of the columns, once they are scaled to length one."""
    scaled = lengths[..., None, :] * jax.lax.stop_gradient(whitening)
    return jnp.sqrt(jnp.sum(scaled**2, axis=(-2, -1))) * jnp.finfo(lengths.dtype).eps


def leverage_inflation(
    leverage: Float[Array, "*cells"], instrumented: bool = False
) -> Float[Array, "*cells"]:
    """1/(1 − h), or its root with instruments.

    It is zero at a date that is fitted exactly, and so says nothing of the error.
    """
    exact = 1 - leverage < jnp.finfo(leverage.dtype).eps ** 0.5
    room = jnp.where(exact, 1, 1 - leverage)
    return jnp.where(exact, 0, 1 / (jnp.sqrt(room) if instrumented else room))


def _dropped_more_than_rounding(
    columns: Columns, basis: Orthonormal, lengths: Float[Array, " size"]
) -> Bool[Array, ""]:
    """Whether a float32 column that was dropped as redundant is more than a rounded copy.

    Beside an intercept, 1e6 + z has too little new length to be kept, and still holds z.
    """
    if columns.dtype == jnp.float64:
        return jnp.asarray(False)
    size = len(columns)
    rest, vectors, combinations = jax.lax.stop_gradient(
        (columns, basis.vectors[:size], basis.combinations[:size, :size])
    )
    shares = rest @ vectors.T @ combinations
    for _ in range(3):  # each pass removes the rounding of the one before
        rest -= rest @ vectors.T @ vectors
    rounding = jnp.finfo(rest.dtype).eps * jnp.sqrt(lengths**2 + shares**2 @ lengths**2)
    return jnp.any(~basis.kept & (column_lengths(rest) > rounding))


def first_failure(*checks: tuple[Bool[Array, "*#shape"], Status | Array]) -> Int[Array, "*shape"]:
    """The status of the first check that failed, or OK."""
    status = jnp.asarray(Status.OK, jnp.int32)
    for failed, code in reversed(checks):
        status = jnp.where(failed, jnp.asarray(code, jnp.int32), status)
    return status
