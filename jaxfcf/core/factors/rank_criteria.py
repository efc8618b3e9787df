"""Rank rules that can also find no factor: information criteria and thresholds."""

import numbers

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.factors.pca import smaller_gram, standardised
from jaxfcf.core.factors.rank import AbstractRankRule, Spectrum, rounding_error
from jaxfcf.core.numerics import loops
from jaxfcf.core.numerics.guarded import divide
from jaxfcf.core.validation import require_choice
from jaxfcf.errors import InputError

EDGE_POINTS = 5  # eigenvalues in Onatski's regression


class AbstractCriterion(AbstractRankRule):
    """A rule that chooses among the ranks 0 … `max_rank`."""

    spare: eqx.AbstractClassVar[int]  # positive eigenvalues that the rule needs beyond the k-th

    def limit(self, spectrum: Spectrum) -> Int[Array, ""]:
        rank = spectrum.numerical_rank
        # Centring costs one dimension. A panel that lacks more has exact factors and no noise.
        exact = (rank <= self.max_rank) & (rank.astype(spectrum.size.dtype) < spectrum.size - 1)
        return jnp.where(exact, rank, jnp.clip(rank - self.spare, 0, self.max_rank))

    def _minimiser(self, losses: Float[Array, " ranks"], spectrum: Spectrum) -> Int[Array, ""]:
        allowed = jnp.arange(len(losses)) <= self.limit(spectrum)
        return jnp.argmin(jnp.where(allowed, losses, jnp.inf))

    def _last(self, passes: Bool[Array, " max_rank"], spectrum: Spectrum) -> Int[Array, ""]:
        """The largest k ≥ 1 that passes, or 0."""
        ranks = jnp.arange(1, self.max_rank + 1)
        return jnp.max(jnp.where(passes & (ranks <= self.limit(spectrum)), ranks, 0))


def _penalties(number: str, count: int, spectrum: Spectrum) -> Float[Array, " count"]:
    """k g for k = 0 … count − 1, with Bai and Ng's g₁, g₂ or g₃."""
    rate, size = 1 / spectrum.periods + 1 / spectrum.series, spectrum.size
    each = {"1": -rate * jnp.log(rate), "2": rate * jnp.log(size), "3": jnp.log(size) / size}
    return jnp.arange(count, dtype=rate.dtype) * each[number]


class BaiNg(AbstractCriterion):
    """Bai and Ng (2002): the k ≥ 0 that minimises ln V(k) + k g, or V(k) + k V(max_rank) g.

    "ic1" to "ic3" are the first form, and "pc1" to "pc3" the second. With m = min(L, T),
    g₁ = (1/L + 1/T) ln(LT/(L + T)), g₂ = (1/L + 1/T) ln m and g₃ = (ln m)/m.
    """

    criterion: str = eqx.field(default="ic2", static=True)
    max_rank: int = eqx.field(default=8, static=True)
    spare = 1

    def __check_init__(self) -> None:
        require_choice("criterion", self.criterion, ("ic1", "ic2", "ic3", "pc1", "pc2", "pc3"))

    def choose(self, spectrum: Spectrum) -> Int[Array, ""]:
        tails = spectrum.tails(self.max_rank + 1)
        penalties = _penalties(self.criterion[-1], len(tails), spectrum)
        if self.criterion.startswith("ic"):
            return self._minimiser(jnp.log(tails) + penalties, spectrum)
        return self._minimiser(tails + tails[self.limit(spectrum)] * penalties, spectrum)


class RankRegularized(AbstractCriterion):
    """Bai and Ng (2019): the k ≥ 0 that minimises ln(1 − Σ_{j≤k} (s_j − threshold)₊²) + k g₂.

    The singular values s_j are scaled so that Σ s_j² = 1. Shrinking them passes over weak factors.
    """

    max_rank: int = eqx.field(default=8, static=True)
    threshold: float = eqx.field(default=0.05, static=True)
    spare = 1

    def __check_init__(self) -> None:
        if not isinstance(self.threshold, numbers.Real) or not 0 <= self.threshold < 1:
            raise InputError(
                f"threshold must be a number from 0 to below 1, such as 0.05, "
                f"not {self.threshold!r}."
            )

    def choose(self, spectrum: Spectrum) -> Int[Array, ""]:
        tails = spectrum.tails(self.max_rank + 1)
        singular = jnp.sqrt(divide(spectrum.leading(self.max_rank), tails[0]))
        # Adding what the shrinkage removes to the tail avoids the cancellation in 1 − Σ.
        cut = jnp.minimum(singular, float(self.threshold))
        removed = jnp.pad(jnp.cumsum(cut * (2 * singular - cut)), (1, 0))
        unexplained = divide(tails, tails[0]) + removed
        penalties = _penalties("2", len(tails), spectrum)
        return self._minimiser(jnp.log(unexplained) + penalties, spectrum)


