"""Principal components of the auxiliary panel."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..errors import InputError
from .checks import require_count
from .eigen import descending_eigenpairs, leading_eigenvectors
from .factors import AbstractFactorSource, Factors, with_constant
from .linalg import column_lengths, orthonormalise
from .precision import divide, root
from .rank import AbstractRankRule, GrowthRatio, Spectrum


class Components(NamedTuple):
    """F̂ with F̂′F̂/T = I, and Λ̂ = X′F̂/T. Columns past the rank are zero."""

    values: Float[Array, "periods width"]
    loadings: Float[Array, "series width"]
    rank: Int[Array, ""]
    spectrum: Spectrum


def smaller_gram(x: Float[Array, "periods series"]) -> Float[Array, "size size"]:
    """XX′ or X′X, whichever is smaller."""
    return x @ x.T if x.shape[0] <= x.shape[1] else x.T @ x


def scores_and_loadings(
    x: Float[Array, "periods series"],
    vectors: Float[Array, "size width"],
    periods: Float[Array, ""],
) -> tuple[Float[Array, "periods width"], Float[Array, "series width"]]:
    """F̂ and Λ̂ from eigenvectors of `smaller_gram(x)`, signed so that no mean is negative."""
    if x.shape[0] > x.shape[1]:
        columns = (x @ vectors).T
        vectors = orthonormalise(columns, column_lengths(columns)).vectors.T
    values = jnp.sqrt(periods) * jnp.where(vectors.sum(axis=0) < 0, -vectors, vectors)
    return values, (values.T @ x).T / periods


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


def standardised(
    x: Float[Array, "periods series"], seen: Bool[Array, "periods series"]
) -> tuple[Float[Array, "periods series"], Bool[Array, " series"]]:
    """Each series at mean 0 and variance 1 over its seen cells, and which series vary at all."""
    count = seen.sum(axis=0, dtype=x.dtype)
    mean = divide(jnp.where(seen, x, 0).sum(axis=0), count)
    centred = jnp.where(seen, x - mean, 0)
    spread = root(divide(jnp.sum(centred**2, axis=0), count))
    varies = spread > 32 * jnp.finfo(x.dtype).eps * jnp.abs(mean)
    return divide(centred, jnp.where(varies, spread, 0)), varies


class PCA(AbstractFactorSource):
    """Principal components: F̂/√T holds the leading eigenvectors of XX′.

    `rank` is a number or a rule. X is used as given, unless `standardize` centres and scales each
    series. Centred data give factors of mean zero, so that option also sets `constant`, which puts
    a column of ones in front of the factors.
    """

    rank: int | AbstractRankRule = eqx.field(default=GrowthRatio(), static=True)
    standardize: bool = eqx.field(default=False, static=True)
    constant: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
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
                f"x has {shape[0]} dates and {shape[1]} series, so it has at most {min(shape)} "
                f"factors, not {self.rank}. Lower the rank."
            )
        return max(self.rank, 1)

    def choose(self, spectrum: Spectrum) -> Int[Array, ""]:
        if isinstance(self.rank, AbstractRankRule):
            return self.rank.choose(spectrum)
        return jnp.asarray(self.rank)

    def extract(self, x: Float[Array, "periods series"], complete: bool) -> Factors:
        return self._extract(x, complete, self.width(x.shape), self.choose)

    def halves(self, series: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        if series < 2:
            raise InputError("The jackknife splits the series of x, so it needs at least two.")
        # The parity of the binary digits (Thue–Morse) splits runs of any length evenly, where
        # alternation would put each of two interleaved variables in a half of its own.
        first, second = (
            tuple(position for position in range(series) if position.bit_count() % 2 == parity)
            for parity in (0, 1)
        )
        return first, second

    def extract_part(
        self,
        x: Float[Array, "periods series"],
        series: tuple[int, ...],
        rank: Int[Array, ""],
        complete: bool,
    ) -> Factors:
        part = x[:, np.asarray(series)]
        return self._extract(part, complete, self.width(part.shape), lambda _: rank)

    def _extract(
        self,
        x: Float[Array, "periods series"],
        complete: bool,
        width: int,
        choose: Callable[[Spectrum], Int[Array, ""]],
    ) -> Factors:
        seen = jnp.ones(x.shape, bool) if complete else ~jnp.isnan(x)
        data = jnp.where(seen, x, 0)
        if self.standardize:
            data, varies = standardised(data, seen)
            seen &= varies
        available = seen.any(axis=1)
        periods, series = available.sum(dtype=x.dtype), seen.any(axis=0).sum(dtype=x.dtype)
        values, loadings, rank, spectrum = principal_components(
            data, periods, series, width, choose
        )
        factors = Factors(
            values=values,
            rank=rank,
            available=available,
            valid=(rank <= spectrum.numerical_rank) & jnp.isfinite(spectrum.eigenvalues[0]),
            data=jnp.where(seen, data, jnp.nan),
            loadings=loadings,
            weights=loadings,
            constant=False,
            eigenvalues=spectrum.eigenvalues,
            max_rank=self.rank.limit(spectrum) if isinstance(self.rank, AbstractRankRule) else None,
        )
        return with_constant(factors) if self.has_constant else factors
