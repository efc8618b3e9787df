"""Taking out of any columns what each unit's own regressors fit (Frisch, Waugh and Lovell)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfcf.core.numerics.linalg import column_lengths, orthonormalise
from jaxfcf.core.regression.regressors import Stack

Coordinates = Float[Array, "_columns units own"]


class Own(eqx.Module):
    """Orthonormal `vectors = whitening @ regressors` that span each unit's own columns.

    If all units have the same, they are held once, and one matrix product serves the whole panel.
    """

    vectors: Float[Array, "#units own periods"]
    whitening: Float[Array, "#units own size"]

    @staticmethod
    def spanning(
        columns: Float[Array, "own units periods"], picks: Float[Array, "own size"]
    ) -> "Own":
        """`picks` says which of the regressors the columns are."""
        basis = jax.vmap(lambda unit: orthonormalise(unit, column_lengths(unit)), 1)(columns)
        return Own(basis.vectors, basis.combinations @ picks)

    @property
    def leverage(self) -> Float[Array, "#units periods"]:
        return jnp.sum(self.vectors**2, axis=1)

    def coordinates(self, columns: Stack) -> Coordinates:
        return _by_unit(columns, self.vectors.swapaxes(1, 2))

    def net(self, columns: Stack) -> Stack:
        """M_i columns_i: the residuals on the unit's own columns."""
        return columns - _by_unit(self.coordinates(columns), self.vectors)

    def coefficients(self, columns: Stack) -> Float[Array, "_columns units size"]:
        """Those of the same regressions, at their places among all the regressors."""
        return _by_unit(self.coordinates(columns), self.whitening)


def _by_unit(
    rows: Float[Array, "columns units inner"], matrices: Float[Array, "#units inner outer"]
) -> Float[Array, "columns units outer"]:
    if len(matrices) == 1:
        return (rows.reshape(-1, rows.shape[2]) @ matrices[0]).reshape(*rows.shape[:2], -1)
    return jnp.einsum("cni,nio->cno", rows, matrices)
