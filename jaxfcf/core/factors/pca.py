"""Principal components of the auxiliary panel."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.factors.eigen import descending_eigenpairs, leading_eigenvectors
from jaxfcf.core.factors.em import Common, fill_by_em
from jaxfcf.core.factors.rank import AbstractRankRule, Spectrum
from jaxfcf.core.factors.rank_ratios import GrowthRatio
from jaxfcf.core.factors.source import (
    AbstractFactorSource,
    Factors,
    alternate_halves,
    with_constant,
)
from jaxfcf.core.numerics.guarded import divide, root
from jaxfcf.core.numerics.linalg import column_lengths, orthonormalise
from jaxfcf.core.validation import require_count
from jaxfcf.errors import InputError
from jaxfcf.wording import Message


class Components(NamedTuple):
    """F̂ with F̂′F̂/T = I, and Λ̂ = X′F̂/T. Columns past the rank are zero."""

    values: Float[Array, "periods width"]
    loadings: Float[Array, "series width"]
    rank: Int[Array, ""]
    spectrum: Spectrum


def smaller_gram(x: Float[Array, "periods series"]) -> Float[Array, "size size"]:
    """XX′ or X′X, whichever is smaller."""
    return x @ x.T if x.shape[0] <= x.shape[1] else x.T @ x


def _trends(values: Float[Array, "periods width"]) -> Float[Array, " width"]:
    """Σ_t √t f_t, which no symmetry of a factor makes zero."""
    return jnp.sum(jnp.sqrt(jnp.arange(len(values), dtype=values.dtype))[:, None] * values, axis=0)


def scores_and_loadings(
    x: Float[Array, "periods series"],
    vectors: Float[Array, "size width"],
    periods: Float[Array, ""],
) -> tuple[Float[Array, "periods width"], Float[Array, "series width"]]:
    """F̂ and Λ̂ from eigenvectors of `smaller_gram(x)`, signed so that no mean is negative.

    The mean of a centred factor is rounding error, so its trend decides.
    """
    if x.shape[0] > x.shape[1]:
        columns = (x @ vectors).T
        vectors = orthonormalise(columns, column_lengths(columns)).vectors.T
    sums = vectors.sum(axis=0)
    lean = jnp.where(sums**2 > jnp.finfo(x.dtype).eps * periods, sums, _trends(vectors))
    values = jnp.sqrt(periods) * jnp.where(lean[None] < 0, -vectors, vectors)
    # Without the barriers a transpose moves into the product, which a CPU does slowly.
    barrier = jax.lax.optimization_barrier
    return values, barrier(barrier(values.T) @ x).T / periods


def principal_components(
    x: Float[Array, "periods series"],
    periods: Float[Array, ""],
    series: Float[Array, ""],
    width: int,
    choose: Callable[[Spectrum], Int[Array, ""]],
) -> Components:
    """Decompose a panel without missing cells; `periods` and `series` count what is not empty."""
    gram = smaller_gram(x)
    eigenvalues, vectors = descending_eigenpairs(gram)
    spectrum = Spectrum(eigenvalues / (periods * series), periods, series, jax.lax.stop_gradient(x))
    rank = choose(spectrum).astype(jnp.int32)
    leading = leading_eigenvectors(gram, eigenvalues, vectors, jnp.arange(width) < rank)
    return Components(*scores_and_loadings(x, leading, periods), rank, spectrum)


def _moments(
    x: Float[Array, "periods series"], seen: Bool[Array, "periods series"]
) -> tuple[Float[Array, " series"], Float[Array, " series"]]:
    """Each series' mean and standard deviation, which is zero if it is mere rounding."""
    count = seen.sum(axis=0, dtype=x.dtype)
    mean = divide(jnp.where(seen, x, 0).sum(axis=0), count)
    spread = root(divide(jnp.sum(jnp.where(seen, x - mean[None], 0) ** 2, axis=0), count))
    # A long sum of one number can round by more than any bound that is safe for the spread.
    varies = jnp.where(seen, x, -jnp.inf).max(axis=0) > jnp.where(seen, x, jnp.inf).min(axis=0)
    varies &= spread > 32 * jnp.finfo(x.dtype).eps * jnp.abs(mean)
    return mean, jnp.where(varies, spread, 0)


def standardised(
    x: Float[Array, "periods series"], seen: Bool[Array, "periods series"]
) -> tuple[Float[Array, "periods series"], Bool[Array, " series"]]:
    """Each series at mean 0 and variance 1 over its seen cells, and which series vary at all."""
    mean, spread = _moments(x, seen)
    return divide(jnp.where(seen, x - mean[None], 0), spread[None]), spread > 0


