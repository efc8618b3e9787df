"""Factors that are cross-section averages of the auxiliary series."""

import dataclasses
import numbers
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.factors.source import (
    CORRECTION,
    AbstractFactorSource,
    Factors,
    alternate_halves,
    with_constant,
)
from jaxfcf.core.numerics.guarded import divide
from jaxfcf.core.numerics.linalg import (
    column_lengths,
    orthonormalise,
    pseudo_inverse,
    redundancy_tolerance,
)
from jaxfcf.errors import InputError
from jaxfcf.wording import Message


def _as_groups(groups: Any) -> tuple[int, ...] | None:
    if groups is None:
        return None
    labels = groups.tolist() if hasattr(groups, "tolist") else groups
    labels = tuple(labels) if isinstance(labels, Iterable) else ()
    if not labels or not all(isinstance(label, numbers.Integral) for label in labels):
        raise InputError(
            "groups must hold a whole number for each series of x, such as [0, 0, 1, 1], or be "
            f"None for one group, not {groups!r}."
        )
    return tuple(int(label) for label in labels)


class CrossSectionAverages(AbstractFactorSource):
    """Pesaran (2006): f̂_tg is the mean of the series of group g that are observed at date t.

    `groups` holds a whole number for each series of x, and None puts all in one group. The factors
    follow the order of those numbers. A date at which a group has no series is unavailable, and a
    group that is empty or averages to zero throughout is dropped. `constant` puts a column of ones
    in front.
    """

    groups: tuple[int, ...] | None = eqx.field(default=None, static=True, converter=_as_groups)
    constant: bool = eqx.field(default=False, static=True)

    def extract(self, x: Float[Array, "periods series"], complete: bool) -> Factors:
        return self._averages(x, self._membership(x.shape[1]), complete)

    def halves(self, series: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        groups = [np.flatnonzero(members).tolist() for members in self._membership(series).T]
        if min(map(len, groups)) < 2:
            raise InputError(
                Message(
                    "The jackknife splits each group of series in two, so every group needs at "
                    "least two. Merge groups, or drop {correction}.",
                    correction=CORRECTION,
                )
            )
        first, second = zip(*map(alternate_halves, groups), strict=True)
        return sum(first, ()), sum(second, ())

    def extract_part(
        self,
        x: Float[Array, "periods series"],
        series: tuple[int, ...],
        rank: Int[Array, ""],
        complete: bool,
    ) -> Factors:
        chosen = np.asarray(series)
        part = self._averages(x[:, chosen], self._membership(x.shape[1])[chosen], complete)
        return dataclasses.replace(part, valid=part.valid & (part.rank == rank))

    def _membership(self, series: int) -> Bool[np.ndarray, "series groups"]:
        labels = np.zeros(series, int) if self.groups is None else np.asarray(self.groups)
        if len(labels) != series:
            raise InputError(
                Message(
                    "groups has {given} entries, but {x} has {series} series. "
                    "Give the group of each series.",
                    given=len(labels),
                    series=series,
                )
            )
        return labels[:, None] == np.unique(labels)

    def _averages(
        self,
        x: Float[Array, "periods series"],
        membership: Bool[np.ndarray, "series groups"],
        complete: bool,
    ) -> Factors:
        seen = jnp.ones(x.shape, bool) if complete else ~jnp.isnan(x)
        data, weights = jnp.where(seen, x, 0), jnp.asarray(membership, x.dtype)
        sums, counts = data @ weights, seen.astype(x.dtype) @ weights
        # Series that were demeaned by date average to rounding error, which is no factor.
        noise = redundancy_tolerance(x.dtype) * column_lengths((jnp.abs(data) @ weights).T)
        used = column_lengths(sums.T) > noise
        available = seen.any(axis=1) & jnp.all((counts > 0) | ~used[None], axis=1)
        order = jnp.argsort(~used, stable=True)
        values = jnp.where(available[:, None] & used[None], divide(sums, counts), 0)[:, order]
        weights = jnp.where(used[None], weights, 0)[:, order]
        factors = Factors(
            values=values,
            rank=used.sum(dtype=jnp.int32),
            available=available,
            valid=available.any() & jnp.isfinite(data).all(),
            data=jnp.where(seen & available[:, None], x, jnp.nan),
            loadings=weights,
            weights=weights,
            constant=False,
        )
        factors = with_constant(factors) if self.constant else factors
        return dataclasses.replace(factors, loadings=_loadings(factors.values, data, seen))


def _loadings(
    values: Float[Array, "periods width"],
    data: Float[Array, "periods series"],
    seen: Bool[Array, "periods series"],
) -> Float[Array, "series width"]:
    """Each series' least squares coefficients on the factors, over its observed dates."""
    # Averages can be nearly collinear. In an orthonormal basis, normal equations are accurate.
    vectors, combinations, _ = orthonormalise(values.T, column_lengths(values.T))
    grams = (vectors[:, None] * vectors[None]) @ seen.astype(data.dtype)
    return jnp.sum(pseudo_inverse(grams) * (vectors @ data)[None], axis=1).T @ combinations
