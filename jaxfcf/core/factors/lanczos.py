"""A shortcut to the leading principal components, which proves its own answer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.factors.eigen import Gram, descending_eigenpairs
from jaxfcf.core.factors.pca import PCA, scaled, scores_and_loadings, stored_for_gram
from jaxfcf.core.factors.rank import Spectrum
from jaxfcf.core.factors.rank_ratios import AbstractRatioRule, EigenvalueRatio, GrowthRatio
from jaxfcf.core.factors.source import Factors, with_constant
from jaxfcf.core.numerics import loops
from jaxfcf.core.numerics.guarded import divide

_LEAST_SPLIT = 96  # rows; with fewer, copying a quarter of a product costs more than computing it


class Leading(NamedTuple):
    """The chosen rank and its eigenvectors, and whether they are certain to be the exact ones."""

    rank: Int[Array, ""]
    vectors: Float[Array, "size width"]
    certain: Bool[Array, ""]


def _trace(gram: Gram) -> Float[Array, ""]:
    """`jnp.trace` reads every entry."""
    return gram.ravel()[:: len(gram) + 1].sum()


def step_count(source: PCA) -> int:
    """Enough steps for strong factors to converge, and to bound the eigenvalues a rule reads."""
    return 12 + (source.rank if isinstance(source.rank, int) else source.rank.max_rank)


def applies(source: object, shape: tuple[int, ...]) -> bool:
    """Whether the shortcut can prove this source's choice, on a matrix large enough to gain."""
    return (
        type(source) is PCA  # a subclass may choose otherwise
        and (
            type(source.rank) in (GrowthRatio, EigenvalueRatio)
            or (type(source.rank) is int and source.rank > 0)
        )
        and min(shape) >= 2 * step_count(source)
    )


def ritz_pairs(
    gram: Gram, steps: int, width: int
) -> tuple[Float[Array, " steps"], Float[Array, "width size"]]:
    """Lanczos with full reorthogonalisation. The k-th Ritz value is at most the k-th eigenvalue."""
    start = np.random.default_rng(0).standard_normal(len(gram)).astype(gram.dtype)
    exhausted = jnp.finfo(gram.dtype).eps ** 0.5 * _trace(gram)

    def step(
        state: tuple[Array, Array, Array, Array], index: Int[Array, ""]
    ) -> tuple[tuple, Array]:
        basis, vector, previous, beta = state
        basis = jax.lax.dynamic_update_index_in_dim(basis, vector, index, 0)
        image = gram @ vector
        alpha = image @ vector
        image -= alpha * vector + beta * previous
        image -= (basis @ image) @ basis
        beta = jnp.sqrt(image @ image)
        beta = jnp.where(beta > exhausted, beta, 0)
        return (basis, divide(image, beta), vector, beta), jnp.stack([alpha, beta])

    first = jnp.asarray(start / np.linalg.norm(start))
    state = (jnp.zeros((steps, len(gram)), gram.dtype), first, first, jnp.zeros((), gram.dtype))
    (basis, *_), bands = loops.small_scan(step, state, jnp.arange(steps))
    lower = bands[:, :1] * np.eye(steps, dtype=gram.dtype)
    lower += bands[None, :, 1] * np.eye(steps, k=-1, dtype=gram.dtype)
    values, mixtures = descending_eigenpairs(lower)
    return values, mixtures.T[:width] @ basis


def _ratio_choice(
    rule: AbstractRatioRule, ritz: Float[Array, " steps"], trace: Float[Array, ""]
) -> tuple[Int[Array, ""], Float[Array, ""], Bool[Array, ""]]:
    """The rank, a ceiling to be proved for the next eigenvalue, and whether that settles the rank.

    Up to the rank the Ritz values are exact. Past it each eigenvalue lies between its Ritz value
    and the ceiling, which bounds every ratio that the rule compares.
    """
    values, position = ritz[: rule.max_rank + 1], jnp.arange(rule.max_rank + 1)
    smallest = rule.size(values, trace - jnp.cumsum(values))
    rank = jnp.argmax(divide(smallest[:-1], smallest[1:])) + 1
    ceiling = 1.1 * values[rank]
    highest = jnp.where(position < rank, values, ceiling)
    tails = trace - jnp.cumsum(highest)
    largest = jnp.where(tails > 0, rule.size(highest, tails), jnp.inf)
    rivals = jnp.where(position[1:] == rank, 0, largest[:-1] / smallest[1:])
    margin = 1 + jnp.finfo(ritz.dtype).eps ** 0.5 * 100
    settled = smallest[rank - 1] / largest[rank] > margin * rivals.max()
    # The rule lowers max_rank where eigenvalues vanish.
    full = ritz[rule.max_rank + rule.spare - 1] > jnp.finfo(ritz.dtype).eps ** 0.5 * ritz[0]
    return rank, ceiling, settled & full