class _Decomposition(eqx.Module):
    """The principal components of a filled panel, as a pytree that EM can iterate."""

    dates: Bool[Array, " periods"]  # those that are not empty
    series: Bool[Array, " series"]
    choose: Callable[[Spectrum], Int[Array, ""]]
    width: int = eqx.field(static=True)
    standardize: bool = eqx.field(static=True)

    @property
    def cells(self) -> Bool[Array, "periods series"]:
        return self.dates[:, None] & self.series[None]

    def components(
        self, x: Float[Array, "periods series"]
    ) -> tuple[Float[Array, "periods series"], Components]:
        """x as it is decomposed, and its components."""
        data = standardised(x, self.cells)[0] if self.standardize else x
        periods, series = self.dates.sum(dtype=x.dtype), self.series.sum(dtype=x.dtype)
        return data, principal_components(data, periods, series, self.width, self.choose)

    def __call__(self, x: Float[Array, "periods series"]) -> Common:
        values, loadings, *_ = self.components(x)[1]
        # Reverse mode computes each step twice, and rounding must not flip a sign in between.
        flip = _trends(values)[None] < 0
        values, loadings = jnp.where(flip, -values, values), jnp.where(flip, -loadings, loadings)
        if self.standardize:
            return Common(values, loadings, *_moments(x, self.cells))
        return Common(values, loadings, jnp.zeros_like(x[0]), jnp.ones_like(x[0]))


class PCA(AbstractFactorSource):
    """Principal components: F̂/√T holds the leading eigenvectors of XX′.

    `rank` is a number or a rule. X is used as given, unless `standardize` centres and scales each
    series. Centred data give factors of mean zero, so that option also sets `constant`, which puts
    a column of ones in front of the factors, and drops constant series.

    Missing cells are filled by at most `max_iterations` steps of EM, each of which standardises
    and chooses the rank anew. A date with fewer observed series than factors is unavailable.
    """

    rank: int | AbstractRankRule = eqx.field(default=GrowthRatio(), static=True)
    standardize: bool = eqx.field(default=False, static=True)
    constant: bool = eqx.field(default=False, static=True)
    max_iterations: int = eqx.field(default=200, static=True)

    def __check_init__(self) -> None:
        require_count("max_iterations", self.max_iterations)
        if not isinstance(self.rank, AbstractRankRule):
            least = 0 if self.has_constant else 1
            require_count("rank", self.rank, least, otherwise="a rule such as GrowthRatio()")

    @property
    def has_constant(self) -> bool:
        return self.constant or self.standardize

    def width(self, shape: tuple[int, ...]) -> int:
        """The number of columns that holds any rank that can be chosen for x of this shape."""
        if isinstance(self.rank, AbstractRankRule):
            return min(self.rank.max_rank, *shape)
        if self.rank > min(shape):
            raise InputError(
                Message(
                    f"{{X}} has {shape[0]} dates and {shape[1]} series, so it has at most "
                    f"{min(shape)} factors, not {self.rank}. Lower the rank."
                )
            )
        return max(self.rank, 1)

    def choose(self, spectrum: Spectrum) -> Int[Array, ""]:
        if isinstance(self.rank, AbstractRankRule):
            return self.rank.choose(spectrum)
        return jnp.asarray(self.rank)

    def extract(self, x: Float[Array, "periods series"], complete: bool) -> Factors:
        return self._extract(
            x, complete, self.width(x.shape), jax.tree_util.Partial(PCA.choose, self)
        )

    def halves(self, series: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        if series < 2:
            raise InputError(
                Message("The jackknife splits the series of {x}, so it needs at least two.")
            )
        return alternate_halves(range(series))

    def extract_part(
        self,
        x: Float[Array, "periods series"],
        series: tuple[int, ...],
        rank: Int[Array, ""],
        complete: bool,
    ) -> Factors:
        part = x[:, np.asarray(series)]
        given = jax.tree_util.Partial(lambda rank, _: rank, rank)
        return self._extract(part, complete, self.width(part.shape), given)

    def _extract(
        self,
        x: Float[Array, "periods series"],
        complete: bool,
        width: int,
        choose: Callable[[Spectrum], Int[Array, ""]],
    ) -> Factors:
        seen = jnp.ones(x.shape, bool) if complete else ~jnp.isnan(x)
        if self.standardize:
            seen &= _moments(x, seen)[1][None] > 0
        data, converged = jnp.where(seen, x, 0), None
        available, series = seen.any(axis=1), seen.any(axis=0)
        decompose = _Decomposition(available, series, choose, width, self.standardize)
        if not complete:
            missing = decompose.cells & ~seen
            data, _, converged = fill_by_em(
                data, seen, missing, decompose, width, self.max_iterations
            )
        data, (values, loadings, rank, spectrum) = decompose.components(data)
        if not complete:
            # Such a date's factors would be whatever EM started from.
            available &= seen.sum(axis=1) >= jnp.minimum(rank, series.sum())
        finite = jnp.isfinite(spectrum.eigenvalues[0]) & ~jnp.isinf(x).any()
        factors = Factors(
            values=values,
            rank=rank,
            available=available,
            valid=(rank <= spectrum.numerical_rank) & finite,
            data=jnp.where(seen & available[:, None], data, jnp.nan),
            loadings=loadings,
            weights=loadings,
            constant=False,
            eigenvalues=spectrum.eigenvalues,
            max_rank=self.rank.limit(spectrum) if isinstance(self.rank, AbstractRankRule) else None,
            converged=converged,
        )
        return with_constant(factors) if self.has_constant else factors
