"""Common slopes: take out what is each unit's own, and run one regression on the rest."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfcf.core.bases.basis import dose_range
from jaxfcf.core.numerics.guarded import root
from jaxfcf.core.numerics.linalg import column_lengths, orthonormalise, redundancy_tolerance
from jaxfcf.core.regression.by_unit import (
    Columns,
    Output,
    Regression,
    Shared,
    leverage_inflation,
    map_units,
    solve,
)
from jaxfcf.core.regression.design import Cells, Mask
from jaxfcf.core.regression.regressors import Regressors

Stack = Float[Array, "units _columns periods"]


class Pooled(NamedTuple):
    """The columns of one regression over all cells, net of some effects, and the room left."""

    w: Float[Array, "size cells"]
    z: Float[Array, "instruments cells"] | None
    y: Float[Array, " cells"]
    room: Float[Array, " _cells"]  # it sums to the number of cells less that of effects

    def solved(self, regressors: Regressors) -> Regression:
        factors = jax.lax.stop_gradient(regressors.factors.T)
        return solve(*self, regressors, orthonormalise(factors, column_lengths(factors)).kept)


def written_out(vectors: Regressors, observed: Mask) -> Stack:
    return jnp.where(observed[:, None], vectors.columns(len(observed)), 0)


def pool(
    net: Callable[[Stack], Stack],
    room: Float[Array, " _cells"],
    regressors: Regressors,
    instruments: Regressors | None,
    outcome: Cells,
    observed: Mask,
) -> Pooled:
    """All units' columns end to end, after `net`. One of which only rounding is left is zero."""

    def rest(columns: Stack) -> Float[Array, "_columns cells"]:
        before, after = (
            each.swapaxes(0, 1).reshape(columns.shape[1], -1) for each in (columns, net(columns))
        )
        floor = redundancy_tolerance(after.dtype) * column_lengths(before)
        return jnp.where((column_lengths(after) <= floor)[:, None], 0, after)

    z = None if instruments is None else rest(written_out(instruments, observed))
    y = net(jnp.where(observed, outcome, 0)[:, None]).reshape(-1)
    return Pooled(rest(written_out(regressors, observed)), z, y, room)


class _Own(NamedTuple):
    """Each unit's own columns: orthonormal `vectors = whitening @ columns`."""

    vectors: Float[Array, "units own periods"]
    whitening: Float[Array, "units own size"]
    room: Cells  # 1 − h_it

    def net(self, columns: Stack) -> Stack:
        for _ in range(2):  # the second pass removes the rounding of the first
            columns -= columns @ self.vectors.swapaxes(1, 2) @ self.vectors
        return columns


def _own(regressors: Regressors, observed: Mask) -> _Own:
    """The factors, the extra factors, and a control that is one constant: the unit's intercept."""
    assert regressors.controls is not None
    columns = written_out(regressors, observed)
    width, end = regressors.factors.shape[1], regressors.exogenous_count
    identity = np.eye(columns.shape[1], dtype=columns.dtype)
    extras_start = end - regressors.extra_count
    picks = jnp.asarray(np.concatenate([identity[:width], identity[extras_start:end]]))
    if count := extras_start - width:
        controls = regressors.controls[:count].reshape(count, -1)
        centre, radius = dose_range(controls, jnp.broadcast_to(observed.ravel(), controls.shape))
        constant: Bool[Array, " controls"] = (radius == 0) & (centre != 0)
        first = (constant & (jnp.cumsum(constant) == 1)).astype(columns.dtype)
        picks = jnp.insert(picks, width, first @ identity[width:extras_start], axis=0)
    own = jnp.einsum("op,npt->not", picks, columns)
    basis = jax.vmap(lambda unit: orthonormalise(unit, column_lengths(unit)))(own)
    room = jnp.where(observed, 1 - jnp.sum(basis.vectors**2, axis=1), 0)
    return _Own(basis.vectors, jnp.einsum("nqo,op->nqp", basis.combinations, picks), room)


def regress_common(
    regressors: Regressors, instruments: Regressors | None, outcome: Cells, observed: Mask
) -> Regression:
    """`regress`, with one set of coefficients for the treatment terms and the controls.

    With M_i taking out unit i's own columns, they are (Σ_i W_i′M_i W_i)⁻¹ Σ_i W_i′M_i y_i, or the
    two-stage form of that. The unit's own coefficients then fit what is left of its outcome.
    """
    own = _own(regressors, observed)
    pooled = pool(own.net, own.room.reshape(-1), regressors, instruments, outcome, observed)
    shared = pooled.solved(regressors)
    units, size = len(outcome), len(shared.coef)

    def own_coefficients(columns: Stack) -> Float[Array, "units _columns size"]:
        return columns @ own.vectors.swapaxes(1, 2) @ own.whitening

    # How each unit's coefficients move with the shared ones.
    response = jnp.eye(size, dtype=outcome.dtype)[None] - own_coefficients(
        written_out(regressors, observed)
    )
    coef = own_coefficients(jnp.where(observed, outcome, 0)[:, None])[:, 0]
    coef += jnp.einsum("p,npq->nq", shared.coef, response)
    moments = shared.right @ (pooled.w if pooled.z is None else pooled.z)
    inflation = leverage_inflation(jnp.where(observed, 1 - own.room, 0))
    padding = 0 if pooled.z is None else len(pooled.z) - size
    return Regression(
        coef,
        own.whitening,
        jnp.pad(own.whitening, ((0, 0), (0, 0), (0, padding))),
        shared.residuals.reshape(outcome.shape),
        inflation if instruments is None else root(inflation),
        jnp.broadcast_to(shared.status, units),
        Shared(
            jnp.einsum("kp,npq->nkq", shared.whitening, response),
            moments.reshape(size, *outcome.shape).swapaxes(0, 1),
        ),
    )


def map_regressions(
    function: Callable[[Columns, Columns | None, Array, Array], Output],
    regressors: Regressors,
    instruments: Regressors | None,
    outcome: Cells,
    observed: Mask,
    common: bool,
) -> Output:
    """`map_units`. With `common` slopes every unit gets the value of the one pooled regression."""
    if not common:
        return map_units(function, regressors, instruments, outcome, observed)
    own = _own(regressors, observed)
    value = function(
        *pool(own.net, own.room.reshape(-1), regressors, instruments, outcome, observed)
    )
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(outcome), *leaf.shape)), value)  # type: ignore[no-any-return]
