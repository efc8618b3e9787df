"""The regressions of all units, in the form that inference reads."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.numerics.linalg import combination
from jaxfcf.core.numerics.records import Record
from jaxfcf.core.regression.absorbed import Absorbed
from jaxfcf.core.regression.design import Design
from jaxfcf.core.regression.regressors import Cells
from jaxfcf.core.status import Status

Vector = Float[Array, "units _last"]  # all of a vector's entries, or the treatment terms' alone


class Shared(Record):
    """With common slopes, γ̂_i gains response_i′ Σ_jt moments_jt y_jt, a sum over all units."""

    response: Float[Array, "units pooled size"]
    moments: Float[Array, "units pooled periods"]  # orthonormal over all cells, but for weights
    # What the absorbed effects lose for each sum of moments.
    displaced: Float[Array, "units pooled periods"] | None = None

    def loadings(self, vector: Vector) -> Float[Array, "units pooled"]:
        """The weight of each sum of moments in vector_i′ γ̂_i."""
        return jnp.sum(self.response[:, :, -vector.shape[1] :] * vector[:, None], axis=2)

    def weights(self, loadings: Float[Array, " pooled"]) -> Cells:
        """The weight of each y_it in these multiples of the sums of moments."""
        return combination(loadings[None], self.moments)


class Treated(NamedTuple):
    """The treatment terms' corner of a regression's whitening, and their whitened moments."""

    whitening: Float[Array, "units treated treated"]
    moments: Float[Array, "units treated periods"]


class Regression(Record):
    """γ̂_i = left_i right_i Σ_t weight_it z_it y_it, with y net of any absorbed effects.

    z holds the instruments, or else the regressors. Entries of redundant columns are zero. With
    common slopes `left`, `right` and h cover the unit's own columns alone.
    """

    coef: Float[Array, "units size"]
    rows: Float[Array, "units own size"]  # `whitening`, with anything for a unit that failed
    residuals: Cells
    inflation: Cells  # 1/(1 − h_it), or √(T/(T − P)) with instruments
    status: Int[Array, " units"]
    shared: Shared | None = None
    absorbed: Absorbed | None = None
    added_moments: Float[Array, "units own periods"] | None = None  # by the half-panel jackknife
    instrumented: Float[Array, "units own instruments"] | None = None  # `right`, if it is not left′
    at_hand: Treated | None = None  # with this, most questions leave `whitening` uncomputed

    @property
    def whitening(self) -> Float[Array, "units own size"]:
        """left′. It is large, so a failed unit's zeros are put in only where it is read."""
        return jnp.where((self.status == int(Status.OK))[:, None, None], self.rows, 0)

    @property
    def left(self) -> Float[Array, "units size own"]:
        return self.whitening.swapaxes(1, 2)

    @property
    def right(self) -> Float[Array, "units own instruments"]:
        return self.whitening if self.instrumented is None else self.instrumented

    @property
    def estimated(self) -> Bool[Array, "units size"]:
        """The columns that are not redundant."""
        found = jnp.any(self.whitening != 0, axis=1)
        if self.shared is not None:
            found |= jnp.any(self.shared.response != 0, axis=1)
        return found if self.absorbed is None else found & ~self.absorbed.confounded

    def graded(self, status: Int[Array, " units"]) -> "Regression":
        """The same regressions for the units that are OK by this status, and zeros for others."""
        usable = status == Status.OK

        def masked(leaf: Array) -> Array:
            return jnp.where(usable.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, 0)

        found = jax.tree.map(masked, dataclasses.replace(self, absorbed=None))
        return dataclasses.replace(found, rows=self.rows, absorbed=self.absorbed, status=status)  # type: ignore[no-any-return]

    def corner(self, size: int) -> Float[Array, "units _rows last"]:
        """The whitening of so many last columns. It is triangular, so they are in no other row."""
        if self.at_hand is not None and size == self.at_hand.whitening.shape[1]:
            return self.at_hand.whitening
        return self.whitening[:, -size:, -size:]

    def own_weights(self, vector: Vector, design: Design) -> Cells:
        """The weight of each observed y_it in vector_i′ γ̂_i, given common slopes and effects."""
        treated = vector.shape[1] < self.coef.shape[1]
        if treated and self.shared is not None:
            return jnp.zeros_like(self.residuals)
        whitened = jnp.sum(self.corner(vector.shape[1]) * vector[:, None], axis=2)
        if treated and self.at_hand is not None:
            return combination(whitened, self.at_hand.moments)
        last = slice(-whitened.shape[1], None)
        weights = design.moments.dot(combination(whitened, self.right[:, last]))
        weights = weights if design.weights is None else weights * design.weights
        if self.added_moments is None:
            return weights
        return weights + combination(whitened, self.added_moments[:, last])

    def whitened_moments(self, design: Design) -> Float[Array, "units own periods"]:
        """Series m_it such that γ̂_i = left_i Σ_t m_it y_it. In least squares, orthonormal ones."""
        moments = self.right @ design.moments.columns(len(design.outcome))
        moments = moments if design.weights is None else moments * design.weights[:, None]
        return moments if self.added_moments is None else moments + self.added_moments

    def outcome_weights(self, vector: Vector, design: Design) -> Cells:
        """`own_weights` in Σ_i vector_i′ γ̂_i, with the part that goes through common slopes."""
        own = self.own_weights(vector, design)
        if self.shared is None:
            return own
        loadings = self.shared.loadings(vector).sum(axis=0)
        return own + self.shared.weights(loadings)
