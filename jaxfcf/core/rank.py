"""Rules that choose the number of factors."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .checks import require_count
from .precision import divide


def rounding_error(eigenvalues: Float[Array, " size"]) -> Float[Array, ""]:
    """How far rounding can move each of the descending eigenvalues."""
    return 8 * jnp.finfo(eigenvalues.dtype).eps * len(eigenvalues) ** 0.5 * eigenvalues[0]


def numerical_rank(eigenvalues: Float[Array, " size"]) -> Int[Array, ""]:
    """How many of the descending eigenvalues stand above the rounding error of the largest."""
    return jnp.sum(eigenvalues > rounding_error(eigenvalues))


class Spectrum(eqx.Module):
    """What a rule sees. Empty dates and series are zero in `data`, and are not counted."""

    eigenvalues: Float[Array, " size"]  # μ_k of X′X/(LT), descending
    periods: Float[Array, ""]
    series: Float[Array, ""]
    data: Float[Array, "periods series"]

    @property
    def numerical_rank(self) -> Int[Array, ""]:
        return numerical_rank(self.eigenvalues)

    @property
    def size(self) -> Float[Array, ""]:
        """m = min(L, T)."""
        return jnp.minimum(self.periods, self.series)

    def leading(self, count: int) -> Float[Array, " count"]:
        """μ_1 … μ_count, with zeros past the last."""
        return jnp.pad(self.eigenvalues, (0, count))[:count]

    def tails(self, count: int) -> Float[Array, " count"]:
        """V(0) … V(count − 1), where V(k) = Σ_{j>k} μ_j."""
        return jnp.cumsum(self.leading(count)[::-1])[::-1] + jnp.sum(self.eigenvalues[count:])


class AbstractRankRule(eqx.Module):
    """A rule that chooses a rank of at most `max_rank`."""

    max_rank: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        require_count("max_rank", self.max_rank)

    @abc.abstractmethod
    def limit(self, spectrum: Spectrum) -> Int[Array, ""]:
        """`max_rank`, lowered where the data have too few eigenvalues for the rule."""

    @abc.abstractmethod
    def choose(self, spectrum: Spectrum) -> Int[Array, ""]:
        """The rank, at most `limit(spectrum)`."""


class AbstractRatioRule(AbstractRankRule):
    """Ahn and Horenstein (2013): the k ≥ 1 at which size_k / size_{k+1} is largest."""

    spare: eqx.AbstractClassVar[int]  # positive eigenvalues that the ratio needs beyond the k-th

    @abc.abstractmethod
    def size(
        self, eigenvalue: Float[Array, " count"], tail: Float[Array, " count"]
    ) -> Float[Array, " count"]:
        """The size of factor k from μ_k and V(k). It rises with μ_k, and does not with V(k)."""

    def limit(self, spectrum: Spectrum) -> Int[Array, ""]:
        return jnp.clip(spectrum.numerical_rank - self.spare, 1, self.max_rank)

    def choose(self, spectrum: Spectrum) -> Int[Array, ""]:
        count = self.max_rank + 1
        sizes = self.size(spectrum.leading(count), spectrum.tails(count + 1)[1:])
        allowed = jnp.arange(self.max_rank) < self.limit(spectrum)
        return jnp.argmax(jnp.where(allowed, divide(sizes[:-1], sizes[1:]), -jnp.inf)) + 1


class GrowthRatio(AbstractRatioRule):
    """The k ≥ 1 that maximises ln(V(k−1)/V(k)) / ln(V(k)/V(k+1)), with V(k) = Σ_{j>k} μ_j."""

    max_rank: int = eqx.field(default=8, static=True)
    spare = 2

    def size(
        self, eigenvalue: Float[Array, " count"], tail: Float[Array, " count"]
    ) -> Float[Array, " count"]:
        return jnp.log1p(divide(eigenvalue, tail))


class EigenvalueRatio(AbstractRatioRule):
    """The k ≥ 1 that maximises μ_k / μ_{k+1}."""

    max_rank: int = eqx.field(default=8, static=True)
    spare = 1

    def size(
        self, eigenvalue: Float[Array, " count"], tail: Float[Array, " count"]
    ) -> Float[Array, " count"]:
        return eigenvalue
