"""Functions of the dose, φ_1 … φ_J. The constant φ_0 = 1 is always there, and is not listed."""

import abc
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfcf.core.numerics.guarded import extremes

Coefficients = Float[Array, "units terms_and_constant width"]


class AbstractPlacedBasis(eqx.Module):
    """A basis fixed at the data of one fit.

    It may differ from unit to unit, as long as every unit's terms span the same functions.
    """

    @abc.abstractmethod
    def terms(self, dose: Float[Array, "#units #periods"]) -> Float[Array, "terms #units #periods"]:
        """φ_1 … φ_J. Each cell depends on its own dose alone."""

    def derivatives(
        self, dose: Float[Array, "#units #periods"], order: int
    ) -> Float[Array, "terms #units #periods"]:
        """The derivative of that order of each term with respect to the dose."""
        if order == 0:
            return self.terms(dose)
        lower = functools.partial(self.derivatives, order=order - 1)
        return jax.jvp(lower, (dose,), (jnp.ones_like(dose),))[1]

    def common(self, coef: Coefficients) -> tuple["AbstractPlacedBasis", Coefficients]:
        """A basis that all units share, and the coefficients in it, so that they can be pooled."""
        return self, coef

    def reported(self, coef: Coefficients) -> Coefficients:
        """The coefficients in the basis that the user named."""
        return coef


class AbstractBasis(eqx.Module):
    """The settings of a basis. They hold no data."""

    @abc.abstractmethod
    def place(
        self, dose: Float[Array, "units periods"], observed: Bool[Array, "units periods"]
    ) -> AbstractPlacedBasis:
        """Fix the basis at these doses. Cells that are not observed repeat an observed dose."""


def dose_range(
    dose: Float[Array, "units periods"], observed: Bool[Array, "units periods"]
) -> tuple[Float[Array, " units"], Float[Array, " units"]]:
    """Each unit's midrange and half range. The half range is zero if it is mere rounding."""
    low, high = extremes(dose, observed)
    centre, radius = jnp.where(low <= high, low / 2 + high / 2, 0), high / 2 - low / 2
    return centre, jnp.where(radius > 32 * jnp.finfo(dose.dtype).eps * jnp.abs(centre), radius, 0)
