"""The covariance matrix of several estimates, from their scores."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfcf.core.inference.clustered import Clustered
from jaxfcf.core.inference.scores import Scores, TimeScores
from jaxfcf.core.inference.variance import AbstractVariance
from jaxfcf.core.numerics.guarded import divide, root

Square = Float[Array, "count count"]


def covariance(se: Float[Array, " count"], scores: Scores, variance: AbstractVariance) -> Square:
    """V_N + (V_T − V_I)₊ + V_F as matrices, rescaled so that the diagonal is se².

    (·)₊ drops negative eigenvalues, as a single variance takes max(·, 0). With two keys of clusters
    it applies to the whole sum. A row without a standard error is NaN.
    """
    known = ~jnp.isnan(se)
    se = jnp.where(known, se, 0)

    def standardised(rows: Array) -> Array:
        scale = divide(1, se).reshape(-1, *[1] * (rows.ndim - 1))
        return jnp.where(jnp.isnan(rows), 0, rows) * scale

    total = jnp.zeros((len(se), len(se)), se.dtype)
    for source in (scores.units, scores.factors):
        if source is not None and source.scores is not None:
            total += standardised(source.scores) @ standardised(source.scores).T
    if (time := scores.time) is not None:
        assert time.window is not None
        dates = jnp.any(time.observed & known[:, None], axis=0, keepdims=True)
        window = jnp.nan_to_num(jnp.mean(time.window, where=known, keepdims=True), nan=1)

        def long_run(rows: Float[Array, "count periods"]) -> Square:
            projections, weights = variance.project(TimeScores(rows, dates, window=window))
            products = (weights * projections) @ projections.T
            return (products + products.T) / 2

        shared = long_run(standardised(time.scores))
        if scores.overlap is not None:
            units = standardised(scores.overlap).swapaxes(0, 1)
            shared, _ = jax.lax.scan(lambda left, own: (left - long_run(own), None), shared, units)
        two_way = isinstance(variance, Clustered)
        total = _positive_part(total + shared) if two_way else total + _positive_part(shared)
    scale = divide(se, root(jnp.diagonal(total)))
    return jnp.where(known[:, None] & known[None], scale[:, None] * scale[None] * total, jnp.nan)


@jax.custom_jvp
def _positive_part(matrix: Square) -> Square:
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * jnp.maximum(values, 0)[None]) @ vectors.T


@_positive_part.defjvp
def _positive_part_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Divided differences of max(λ, 0). The derivative of `eigh` would be NaN at any tie."""
    values, vectors = jnp.linalg.eigh(primals[0])
    kept, sizes = jnp.maximum(values, 0), jnp.abs(values)
    slopes = divide(kept[:, None] + kept[None], sizes[:, None] + sizes[None])
    change = vectors @ (slopes * (vectors.T @ tangents[0] @ vectors)) @ vectors.T
    return _positive_part(*primals), change
