"""Estimated factors, their sampling error, and the interface of their sources."""

import abc
import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.numerics.guarded import divide
from jaxfcf.core.numerics.linalg import pseudo_inverse
from jaxfcf.core.numerics.records import Record
from jaxfcf.errors import InputError
from jaxfcf.wording import Message, setting

CORRECTION = setting("the correction", "--jackknife")


class Factors(Record):
    """Factors as the regressions use them: the constant first, if any, and zeros past the rank.

    An estimated f̂_t solves Σ_l weights_l (x_lt − weights_l′ f̂_t) = 0 over the series observed at
    t, and x_lt − loadings_l′ f̂_t is its residual. Observed factors have no series.
    """

    values: Float[Array, "periods width"]
    rank: Int[Array, ""]  # the constant is not counted
    available: Bool[Array, " periods"]  # false at dates where x says nothing
    valid: Bool[Array, ""]  # false if x is infinite, or cannot have the rank asked for
    data: Float[Array, "periods series"]  # x as decomposed, with NaN where it is missing
    loadings: Float[Array, "series width"]
    weights: Float[Array, "series width"]
    constant: bool = eqx.field(static=True)
    eigenvalues: Float[Array, " size"] | None = None  # μ_k of X′X/(LT), for principal components
    max_rank: Int[Array, ""] | None = None  # the most that the rule could choose, if one chose
    converged: Bool[Array, ""] | None = None  # whether filling the missing cells converged

    def narrowed(self, rank: int) -> "Factors":
        """The same factors without the zero columns past `rank`."""
        width = max(rank + self.constant, 1)
        return dataclasses.replace(
            self,
            values=self.values[:, :width],
            loadings=self.loadings[:, :width],
            weights=self.weights[:, :width],
        )

    def residuals(self, dates: Int[Array, " dates"] | slice) -> Float[Array, "dates series"]:
        """ê_lt, and zero where x is missing."""
        data = self.data[dates]
        return jnp.where(jnp.isnan(data), 0, data - self.values[dates] @ self.loadings.T)

    def error_covariance(
        self, dates: Int[Array, " dates"] | slice, cross_correlated: bool
    ) -> Float[Array, "dates width width"]:
        """Var(f̂_t) = H_t⁻¹ Γ_t H_t⁻¹, with H_t = Σ_l λ_l λ_l′ and Γ_t = Σ_l λ_l λ_l′ ê_lt²."""
        products = self.weights[:, :, None] * self.weights[:, None]
        seen = (~jnp.isnan(self.data[dates])).astype(products.dtype)
        bread = pseudo_inverse(jnp.einsum("tl,lrs->rst", seen, products))
        if cross_correlated and len(self.weights):
            share = divide(seen.sum(axis=1), self.series_per_date)
            meat = share[:, None, None] * self._cross_correlated_meat()[None]
        else:
            meat = jnp.einsum("tl,lrs->trs", self.residuals(dates) ** 2, products)
        return jnp.einsum("rst,tsu,uvt->trv", bread, meat, bread)

    @property
    def series_per_date(self) -> Float[Array, ""]:
        """The mean number of series observed at a date that has any."""
        seen = jnp.sum(~jnp.isnan(self.data), dtype=self.data.dtype)
        return divide(seen, self.available.sum(dtype=self.data.dtype))

    def _cross_correlated_meat(self) -> Float[Array, "width width"]:
        """Bai and Ng's (2006) Γ, summed over blocks of min(√L, √T) neighbouring series.

        On all series at once it would be zero, because Λ̂′ê_t = 0.
        """
        periods, series = self.data.shape
        size = max(int(min(periods, series) ** 0.5), 1)
        padding = -series % size
        residuals = jnp.pad(self.residuals(slice(None)), ((0, 0), (0, padding)))
        weights = jnp.pad(self.weights, ((0, padding), (0, 0)))
        sums = jnp.einsum(
            "tbl,blr->tbr",
            residuals.reshape(periods, -1, size),
            weights.reshape(-1, size, weights.shape[1]),
        )
        return divide(jnp.einsum("tbr,tbs->rs", sums, sums), self.available.sum(dtype=sums.dtype))


class AbstractFactorSource(eqx.Module):
    """A way from the auxiliary panel to factors."""

    @abc.abstractmethod
    def extract(self, x: Float[Array, "periods series"], complete: bool) -> Factors:
        """The factors of `x`. `complete` promises that no cell is missing."""

    def halves(self, series: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The positions of the series in each half, for the jackknife."""
        raise InputError(
            Message(
                "The jackknife corrects the error of estimated factors, and does not apply to "
                "{source}. Drop {correction}.",
                source=type(self).__name__,
                correction=CORRECTION,
            )
        )

    def extract_part(
        self,
        x: Float[Array, "periods series"],
        series: tuple[int, ...],
        rank: Int[Array, ""],
        complete: bool,
    ) -> Factors:
        """The factors of some series alone, at the given rank. The jackknife needs this."""
        raise NotImplementedError


def alternate_halves(series: Sequence[int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Two halves of these series, for the jackknife.

    The parity of a position's binary digits (Thue–Morse) splits runs of any length evenly, where
    plain alternation would put each of two interleaved variables in a half of its own.
    """
    first, second = (
        tuple(each for position, each in enumerate(series) if position.bit_count() % 2 == parity)
        for parity in (0, 1)
    )
    return first, second


def with_constant(factors: Factors) -> Factors:
    """Put a constant in front. It is known, so it has no loadings and no error."""
    front = ((0, 0), (1, 0))
    ones = factors.available.astype(factors.values.dtype)[:, None]
    return dataclasses.replace(
        factors,
        values=jnp.concatenate([ones, factors.values], axis=1),
        loadings=jnp.pad(factors.loadings, front),
        weights=jnp.pad(factors.weights, front),
        constant=True,
    )


def is_centred(values: Float[Array | np.ndarray, "periods width"]) -> Bool[Array, ""]:
    """Whether every factor has mean zero, which forces a linear effect's average to zero."""
    sums, squares = values.sum(axis=0), (values**2).sum(axis=0)
    return (sums**2 <= 1e-6 * len(values) * squares).all() & (squares > 0).any()
