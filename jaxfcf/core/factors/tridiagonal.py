"""A shortcut to a few leading eigenpairs, however close their eigenvalues are.

The matrix is reduced to a tridiagonal one, bisection finds the eigenvalues, and inverse iteration
their vectors. Most of the work in a full decomposition goes into vectors that nobody reads.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfcf.core.factors.eigen import Eigenpairs, Gram, descending_eigenpairs
from jaxfcf.core.numerics import loops

# With each eigenvalue known to 2⁻³⁴ of the trace, two inverse iterations reach rounding error.
_HALVINGS = 33
_BRACKET = 2.0 ** -(_HALVINGS + 1)
_ROWS_AT_ONCE = 5  # few enough that a minor does not underflow


def applies(size: int, count: int, dtype: jnp.dtype) -> bool:
    """Whether the shortcut gains. In float32, rounding alone would be too much for its proof."""
    return dtype == jnp.float64 and size >= 3 * (count + 1)


def leading_eigenpairs(gram: Gram, count: int) -> Eigenpairs:
    """`descending_eigenpairs`, as far as the first `count` pairs and the trace go.

    The later eigenvalues are replaced by their mean, and their vectors are left out. An answer
    that cannot be proved gives way to the full decomposition. So does any device but a CPU, since
    each step of these short loops would be a launch there.
    """

    def fully(gram: Gram) -> Eigenpairs:
        values, vectors = descending_eigenpairs(gram)
        return values, vectors[:, :count]

    def quickly(gram: Gram) -> Eigenpairs:
        pairs, proved = bisected_eigenpairs(gram, count)
        return loops.cond(proved, lambda: pairs, lambda: fully(gram))

    return jax.lax.platform_dependent(jax.lax.stop_gradient(gram), cpu=quickly, default=fully)


def bisected_eigenpairs(gram: Gram, count: int) -> tuple[Eigenpairs, Bool[Array, ""]]:
    """The pairs, and whether each vector is proved to be within an angle of ε^⅔ of the true one."""
    # LAPACK reads by columns, so it takes the transpose without a copy.
    reflectors, diagonal, beside, scales = jax.lax.linalg.tridiagonal(gram.T)
    trace = diagonal.sum()
    diagonal, beside = diagonal / trace, beside / trace
    located = _bisection(diagonal, beside, count + 1)
    rows = _reflected(_inverse_iteration(diagonal, beside, located[:-1]), reflectors.T, scales)
    rows *= jax.lax.rsqrt(jnp.sum(rows**2, axis=1, keepdims=True))

    # By Davis and Kahan, a vector is off by at most its residual over the gap to its neighbours.
    images = rows @ gram
    values = jnp.sum(images * rows, axis=1)
    residuals = jnp.sqrt(jnp.sum((images - values[:, None] * rows) ** 2, axis=1))
    bounds = trace * jnp.pad(located, (1, 0), constant_values=2)
    gaps = jnp.minimum(bounds[:-2] - values, values - bounds[2:]) - trace * _BRACKET
    epsilon = jnp.finfo(gram.dtype).eps
    # The mean must not hide that the later eigenvalues vanish, which lowers a rule's limit.
    proved = jnp.all(residuals < epsilon ** (2 / 3) * gaps) & (located[-1] > epsilon**0.5)
    later = len(gram) - count
    values = jnp.pad(values, (0, later), constant_values=(trace - values.sum()) / later)
    return (values, rows.T), proved


def _bisection(
    diagonal: Float[Array, " size"], beside: Float[Array, " size-1"], count: int
) -> Float[Array, " count"]:
    """The largest eigenvalues of a tridiagonal matrix, all of whose eigenvalues are in [0, 1].

    As many exceed μ as the leading minors of the matrix less μI keep their sign (Sturm). Division
    is slow, so the minors are rescaled only every few rows. A minor of zero may give NaN.
    """
    padding = -len(diagonal) % _ROWS_AT_ONCE
    diagonal = jnp.pad(diagonal, (0, padding), constant_values=-1)
    entries = jnp.stack([diagonal, jnp.pad(beside**2, (1, padding))], axis=1)

    def halve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        middle, step = state

        def eliminate(state: tuple[Array, Array], rows: Array) -> tuple[tuple[Array, Array], None]:
            (minor, surplus), before = state, jnp.ones_like(middle)
            for k in range(_ROWS_AT_ONCE):
                minor, before = (rows[k, 0] - middle) * minor - rows[k, 1] * before, minor
                surplus = jnp.where((minor >= 0) == (before >= 0), surplus + 1, surplus)
            return (minor / before, surplus), None

        start = (jnp.ones_like(middle), -jnp.arange(count, dtype=middle.dtype))
        (ratio, surplus), _ = loops.scan(eliminate, start, entries.reshape(-1, _ROWS_AT_ONCE, 2))  # type: ignore[assignment]
        # 0 × ratio passes on a NaN, so that a count which it spoiled fails the proof.
        return (middle + jnp.where(surplus > 0, step, -step) + 0 * ratio, step / 2), None

    start = (jnp.full(count, 0.5, diagonal.dtype), jnp.asarray(0.25, diagonal.dtype))
    return loops.small_scan(halve, start, length=_HALVINGS)[0][0]


def _inverse_iteration(
    diagonal: Float[Array, " size"], beside: Float[Array, " size-1"], shifts: Float[Array, " count"]
) -> Float[Array, "count size"]:
    """The eigenvector nearest to each shift, at any length. The systems are solved as one."""
    shifted = (diagonal[None] - shifts[:, None]).ravel()
    below, above = (jnp.tile(jnp.pad(beside, ends), len(shifts)) for ends in ((1, 0), (0, 1)))
    column = jnp.asarray(np.random.default_rng(0).standard_normal((len(shifted), 1)), shifts.dtype)
    for _ in range(2):
        column = jax.lax.linalg.tridiagonal_solve(below, shifted, above, column)
    return column.reshape(len(shifts), -1)


def _reflected(
    rows: Float[Array, "count size"],
    reflectors: Float[Array, "size size"],
    scales: Float[Array, " size-1"],
) -> Float[Array, "count size"]:
    """Each row times Q′, for Q = Π_k (I − τ_k v_k v_k′). Row k of `reflectors` ends in v_k."""
    row, column = np.indices((len(scales), len(reflectors)))
    vectors = jnp.where(column > row + 1, reflectors[:-1], (column == row + 1).astype(rows.dtype))

    def reflect(rows: Array, vector: Array) -> tuple[Array, None]:
        return rows - (rows @ vector)[:, None] * vector[None], None

    return loops.small_scan(reflect, rows, jnp.sqrt(scales)[:, None] * vectors, reverse=True)[0]
