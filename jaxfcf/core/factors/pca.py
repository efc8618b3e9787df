"""Principal components of the auxiliary panel."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.factors import tridiagonal
from jaxfcf.core.factors.eigen import Gram, descending_eigenpairs, leading_eigenvectors
from jaxfcf.core.factors.em import Common, Mask, Panel, decompose_by_em, fill_by_em
from jaxfcf.core.factors.rank import AbstractRankRule, Spectrum
from jaxfcf.core.factors.rank_ratios import GrowthRatio
from jaxfcf.core.factors.source import (
    AbstractFactorSource,
    Factors,
    alternate_halves,
    with_constant,
)
from jaxfcf.core.numerics.guarded import divide, extremes, root
from jaxfcf.core.numerics.linalg import column_lengths, orthonormalise, stored
from jaxfcf.core.validation import require_count
from jaxfcf.errors import InputError
from jaxfcf.wording import Message

Choose = Callable[[Spectrum], Int[Array, ""]]


class Components(NamedTuple):
    """F̂ with F̂′F̂/T = I, and Λ̂ = X′F̂/T. Columns past the rank are zero."""

    values: Float[Array, "periods width"]
    loadings: Float[Array, "series width"]
    rank: Int[Array, ""]
    spectrum: Spectrum


def smaller_gram(x: Panel) -> Gram:
    """XX′ or X′X, whichever is smaller."""
    return x @ x.T if x.shape[0] <= x.shape[1] else x.T @ x


def stored_for_gram(x: Panel) -> Panel:
    """x, written to memory along its longer axis, which makes `smaller_gram` much quicker."""
    return stored(x) if x.shape[0] <= x.shape[1] else stored(x.T).T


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
    return values, _coordinates(values, x).T / periods


def _coordinates(vectors: Float[Array, "periods width"], x: Panel) -> Float[Array, "width series"]:
    """vectors′x. Left alone, XLA moves a transpose into the product, which a CPU does slowly."""
    return jax.lax.optimization_barrier(stored(vectors.T) @ x)


class _Chosen(NamedTuple):
    vectors: Float[Array, "size width"]
    rank: Int[Array, ""]
    spectrum: Spectrum


def _chosen_vectors(
    x: Panel,
    periods: Float[Array, ""],
    series: Float[Array, ""],
    width: int,
    choose: Choose,
    leading: int | None,
) -> _Chosen:
    gram = smaller_gram(x)
    if leading is not None and tridiagonal.applies(len(gram), leading, gram.dtype):
        eigenvalues, vectors = tridiagonal.leading_eigenpairs(gram, leading)
    else:
        eigenvalues, vectors = descending_eigenpairs(gram)
    spectrum = Spectrum(eigenvalues / (periods * series), periods, series, jax.lax.stop_gradient(x))
    rank = choose(spectrum).astype(jnp.int32)
    kept = jnp.arange(width) < rank
    return _Chosen(leading_eigenvectors(gram, eigenvalues, vectors, kept), rank, spectrum)


def principal_components(
    x: Panel,
    periods: Float[Array, ""],
    series: Float[Array, ""],
    width: int,
    choose: Choose,
    leading: int | None = None,
) -> Components:
    """Decompose a panel without missing cells; `periods` and `series` count what is not empty.

    `leading` promises that `choose` reads no eigenvalue past so many, but for their sum, and that
    no derivative is wanted. The spectrum may then hold their mean in their place.
    """
    x = stored_for_gram(x)
    vectors, rank, spectrum = _chosen_vectors(x, periods, series, width, choose, leading)
    return Components(*scores_and_loadings(x, vectors, periods), rank, spectrum)


def _varying(x: Panel, seen: Mask) -> tuple[Panel, Bool[Array, " series"]]:
    """x over each series' range, so that no square overflows, and which vary beyond rounding."""
    low, high = extremes(x.T, seen.T)
    span = high - low
    x = jnp.where(seen, x, 0) / jnp.where(span > 0, span, 1)[None]
    fixed, count = jax.lax.stop_gradient(x), jnp.maximum(seen.sum(axis=0, dtype=x.dtype), 1)
    mean = fixed.sum(axis=0) / count
    spread = jnp.sqrt(jnp.sum(jnp.where(seen, fixed - mean[None], 0) ** 2, axis=0) / count)
    return x, (span > 0) & (spread > 32 * jnp.finfo(x.dtype).eps * jnp.abs(mean))


def standardised(x: Panel, dates: Bool[Array, " periods"]) -> tuple[Panel, Bool[Array, " series"]]:
    """Each series at mean 0 and variance 1 over these dates, and which series vary at all."""
    low, high = extremes(x.T, dates[None])
    varies = (low < high) & jnp.isfinite(high - low)
    # Over each series' range, so that no square overflows.
    x = jnp.where(dates[:, None] & varies[None], x, 0) / jnp.where(varies, high - low, 1)[None]
    x, centre, scale = scaled(x, dates)
    varies &= scale > 32 * jnp.finfo(x.dtype).eps * jnp.abs(centre)
    return jnp.where(varies[None], x, 0), varies


def scaled(
    x: Panel, dates: Bool[Array, " periods"]
) -> tuple[Panel, Float[Array, " series"], Float[Array, " series"]]:
    """x at mean 0 and variance 1, with its centre and scale. It must be zero at other `dates`."""
    count = jnp.maximum(dates.sum(dtype=x.dtype), 1)
    centre = x.sum(axis=0) / count
    centred = jnp.where(dates[:, None], x - centre[None], 0)
    scale = root(jnp.sum(centred**2, axis=0) / count)
    return centred * divide(1, scale)[None], centre, scale


