"""What a rule for the number of factors sees, and what it offers."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfcf.core.validation import require_count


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

    def eigenvalues_read(self) -> int | None:
        """How many the rule reads, besides the sum of the rest. None: it may read any."""
        return None

    @abc.abstractmethod
    def limit(self, spectrum: Spectrum) -> Int[Array, ""]:
        """`max_rank`, lowered where the data have too few eigenvalues for the rule."""

    @abc.abstractmethod
    def choose(self, spectrum: Spectrum) -> Int[Array, ""]:
        """The rank, at most `limit(spectrum)`."""
