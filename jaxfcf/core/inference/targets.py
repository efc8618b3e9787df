"""Targets as linear forms: the vector a_it whose product with γ̂_i is a cell's value."""

import abc
import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfcf.core.bases.basis import AbstractPlacedBasis
from jaxfcf.core.numerics.guarded import root
from jaxfcf.core.numerics.linalg import redundancy_tolerance
from jaxfcf.core.regression.model import Cells, Model
from jaxfcf.core.regression.regressors import Regressors

Terms = Float[Array, "terms #units #periods"]
Served = Bool[Array, "units 1"] | None
Bases = tuple[AbstractPlacedBasis, ...]


class AbstractForm(eqx.Module):
    """a_it = (level g_it, level c_it, level h_t, terms_1 g_it, …, terms_J g_it).

    Of several treatments, `focus` marks the one that is asked about. The others stay as observed.
    """

    focus: Bool[Array, " treatments"] | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def terms(self, model: Model, basis: AbstractPlacedBasis, treatment: int) -> Terms:
        """What multiplies each β_ij′g_it of one treatment, in the given basis."""

    @property
    def level(self) -> Float[Array, ""] | None:
        """What multiplies the part of the outcome that the dose does not move; None is zero."""
        return None

    @property
    def grid(self) -> Float[Array, " points"]:
        """The points of a curve, each of which `at` turns into a form of its own."""
        raise NotImplementedError

    def at(self, point: Float[Array, ""]) -> "AbstractForm":
        raise NotImplementedError

    def cells_served(self, model: Model) -> Served:
        """The cells for which the form has a value. None stands for all."""
        if self.focus is None or model.common_slopes:
            return None
        return jnp.any(self.focus[:, None] & model.design.varies, axis=0)[:, None]

    def vectors(
        self, model: Model, bases: Bases, controls: Float[Array, "controls units periods"] | None
    ) -> Regressors:
        assert controls is not None
        terms = [self.terms(model, basis, each) for each, basis in enumerate(bases)]
        if len(terms) > 1:
            terms = [jnp.broadcast_to(part, (len(part), *model.observed.shape)) for part in terms]
        return dataclasses.replace(
            model.regressors,
            level=self.level,
            controls=self._controls(controls),
            terms=jnp.concatenate(terms),
            control_count=len(controls),
        )

    def own_vectors(self, model: Model) -> Regressors:
        """a_it in the coordinates of each unit's own regression."""
        return self.vectors(model, model.design.bases, model.regressors.controls)

    def _controls(self, controls: Float[Array, "controls units periods"]) -> Array | None:
        return None


class Marginal(AbstractForm):
    """∂w_it/∂d at the observed dose."""

    def terms(self, model: Model, basis: AbstractPlacedBasis, treatment: int) -> Terms:
        asked = model.observed if self.focus is None else model.observed & self.focus[treatment]
        return jnp.where(asked[None], basis.derivatives(model.design.doses[treatment], 1), 0)


class Modified(Marginal):
    """∂w_it/∂d at the observed dose, with one modifier set to the first of `values`."""

    modifier: int = eqx.field(static=True)
    values: Float[Array, " points"]

    @property
    def grid(self) -> Float[Array, " points"]:
        return self.values

    def at(self, point: Float[Array, ""]) -> "Modified":
        return dataclasses.replace(self, values=point[None])

    def vectors(
        self, model: Model, bases: Bases, controls: Float[Array, "controls units periods"] | None
    ) -> Regressors:
        found = super().vectors(model, bases, controls)
        assert found.modifiers is not None
        asked = jnp.arange(len(found.modifiers))[:, None, None] == self.modifier
        return dataclasses.replace(
            found, modifiers=jnp.where(asked, self.values[0], found.modifiers)
        )


