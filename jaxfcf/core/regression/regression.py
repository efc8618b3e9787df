"""The regressions of all units, in the form that inference reads."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.regression.absorbed import Absorbed
from jaxfcf.core.regression.design import Design
from jaxfcf.core.regression.regressors import Cells


class Shared(eqx.Module):
    """With common slopes, γ̂_i gains response_i′ Σ_jt moments_jt y_jt, a sum over all units."""

    response: Float[Array, "units pooled size"]
    moments: Float[Array, "units pooled periods"]  # orthonormal over all cells, but for weights
    # What the absorbed effects lose for each sum of moments.
    displaced: Float[Array, "units pooled periods"] | None = None

    def loadings(self, vector: Float[Array, "units size"]) -> Float[Array, "units pooled"]:
        """The weight of each sum of moments in vector_i′ γ̂_i."""
        return jnp.sum(self.response * vector[:, None], axis=2)


class Regression(eqx.Module):
    """γ̂_i = left_i right_i Σ_t weight_it z_it y_it, with y net of any absorbed effects.

    z holds the instruments, or else the regressors. Entries of redundant columns are zero. With
    common slopes `left`, `right` and h cover the unit's own columns alone.
    """

    coef: Float[Array, "units size"]
    whitening: Float[Array, "units own size"]  # left′, which is the order it is computed in
    residuals: Cells
    inflation: Cells  # 1/(1 − h_it), or √(T/(T − P)) with instruments
    status: Int[Array, " units"]
    shared: Shared | None = None
    absorbed: Absorbed | None = None
    added_moments: Float[Array, "units own periods"] | None = None  # by the half-panel jackknife
    instrumented: Float[Array, "units own instruments"] | None = None  # `right`, if it is not left′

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

    def zero_unless(self, usable: Bool[Array, " units"]) -> "Regression":
        """The same regressions for the usable units, and zeros for the others."""

        def masked(leaf: Array) -> Array:
            return jnp.where(usable.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, 0)

        found = jax.tree.map(masked, dataclasses.replace(self, absorbed=None))
        return dataclasses.replace(found, absorbed=self.absorbed)  # type: ignore[no-any-return]

    def own_weights(self, vector: Float[Array, "units size"], design: Design) -> Cells:
        """The weight of each observed y_it in vector_i′ γ̂_i, given common slopes and effects."""
        whitened = jnp.sum(self.whitening * vector[:, None], axis=2)
        weights = design.moments.dot(jnp.sum(whitened[:, :, None] * self.right, axis=1))
        weights = weights if design.weights is None else weights * design.weights
        if self.added_moments is None:
            return weights
        return weights + jnp.sum(whitened[:, :, None] * self.added_moments, axis=1)

    def whitened_moments(self, design: Design) -> Float[Array, "units own periods"]:
        """Series m_it such that γ̂_i = left_i Σ_t m_it y_it. In least squares, orthonormal ones."""
        moments = self.right @ design.moments.columns(len(design.outcome))
        moments = moments if design.weights is None else moments * design.weights[:, None]
        return moments if self.added_moments is None else moments + self.added_moments

    def outcome_weights(self, vector: Float[Array, "units size"], design: Design) -> Cells:
        """`own_weights` in Σ_i vector_i′ γ̂_i, with the part that goes through common slopes."""
        own = self.own_weights(vector, design)
        if self.shared is None:
            return own
        loadings = self.shared.loadings(vector).sum(axis=0)
        return own + jnp.einsum("p,npt->nt", loadings, self.shared.moments)