class Onatski(AbstractCriterion):
    """Onatski (2010): the largest k with μ_k − μ_{k+1} ≥ δ, or 0.

    δ is twice the absolute slope of μ_j … μ_{j+4} on (j − 1)^⅔ … (j + 3)^⅔. It starts at
    j = max_rank + 1, and is computed again at j = k + 1 until k is stable. If k cycles, the
    largest rank of the cycle is taken.
    """

    max_rank: int = eqx.field(default=8, static=True)
    spare = EDGE_POINTS

    def choose(self, spectrum: Spectrum) -> Int[Array, ""]:
        eigenvalues = spectrum.leading(self.max_rank + EDGE_POINTS)
        gaps = -jnp.diff(eigenvalues)[: self.max_rank]
        windows = np.add.outer(np.arange(self.max_rank + 1), np.arange(EDGE_POINTS))
        positions = windows ** (2 / 3)
        positions -= positions.mean(axis=1, keepdims=True)
        weights = (positions / np.sum(positions**2, axis=1, keepdims=True)).astype(gaps.dtype)
        thresholds = 2 * jnp.abs(jnp.sum(weights * eigenvalues[windows], axis=1))
        distinct = gaps > rounding_error(spectrum.eigenvalues)

        def update(rank: Int[Array, ""], _: None) -> tuple[Int[Array, ""], Int[Array, ""]]:
            rank = self._last(distinct & (gaps >= thresholds[rank]), spectrum)
            return rank, rank

        # There are this many ranks, so the second half of the path is its fixed point or cycle.
        _, path = loops.scan(update, self.limit(spectrum), length=2 * len(windows))
        return path[len(windows) :].max()


class AdjustedThreshold(AbstractCriterion):
    """Fan, Guo and Zheng (2022): the largest j with ℓ_j^C > 1 + √(L/(T − 1)), or 0.

    ℓ_j are the eigenvalues of the correlation matrix, so the series' means and scales play no
    part. With κ_j = (L − j)/(T − 1), they are corrected for their upward bias:

        m_j = [Σ_{l>j} 1/(ℓ_l − ℓ_j) + 4/(ℓ_{j+1} − ℓ_j)] / (L − j)
        ℓ_j^C = 1 / ((1 − κ_j)/ℓ_j − κ_j m_j)
    """

    max_rank: int = eqx.field(default=8, static=True)
    spare = 1

    def choose(self, spectrum: Spectrum) -> Int[Array, ""]:
        eigenvalues, series = _correlation_eigenvalues(spectrum)
        eigenvalues = jnp.pad(eigenvalues, (0, self.max_rank))
        leading, spread = eigenvalues[: self.max_rank], spectrum.periods - 1
        later = np.arange(len(eigenvalues)) > np.arange(self.max_rank)[:, None]
        gaps = leading[:, None] - eigenvalues[None]
        next_gap = leading - eigenvalues[1 : self.max_rank + 1]
        # In this form of ℓ_j/ℓ_j^C, the zero eigenvalues of a wide panel drop out.
        pull = jnp.sum(divide(jnp.where(later, eigenvalues[None], 0), gaps), axis=1)
        inflation = 1 + (pull + divide(4 * leading, next_gap)) / spread
        passes = (next_gap > 0) & (leading / inflation > 1 + jnp.sqrt(series / spread))
        return self._last(passes, spectrum)


def _correlation_eigenvalues(spectrum: Spectrum) -> tuple[Float[Array, " size"], Float[Array, ""]]:
    """The descending eigenvalues of the correlation matrix, and the number of series in it."""
    data = spectrum.data
    # An empty date looks like an observed row of zeros, so only their number matters.
    zero = jnp.all(data == 0, axis=1)
    empty = zero & (jnp.cumsum(zero, dtype=data.dtype) <= len(data) - spectrum.periods)
    scaled, varies = standardised(data, ~empty)
    ascending = jnp.linalg.eigvalsh(smaller_gram(scaled)) / spectrum.periods
    return jnp.maximum(ascending[::-1], 0), varies.sum(dtype=data.dtype)