def lanczos_leading(gram: Gram, source: PCA, width: int) -> Leading:
    """The leading eigenvectors by Lanczos, with a proof that none was missed."""
    ritz, vectors = ritz_pairs(gram, step_count(source), width)
    if isinstance(source.rank, AbstractRatioRule):
        rank, ceiling, settled = _ratio_choice(source.rank, ritz, _trace(gram))
    else:
        rank = jnp.asarray(source.rank)
        ceiling = (ritz[rank - 1] + ritz[rank]) / 2
        settled = ritz[rank - 1] > jnp.finfo(gram.dtype).eps ** 0.5 * ritz[0]
    vectors = jnp.where((jnp.arange(width) < rank)[:, None], vectors, 0)
    images = ritz[:width, None] * vectors

    # ceiling − (G − VΘV′) is positive definite only if all other eigenvalues are below it.
    deflated = gram - sum(
        row[:, None] * vector[None] for row, vector in zip(images, vectors, strict=True)
    )
    shifted = jnp.where(jnp.eye(len(gram), dtype=bool), ceiling, 0) - deflated
    separated = jnp.isfinite(jax.lax.linalg.cholesky(shifted, symmetrize_input=False)[-1, -1])
    # By Davis and Kahan, the subspace is then off by at most the residual over the gap.
    residual = jnp.linalg.norm(vectors @ gram - images)
    accurate = residual < jnp.finfo(gram.dtype).eps ** (2 / 3) * (ritz[rank - 1] - ceiling)
    return Leading(
        rank.astype(jnp.int32), vectors.T, settled & separated & accurate & (rank <= width)
    )


def _symmetric_product(rows: Float[Array, "size length"]) -> Gram:
    """rows @ rows′, with the lower left quarter copied from its mirror image."""
    if len(rows) < _LEAST_SPLIT:
        return rows @ rows.T
    half = len(rows) // 16 * 8
    top, bottom = rows[:half] @ rows.T, rows[half:] @ rows[half:].T
    return jnp.block([[top], [top[:, half:].T, bottom]])


def quick_factors(
    source: PCA, x: Float[Array, "periods series"], width: int, retry: bool
) -> tuple[Factors, Bool[Array, ""]]:
    """`source.extract(x)` for a complete x, cut to `width` factors, and whether it can be trusted.

    With `retry`, an answer that cannot be proved is replaced at once by the full decomposition.
    """
    usable, everywhere = jnp.asarray(True), jnp.ones(len(x), bool)
    if source.standardize:
        x, centre, scale = scaled(x, everywhere)
        # A constant series has a scale of at most the rounding of its mean. Squares may overflow.
        limits = jnp.finfo(x.dtype)
        least = 32 * len(x) * limits.eps * jnp.abs(centre) + limits.tiny**0.5 / limits.eps
        usable = jnp.all((scale > least) & (scale < jnp.inf))
    x = stored_for_gram(x)
    gram = _symmetric_product(x if x.shape[0] <= x.shape[1] else x.T)
    periods, series = (jnp.asarray(length, x.dtype) for length in x.shape)

    def exactly() -> Leading:
        eigenvalues, vectors = descending_eigenpairs(gram)
        spectrum = Spectrum(eigenvalues / (periods * series), periods, series, x)
        rank = source.choose(spectrum).astype(jnp.int32)
        leading = jnp.where((jnp.arange(width) < rank)[None], vectors[:, :width], 0)
        return Leading(rank, leading, rank <= jnp.minimum(width, spectrum.numerical_rank))

    leading = lanczos_leading(gram, source, width)
    if retry:
        leading = loops.cond(leading.certain, lambda: leading, exactly)
    values, loadings = scores_and_loadings(x, leading.vectors, periods)
    # The compiler drops the eigenvalues unless the user asks for them.
    eigenvalues = descending_eigenpairs(gram)[0] / (periods * series)
    limit = None
    if isinstance(source.rank, AbstractRatioRule):
        limit = source.rank.limit(Spectrum(eigenvalues, periods, series, x))
    found = (values, leading.rank, everywhere, jnp.asarray(True), x, loadings, loadings)
    factors = Factors(
        *found, constant=False, eigenvalues=eigenvalues, max_rank=limit, converged=jnp.asarray(True)
    )
    trusted = leading.certain & usable & jnp.isfinite(_trace(gram))
    return (with_constant(factors) if source.has_constant else factors), trusted
