"""A basis that the user writes as a JAX function."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxfcf.core.bases.basis import AbstractBasis, AbstractPlacedBasis
from jaxfcf.errors import InputError
from jaxfcf.runtime.exporting import exportable
from jaxfcf.runtime.precision import is_concrete
from jaxfcf.runtime.snapshots import AbstractFreezable, Snapshot, unrounded_snapshot


def _as_array(function: Callable[[Array], Any], dose: Float[Array, ""]) -> Array:
    return jnp.asarray(function(dose))


def _with_slope(function: Callable[[Array], Any], dose: Float[Array, ""]) -> Array:
    """The value, from a program that also holds the first derivative."""
    at = functools.partial(_as_array, function)
    return jax.jvp(at, (dose,), (jnp.ones_like(dose),))[0]


@exportable
class _FrozenBasis(AbstractBasis, AbstractPlacedBasis):
    """A `Basis` as it was when a fit began."""

    at: Snapshot
    # A custom derivative is not in the program, so its hash tells two of them apart.
    slope: str | None = eqx.field(static=True)

    @property
    def function(self) -> Callable[[Float[Array, ""]], Any]:
        return self.at.function.args[0]  # type: ignore[attr-defined, no-any-return]

    def place(
        self, dose: Float[Array, "units periods"], observed: Bool[Array, "units periods"]
    ) -> "_FrozenBasis":
        return self

    def terms(self, dose: Float[Array, "#units #periods"]) -> Float[Array, "terms #units #periods"]:
        traced_in = self.at.program.jaxpr.invars[-1].aval.dtype
        values = jax.vmap(self.at, out_axes=-1)(dose.ravel().astype(traced_in))
        return values.astype(dose.dtype).reshape(-1, *dose.shape)


class Basis(AbstractBasis, AbstractPlacedBasis, AbstractFreezable):
    """Any JAX function from one dose to one term, or to a vector of J terms.

    For example `Basis(jnp.log)`, or `Basis(lambda d: jnp.array([d, jnp.sqrt(d)]))`. Derivatives
    come from autodiff. Each new function object compiles anew, so define it once. A fit uses the
    variables that the function reads as they are when it begins, and keeps them.

    A function that is a pytree, such as an Equinox network, makes its arrays leaves of the basis.
    New values in them compile nothing, and they have gradients.

    Examples:
        >>> bent = fcf.Basis(lambda dose: jnp.array([dose, jnp.tanh(dose)]))
        >>> fcf.fit(y, d, x, controls, basis=bent).ame().value.shape
        ()
    """

    weights: list[Any]  # the leaves of the function, with None for each that is not an array
    frame: tuple[Any, tuple] = eqx.field(static=True)  # its structure, and the others

    def __init__(self, function: Callable[[Float[Array, ""]], Any]) -> None:
        leaves, structure = jax.tree.flatten(function)
        self.weights, others = eqx.partition(leaves, eqx.is_array)
        self.frame = structure, tuple(others)

    @property
    def function(self) -> Callable[[Float[Array, ""]], Any]:
        """The function. On a gradient of the basis, it holds the gradients of its arrays."""
        structure, others = self.frame
        return structure.unflatten(eqx.combine(list(others), self.weights))  # type: ignore[no-any-return]

    def __repr__(self) -> str:
        return f"Basis(function={eqx.tree_pformat(self.function)})"

    def __check_init__(self) -> None:
        expected = "Basis takes a JAX function from one dose to a number or a vector of J terms"
        try:
            hash(self.frame)
            output = self._snapshot().at.program.outputs
        except Exception as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"{expected}, but tracing it on one dose failed ({type(error).__name__}: {cause}). "
                "Write a plain function with jax.numpy, and jnp.where in place of if."
            ) from error
        if output.ndim > 1 or output.size == 0 or jnp.issubdtype(output.dtype, jnp.complexfloating):
            raise InputError(
                f"{expected}, so real numbers of shape () or (J,) were expected. It returned "
                f"{output.dtype} of shape {output.shape}."
            )
        self._require_no_constant()

    def frozen(self) -> "Basis | _FrozenBasis":
        return self._snapshot() if type(self) is Basis else self

    def place(
        self, dose: Float[Array, "units periods"], observed: Bool[Array, "units periods"]
    ) -> AbstractPlacedBasis:
        return self.frozen()

    def terms(self, dose: Float[Array, "#units #periods"]) -> Float[Array, "terms #units #periods"]:
        return self._snapshot().terms(dose)

    def _snapshot(self) -> _FrozenBasis:
        dose = jax.ShapeDtypeStruct((), jnp.result_type(float))
        at, slope = unrounded_snapshot(Partial(_as_array, self.function), dose), None
        if at.program.facts.custom_derivative:
            slope = unrounded_snapshot(
                Partial(_with_slope, self.function), dose
            ).program.facts.digest
        return _FrozenBasis(at, slope)

    def _require_no_constant(self) -> None:
        sizes = 1.5 ** np.arange(-50, 51)
        probes = np.concatenate([-sizes, sizes]).astype(jnp.result_type(float))
        now = self._snapshot()
        with jax.ensure_compile_time_eval():
            values = now.terms(jnp.asarray(probes[None]))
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
