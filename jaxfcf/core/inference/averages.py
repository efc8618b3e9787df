"""Averages of a linear form's cells: by unit, by date and overall."""

import dataclasses
from functools import cached_property

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.inference.targets import AbstractForm
from jaxfcf.core.numerics.guarded import divide
from jaxfcf.core.numerics.records import Record
from jaxfcf.core.regression.absorbed import Key
from jaxfcf.core.regression.model import Cells, Mask, Model
from jaxfcf.core.regression.regressors import Regressors

Outputs = Float[Array, " outputs"]
Units = Float[Array, " units"]


class Averaging(Record):
    """Which average to take. `Fit` documents the options."""

    by: str | None = eqx.field(static=True)
    scope: str = eqx.field(static=True)
    pooled: bool = eqx.field(static=True)
    at: Int[Array, " outputs"] | None
    unit_weights: Units | None
    trim: Float[Array, ""] | None
    same_dates: bool = eqx.field(default=False, static=True)  # known: all units share their dates
    where: Bool[Array, "#units #periods"] | None = None
    clusters: Int[Array, " units"] | None = None  # numbered from 0
    cluster_keys: tuple[Key, ...] = ()  # in their place, for `Clustered`

    def within(self, cells: Bool[Array, "#units #periods"]) -> "Averaging":
        """The same average, of those of its cells that are among `cells`."""
        return dataclasses.replace(self, where=cells if self.where is None else cells & self.where)


@dataclasses.dataclass
class Averages:
    """v_it = γ̂_i′ a_it, and θ_i = mean_t v_it, θ_t = mean_i v_it or θ = mean_i θ_i.

    A cell keeps its weight in θ, which is the unit's over T_i, when `where` leaves others out.
    An object of this class lives while one kernel is traced, and computes what is asked of it.
    """

    model: Model
    form: AbstractForm
    averaging: Averaging

    def value(self) -> tuple[Outputs, Bool[Array, " outputs"]]:
        """The averages, and which of them have any data."""
        if self.averaging.by == "unit":
            return self.unit_means[self.at], self.counted.any(axis=1)[self.at]
        if self.averaging.by == "time":
            cells = self.pooled_cells if self.averaging.pooled else self.cells
            weights = self.weights_by_date
            return jnp.sum(weights * cells[:, self.at], axis=0), weights.sum(axis=0) > 0
        weights = self.kept_weights
        return (weights @ self.unit_means)[None], (weights.sum() > 0)[None]

    @property
    def at(self) -> Int[Array, " outputs"] | slice:
        return slice(None) if self.averaging.at is None else self.averaging.at

    @cached_property
    def vectors(self) -> Regressors:
        return self.form.own_vectors(self.model)

    @cached_property
    def cells(self) -> Cells:
        return jnp.where(self.model.observed, self.model.values(self.vectors), 0)

    @cached_property
    def pooled_cells(self) -> Cells:
        """γ̄′ a_it, with γ̄ = mean_i γ̂_i."""
        model, weights = self.model, self.kept_weights
        beta, alpha = model.coefficients()
        bases, beta = model.common_bases(beta)
        vectors = self.form.vectors(model, bases, model.controls)
        cells = vectors.combine(jnp.tensordot(weights, beta, 1)[None], (weights @ alpha)[None])
        return jnp.where(model.observed, model.with_effects(cells, vectors.level), 0)

    @cached_property
    def counted(self) -> Mask:
        """The cells that are observed, and picked."""
        where = self.averaging.where
        return self.model.observed if where is None else self.model.observed & where

    @cached_property
    def date_weights(self) -> Cells:
        """Each cell's share of its unit's mean."""
        if self.averaging.where is None:
            return self.model.date_weights
        counted = self.counted.astype(self.model.dose.dtype)
        return counted / jnp.maximum(counted.sum(axis=1, keepdims=True), 1)

    @cached_property
    def unit_means(self) -> Units:
        return jnp.sum(self.date_weights * self.cells, axis=1)

    @cached_property
    def given_weights(self) -> Units:
        """The weights that were given, or ones. A unit without an estimate has zero."""
        weights = self.model.observed.any(axis=1).astype(self.model.dose.dtype)
        if (given := self.averaging.unit_weights) is not None:
            weights *= jnp.where(given < 0, jnp.nan, given)
        return weights

    @cached_property
    def weights(self) -> Units:
        """Each unit's share of θ, before any trimming."""
        weights = self.given_weights
        if self.averaging.where is not None:
            weights *= jnp.sum(jnp.where(self.counted, self.model.date_weights, 0), axis=1)
        return divide(weights, weights.sum())

    @cached_property
    def untrimmed(self) -> Bool[Array, " units"]:
        usable = self.weights > 0
        count = usable.sum(dtype=self.weights.dtype)
        trim = self.averaging.trim
        assert trim is not None
        # NaN keeps no unit: compiled code cannot refuse a share that is out of range.
        trim = jnp.where((trim >= 0) & (trim < 0.5), trim, jnp.nan)
        cut = jnp.floor(trim * count * (1 + 4 * jnp.finfo(count.dtype).eps))
        place = jnp.argsort(jnp.argsort(jnp.where(usable, self.unit_means, jnp.inf)))
        return (place.astype(cut.dtype) >= cut) & (place.astype(cut.dtype) < count - cut)

    @cached_property
    def kept_weights(self) -> Units:
        """Each unit's share of θ."""
        if self.averaging.trim is None:
            return self.weights
        kept = self.untrimmed.astype(self.weights.dtype)
        return divide(kept, kept.sum())

    @cached_property
    def weights_by_date(self) -> Float[Array, "units outputs"]:
        """Each unit's share of θ_t."""
        weights = jnp.where(self.counted[:, self.at], self.given_weights[:, None], 0)
        return divide(weights, weights.sum(axis=0, keepdims=True))

    def centred(self, cells: Cells) -> Cells:
        """(cells_it − their mean over the unit's dates)/T_i."""
        weights = self.date_weights
        return weights * (cells - jnp.sum(weights * cells, axis=1, keepdims=True))
