"""Small factorisations that skip redundant columns.

They are written in plain array operations. LAPACK has no way to skip a column, and its batched
calls can deadlock when several CPU computations run at once.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.numerics import loops
from jaxfcf.core.numerics.guarded import divide, root

MOST_UNROLLED = 12  # columns; a program's length grows with their number


class Orthonormal(NamedTuple):
    """`vectors = combinations @ columns`, row by row.

    The leading rows are orthonormal, or zero where the column was redundant. A trailing row is
    the residual of its column on the leading ones.
    """

    vectors: Float[Array, "columns length"]
    combinations: Float[Array, "columns columns"]
    kept: Bool[Array, " leading"]


def redundancy_tolerance(dtype: jnp.dtype) -> float:
    """A column is redundant when less than this share of its length is new.

    In float64 the limit leaves room for the error of an estimated factor, so that a control equal
    to a factor is recognised. Float32 has no such room.
    """
    return 1e-9 if dtype == jnp.float64 else 32 * float(jnp.finfo(dtype).eps)


@jax.custom_jvp
def orthonormalise(
    columns: Float[Array, "columns length"], lengths: Float[Array, " leading"]
) -> Orthonormal:
    """Modified Gram–Schmidt on the first `len(lengths)` columns, in order.

    Redundancy is judged against `lengths`. With the outcome as a trailing column this solves least
    squares as stably as Householder's QR does.
    """
    count = len(columns)
    index = jnp.arange(count)
    floor = redundancy_tolerance(columns.dtype) * lengths

    # The pivot's rows are carried apart, so that the others can be updated in place.
    def step(state: tuple[Array, ...], pivot: Int[Array, ""]) -> tuple[tuple, Bool[Array, ""]]:
        vectors, combinations, vector, combination = state
        products = vectors @ vector
        length = root(products[pivot])
        kept = length > floor[pivot]
        inverse = divide(1, jnp.where(kept, length, 0))
        own = jnp.where(index == pivot, 0, 1).astype(columns.dtype)[:, None]
        shares = jnp.where(index > pivot, -products * inverse * inverse, 0)
        shares = jnp.where(index == pivot, inverse, shares)[:, None]
        vectors = own * vectors + shares * vector[None]
        combinations = own * combinations + shares * combination[None]
        following = jnp.minimum(pivot + 1, count - 1)
        return (vectors, combinations, vectors[following], combinations[following]), kept

    identity = jnp.eye(count, dtype=columns.dtype)
    start = (columns, identity, columns[0], identity[0])
    (vectors, combinations, *_), kept = loops.scan(step, start, jnp.arange(len(lengths)))
    return Orthonormal(vectors, combinations, kept)


@orthonormalise.defjvp
def _orthonormalise_jvp(primals: tuple, tangents: tuple) -> tuple[Orthonormal, Orthonormal]:
    """With V = CA, dV = C dA − ΦV and dC = −ΦC. The lower triangle Φ keeps the rows orthogonal."""
    found = orthonormalise(*primals)
    pushed = found.combinations @ tangents[0]
    products = pushed @ found.vectors.T
    row, column = np.indices(products.shape)
    share = ((column < row) + (column == row) / 2) * (column < len(found.kept))
    turn = share.astype(products.dtype) * (products + products.T)
    unmoved = np.zeros(found.kept.shape, jax.dtypes.float0)
    moved = (pushed - turn @ found.vectors, -turn @ found.combinations, unmoved)
    return found, Orthonormal(*moved)  # type: ignore[arg-type]


def stored(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The same values, computed once and written to memory with the last axis contiguous.

    A barrier alone would let the compiler choose the layout, which a flat array does not have. The
    first one keeps the flattening out of the loop that computes the values.
    """
    barrier = jax.lax.optimization_barrier
    return barrier(barrier(values).ravel()).reshape(values.shape)


def column_sums(matrix: Float[Array, "*batch rows columns"]) -> Float[Array, "*batch columns"]:
    """As a product. A CPU would run `sum`, and all the work that leads to it, down the columns."""
    return jnp.einsum("...r,...rc->...c", jnp.ones(matrix.shape[:-1], matrix.dtype), matrix)


def combination(
    weights: Float[Array, "*#batch count"], rows: Float[Array, "*#batch count length"]
) -> Float[Array, "*batch length"]:
    """Σ_k weights_k rows_k. A CPU vectorises a sum that is written out, and not `sum` or `@`."""
    if not 0 < (count := weights.shape[-1]) <= MOST_UNROLLED:
        return jnp.sum(weights[..., None] * rows, axis=-2)
    parts = (weights[..., k, None] * rows[..., k, :] for k in range(count))
    return functools.reduce(operator.add, parts)


def column_lengths(columns: Float[Array, "*columns length"]) -> Float[Array, "*columns"]:
    """Euclidean lengths, for comparisons only: no gradient flows through them."""
    return jnp.sqrt(jnp.sum(jax.lax.stop_gradient(columns) ** 2, axis=-1))


def whitener(gram: Float[Array, "size size *batch"]) -> Float[Array, "size size *batch"]:
    """The inverse Cholesky factor U, so that U G U′ = I and G⁻¹ = U′U.

    A redundant column gets a zero row. The batch axes come last, where they vectorise.
    """
    size = len(gram)
    index = jnp.arange(size).reshape(size, *[1] * (gram.ndim - 1))
    column = index.swapaxes(0, 1)
    floor = 16 * size * jnp.finfo(gram.dtype).eps

    # Each column of U takes the place of one of G that is done with.
    def elimination(own: Array, pivot: Int[Array, ""]) -> tuple[Array, Array, Array]:
        square = own[pivot]
        inverse = divide(1, root(jnp.where(square > floor * gram[pivot, pivot], square, 0)))
        scaled = own * inverse[None]
        replaced = (index == pivot) | ((index > pivot) & (column == pivot))
        shares = jnp.where(index > pivot, -scaled[:, None], (index == pivot).astype(gram.dtype))
        row = jnp.where(column == pivot, inverse[None, None], scaled[None])
        return (~replaced).astype(gram.dtype), shares, row

    # A step's parts are made in the one before, so that its update is in place and vectorises.
    def step(state: tuple[Array, ...], following: Int[Array, ""]) -> tuple[tuple, None]:
        rows, kept, shares, row = state
        rows = kept * rows + shares * row
        return (rows, *elimination(rows[following], following)), None

    kept = jnp.ones((size, *column.shape[1:]), gram.dtype)
    idle = (gram, kept, jnp.zeros_like(gram[:, :1]), jnp.zeros_like(gram[:1]))
    (rows, *_), _ = loops.scan(step, idle, jnp.arange(size + 1) % size)
    return jnp.where(column <= index, rows, 0)


def pseudo_inverse(gram: Float[Array, "size size *batch"]) -> Float[Array, "size size *batch"]:
    """The inverse of a Gram matrix on its non-redundant columns, and zero on the others."""
    rows = whitener(gram)
    return jnp.sum(rows[:, :, None] * rows[:, None], axis=0)
