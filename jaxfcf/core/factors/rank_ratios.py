"""Ahn and Horenstein's rules for the number of factors."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfcf.core.factors.rank import AbstractRankRule, Spectrum
from jaxfcf.core.numerics.guarded import divide


class AbstractRatioRule(AbstractRankRule):
    """Ahn and Horenstein (2013): the k ≥ 1 at which size_k / size_{k+1} is largest."""

    spare: eqx.AbstractClassVar[int]  # positive eigenvalues that the ratio needs beyond the k-th

    @abc.abstractmethod
    def size(
        self, eigenvalue: Float[Array, " count"], tail: Float[Array, " count"]
    ) -> Float[Array, " count"]:
        """The size of factor k from μ_k and V(k). It rises with μ_k, and does not with V(k)."""

    def eigenvalues_read(self) -> int | None:
        own = type(self) in (GrowthRatio, EigenvalueRatio)  # a subclass may read others
        return self.max_rank + 1 if own else None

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