class Policy(AbstractForm):
    """w_it(doses_it) − w_it(d_it). A treatment without a new dose stays as it is."""

    doses: tuple[Float[Array, "#units #periods"] | None, ...]

    def _dose(self, model: Model, treatment: int) -> Cells:
        old, new = model.design.doses[treatment], self.doses[treatment]
        return old if new is None else jnp.where(model.observed, new, old)

    def terms(self, model: Model, basis: AbstractPlacedBasis, treatment: int) -> Terms:
        change = basis.terms(self._dose(model, treatment)) - basis.terms(
            model.design.doses[treatment]
        )
        return jnp.where(model.observed[None], change, 0)

    def cells_served(self, model: Model) -> Served:
        """A unit has no answer if the policy moves a treatment that never changed in it."""
        if len(self.doses) == 1 or model.common_slopes:
            return None
        new = jnp.stack([self._dose(model, each) for each in range(len(self.doses))])
        moved = jnp.any(new != model.design.doses, axis=2)
        return jnp.all(model.design.varies | ~moved, axis=0)[:, None]


class Doses(AbstractForm):
    """Σ_g weights_g ∂^k w_it/∂d^k at the doses d_g. One dose of weight 1 is a point of a curve."""

    doses: Float[Array, " doses"]
    weights: Float[Array, " doses"]
    derivative: int = eqx.field(static=True)
    controls: bool = eqx.field(static=True)
    local: bool = eqx.field(default=False, static=True)  # only units whose doses span these

    @property
    def grid(self) -> Float[Array, " points"]:
        return self.doses

    def at(self, point: Float[Array, ""]) -> "Doses":
        return dataclasses.replace(self, doses=point[None], weights=point[None] * 0 + 1)

    def cells_served(self, model: Model) -> Served:
        served = super().cells_served(model)
        if not self.local:
            return served
        dose = model.design.doses[0 if self.focus is None else jnp.argmax(self.focus)]
        low, high = dose.min(axis=1, keepdims=True), dose.max(axis=1, keepdims=True)
        spanned = (low <= self.doses.min()) & (self.doses.max() <= high)
        return spanned if served is None else spanned & served

    def terms(self, model: Model, basis: AbstractPlacedBasis, treatment: int) -> Terms:
        def at(doses: Float[Array, " doses"]) -> Terms:
            return (basis.derivatives(doses[None], self.derivative) @ self.weights)[:, :, None]

        if self.focus is None:
            return at(self.doses)
        asked, observed = self.focus[treatment], model.design.doses[treatment]
        held = 0 if self.level is None else self.level * basis.terms(observed)
        # Another treatment's basis may not be defined on this grid.
        return jnp.where(asked, at(jnp.where(asked, self.doses, observed.max())), held)

    @property
    def level(self) -> Float[Array, ""] | None:
        return self.weights.sum() if self.derivative == 0 else None

    def _controls(self, controls: Float[Array, "controls units periods"]) -> Array | None:
        return self.level * controls if self.controls and self.level is not None else None


class Coefficients(AbstractForm):
    """The sum of the controls' coefficients, each times its weight."""

    weights: Float[Array, " controls"]

    def terms(self, model: Model, basis: AbstractPlacedBasis, treatment: int) -> Terms:
        return jnp.zeros((model.design.term_counts[treatment], 1, 1), self.weights.dtype)

    def cells_served(self, model: Model) -> Bool[Array, "units 1"]:
        """A control has no coefficient where it is redundant, or stands in for a column that is.

        The estimate must respond to each column's own coefficient as the target does.
        """
        design, regression = model.design, model.regression
        vector = self.own_vectors(model).weighted_sum(model.date_weights)
        weights = jnp.where(model.observed, regression.outcome_weights(vector, design), 0)
        squares = model.regressors.squared().weighted_sum(model.observed.astype(weights.dtype))
        sums = (model.regressors.weighted_sum(weights) - vector, squares, jnp.sum(weights**2, 1))
        if model.common_slopes:
            sums = tuple(each.sum(axis=0, keepdims=True) for each in sums)  # type: ignore[assignment]
        floor = root(redundancy_tolerance(weights.dtype) * sums[1] * sums[2][:, None])
        faithful = (jnp.abs(sums[0]) <= floor) | (vector != 0)
        return jnp.all(faithful & (regression.estimated | (vector == 0)), axis=1, keepdims=True)

    def _controls(self, controls: Float[Array, "controls units periods"]) -> Array:
        return jnp.broadcast_to(self.weights[:, None, None], controls.shape)
