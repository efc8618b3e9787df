"""Functions of the dose, φ_1 … φ_J. The constant φ_0 = 1 is always there, and is not listed."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..errors import InputError
from .checks import require_count
from .precision import is_concrete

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
    dose = jax.lax.stop_gradient(dose)
    low = jnp.where(observed, dose, jnp.inf).min(axis=1)
    high = jnp.where(observed, dose, -jnp.inf).max(axis=1)
    centre, radius = jnp.where(low <= high, low / 2 + high / 2, 0), high / 2 - low / 2
    return centre, jnp.where(radius > 32 * jnp.finfo(dose.dtype).eps * jnp.abs(centre), radius, 0)


class Polynomial(AbstractBasis):
    """φ_j(d) = d^j for j = 1 … degree.

    Each unit's doses are mapped to [−1, 1] first. That spans the same functions, and keeps high
    powers of large doses accurate.
    """

    degree: int = eqx.field(default=1, static=True)

    def __check_init__(self) -> None:
        require_count("degree", self.degree)

    def place(
        self, dose: Float[Array, "units periods"], observed: Bool[Array, "units periods"]
    ) -> "PlacedPolynomial":
        centre, radius = dose_range(dose, observed)
        return PlacedPolynomial(centre, jnp.where(radius > 0, radius, jnp.inf), self.degree)


class PlacedPolynomial(AbstractPlacedBasis):
    """Powers of (d − centre) / radius. A constant treatment has an infinite radius."""

    centre: Float[Array, " #units"]
    radius: Float[Array, " #units"]
    degree: int = eqx.field(static=True)

    def terms(self, dose: Float[Array, "#units #periods"]) -> Float[Array, "terms #units #periods"]:
        scaled = (dose - self.centre[:, None]) * (1 / self.radius)[:, None]
        # Not a stack of powers: a CPU does not vectorise a loop that reads one.
        powers = jnp.arange(1, self.degree + 1)[:, None, None]
        terms = scaled[None]
        for power in range(2, self.degree + 1):
            terms *= jnp.where(powers >= power, scaled[None], 1)
        return terms

    def common(self, coef: Coefficients) -> tuple["PlacedPolynomial", Coefficients]:
        used = jnp.any(coef != 0, axis=(1, 2))
        count = jnp.maximum(used.sum(dtype=coef.dtype), 1)
        centre = jnp.where(used, self.centre, 0).sum(keepdims=True) / count
        radius = jnp.where(used, self.radius, 0).sum(keepdims=True) / count
        shared = PlacedPolynomial(centre, jnp.where(radius > 0, radius, 1), self.degree)
        return shared, self._expanded(coef, shared.centre, shared.radius)

    def reported(self, coef: Coefficients) -> Coefficients:
        return self._expanded(coef, jnp.zeros(1, coef.dtype), jnp.ones(1, coef.dtype))

    def _expanded(
        self, coef: Coefficients, centre: Float[Array, " 1"], radius: Float[Array, " 1"]
    ) -> Coefficients:
        """The same polynomials in z = (d − centre) / radius: expand (shift + slope z)^j."""
        shift, slope = (centre - self.centre) / self.radius, radius / self.radius
        powers = range(self.degree + 1)
        binomial = np.array([[math.comb(j, k) for k in powers] for j in powers], coef.dtype)
        shifts = jnp.stack([shift**power for power in powers], axis=1)
        slopes = jnp.stack([slope**power for power in powers], axis=1)
        excess = np.maximum(np.subtract.outer(powers, powers), 0)
        expansion = binomial[None] * shifts[:, excess] * slopes[:, None]
        return jnp.sum(expansion[..., None] * coef[:, :, None], axis=1)


class Basis(AbstractBasis, AbstractPlacedBasis):
    """Any JAX function from one dose to one term, or to a vector of J terms.

    For example `Basis(jnp.log)`, or `Basis(lambda d: jnp.array([d, jnp.sqrt(d)]))`. Derivatives
    come from autodiff. Each new function object compiles anew, so define it once.
    """

    function: Callable[[Float[Array, ""]], Any] = eqx.field(static=True)

    def __check_init__(self) -> None:
        expected = "Basis takes a JAX function from one dose to a number or a vector of J terms"
        try:
            hash(self.function)
            output = jax.eval_shape(self._at, jax.ShapeDtypeStruct((), jnp.result_type(float)))
        except Exception as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"{expected}, but tracing it on one dose failed ({type(error).__name__}: {cause}). "
                "Write a plain function with jax.numpy, and jnp.where in place of if."
            ) from error
        if output.ndim > 1 or output.size == 0 or jnp.iscomplexobj(output):
            raise InputError(
                f"{expected}, so real numbers of shape () or (J,) were expected. It returned "
                f"{output.dtype} of shape {output.shape}."
            )
        self._require_no_constant()

    def place(
        self, dose: Float[Array, "units periods"], observed: Bool[Array, "units periods"]
    ) -> "Basis":
        return self

    def terms(self, dose: Float[Array, "#units #periods"]) -> Float[Array, "terms #units #periods"]:
        values = jax.vmap(self._at, out_axes=-1)(dose.ravel())
        return values.astype(dose.dtype).reshape(-1, *dose.shape)

    def _at(self, dose: Float[Array, ""]) -> Array:
        return jnp.asarray(self.function(dose))

    def _require_no_constant(self) -> None:
        sizes = 1.5 ** np.arange(-50, 51)
        probes = np.concatenate([-sizes, sizes]).astype(jnp.result_type(float))
        with jax.ensure_compile_time_eval():
            values = self.terms(jnp.asarray(probes[None]))
        if not is_concrete(values):
            return
        terms = np.asarray(values)[:, 0]
        # A term that is zero at every probe may be a bump that lies between them.
        constant = np.all(terms == terms[:, :1], axis=1) & (terms[:, 0] != 0)
        if constant.any():
            raise InputError(
                f"Term {int(np.argmax(constant))} of the basis is constant, but terms that vary "
                "with the dose were expected. Leave it out: the constant is always included."
            )