class _Decomposition(eqx.Module):
    """The principal components of a filled panel, as a pytree that EM can iterate."""

    dates: Bool[Array, " periods"]  # those that are not empty
    series: Bool[Array, " series"]  # nor constant, if they are standardised
    choose: Choose
    width: int = eqx.field(static=True)
    leading: int | None = eqx.field(static=True)
    standardize: bool = eqx.field(static=True)

    @property
    def cells(self) -> Mask:
        return self.dates[:, None] & self.series[None]

    def _scaled(self, x: Panel) -> tuple[Panel, Float[Array, " series"], Float[Array, " series"]]:
        if self.standardize:
            return scaled(x, self.dates)
        return x, jnp.zeros_like(x[0]), jnp.ones_like(x[0])

    def _settings(self, x: Panel) -> tuple:
        periods, series = self.dates.sum(dtype=x.dtype), self.series.sum(dtype=x.dtype)
        return periods, series, self.width, self.choose, self.leading

    def components(self, x: Panel) -> tuple[Panel, Components]:
        """x as it is decomposed, and its components."""
        data = self._scaled(x)[0]
        return data, principal_components(data, *self._settings(x))

    def step(self, x: Panel) -> tuple[Common, _Chosen]:
        """The projection of x on its leading eigenvectors, and how they were chosen."""
        data, centre, scale = self._scaled(x)
        chosen = _chosen_vectors(data, *self._settings(x))
        # Reverse mode computes each step twice, and rounding must not flip a sign in between.
        vectors = chosen.vectors
        if self.leading is None:
            vectors = jnp.where(_trends(vectors)[None] < 0, -vectors, vectors)
        if x.shape[0] <= x.shape[1]:
            return Common(vectors, _coordinates(vectors, data), centre, scale), chosen
        return Common(data @ vectors, vectors.T, centre, scale), chosen

    def __call__(self, x: Panel) -> Common:
        return self.step(x)[0]

    def after_em(
        self, x: Panel, seen: Mask, max_iterations: int
    ) -> tuple[Panel, Components, Bool[Array, ""]]:
        """`components` of x once it is filled, and whether EM converged."""
        missing, size = self.cells & ~seen, min(x.shape)
        if self.leading is None:
            x, _, converged = fill_by_em(x, seen, missing, self, self.width, max_iterations)
            return *self.components(x), converged
        spectrum = Spectrum(jnp.zeros(size, x.dtype), *self._settings(x)[:2], x)  # type: ignore[call-arg]
        blank = _Chosen(jnp.zeros((size, self.width), x.dtype), jnp.zeros((), jnp.int32), spectrum)
        (vectors, rank, spectrum), converged = decompose_by_em(
            x, seen, missing, self.step, blank, self.width, max_iterations
        )
        parts = scores_and_loadings(spectrum.data, vectors, spectrum.periods)
        return spectrum.data, Components(*parts, rank, spectrum), converged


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

    @property
    def _leading(self) -> int | None:
        """How many eigenpairs a shortcut must find. None asks for all."""
        return None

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
        choose: Choose,
    ) -> Factors:
        seen = jnp.ones(x.shape, bool) if complete else ~jnp.isnan(x)
        finite = ~jnp.isinf(x).any()
        if self.standardize:
            x, varies = _varying(x, seen)
            seen &= varies[None]
        data, converged = jnp.where(seen, x, 0), jnp.asarray(True)
        available, series = seen.any(axis=1), seen.any(axis=0)
        decompose = _Decomposition(
            available, series, choose, width, self._leading, self.standardize
        )
        if complete:
            data, (values, loadings, rank, spectrum) = decompose.components(data)
        else:
            data, found, converged = decompose.after_em(data, seen, self.max_iterations)
            values, loadings, rank, spectrum = found
            # Such a date's factors would be whatever EM started from.
            available &= seen.sum(axis=1) >= jnp.minimum(rank, series.sum())
        finite &= jnp.isfinite(spectrum.eigenvalues[0])
        eigenvalues = spectrum.eigenvalues
        if self._leading is not None:  # the compiler drops this, unless the user asks for them
            all_of_them = descending_eigenpairs(smaller_gram(data))[0]
            eigenvalues = all_of_them / (spectrum.periods * spectrum.series)
        factors = Factors(
            values=values,
            rank=rank,
            available=available,
            valid=(rank <= spectrum.numerical_rank) & finite,
            data=jnp.where(seen & available[:, None], data, jnp.nan),
            loadings=loadings,
            weights=loadings,
            constant=False,
            eigenvalues=eigenvalues,
            max_rank=self.rank.limit(spectrum) if isinstance(self.rank, AbstractRankRule) else None,
            converged=converged,
        )
        return with_constant(factors) if self.has_constant else factors


class _QuickPCA(PCA):
    """`PCA` that finds only the eigenpairs which its rank needs. It has no derivative."""

    @property
    def _leading(self) -> int | None:
        if isinstance(self.rank, AbstractRankRule):
            return self.rank.eigenvalues_read()
        return max(self.rank, 1)


def quickened(source: AbstractFactorSource) -> AbstractFactorSource:
    """A source of the same factors for one of many samples. It may have no derivative."""
    if type(source) is not PCA:  # a subclass may choose otherwise
        return source
    return _QuickPCA(source.rank, source.standardize, source.constant, source.max_iterations)
