"""Common slopes: take out what is each unit's own, and run one regression on the rest."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfcf.core.bases.basis import dose_range
from jaxfcf.core.numerics.guarded import divide, root
from jaxfcf.core.numerics.linalg import column_lengths, orthonormalise, redundancy_tolerance
from jaxfcf.core.regression.absorbed import Absorbed, Absorption
from jaxfcf.core.regression.by_unit import Output, UnitFunction, map_units
from jaxfcf.core.regression.design import Design
from jaxfcf.core.regression.least_squares import joined, least_squares, leverage_inflation
from jaxfcf.core.regression.own import Own
from jaxfcf.core.regression.regression import Regression, Shared
from jaxfcf.core.regression.regressors import Cells, Stack
from jaxfcf.core.status import Status


def level_columns(design: Design, alike: bool) -> Own:
    """The factors, a control that is one constant (the unit's intercept), and the extras.

    `alike` gives them once, with every date and every extra that any unit has.
    """
    vectors, scale = design.regressors, design.scale
    controls = vectors.blocks(len(scale))[2]
    if alike:
        scale = scale.max(axis=0, keepdims=True)
        in_use = None if vectors.in_use is None else vectors.in_use.max(axis=0, keepdims=True)
        vectors = dataclasses.replace(vectors, in_use=in_use)
    factors, extras = vectors.shared_blocks(len(scale))
    identity = np.eye(vectors.size, dtype=scale.dtype)
    blocks, picks = [factors, extras], jnp.asarray(identity[vectors.places()[0]])
    if design.common and len(controls):
        flat = controls.reshape(len(controls), -1)
        centre, radius = dose_range(flat, jnp.broadcast_to(design.observed.ravel(), flat.shape))
        constant: Bool[Array, " controls"] = (radius == 0) & (centre != 0)
        first = (constant & (jnp.cumsum(constant) == 1)).astype(scale.dtype)
        blocks.insert(1, jnp.full((1, *scale.shape), first @ centre))
        pick = first @ identity[vectors.width : vectors.width + len(controls)]
        picks = jnp.insert(picks, len(factors), pick, axis=0)
    return Own.spanning(jnp.concatenate(blocks) * scale[None], picks)


def other_columns(design: Design) -> Stack:
    """The modifiers, the controls and the treatment terms, then the outcome and any instruments."""
    units = len(design.outcome)
    _, modifiers, controls, _, treated = design.regressors.blocks(units)
    blocks = [modifiers, controls, treated, design.outcome[None]]
    if design.instruments is not None:
        blocks.append(design.instruments.blocks(units)[-1])
    return joined([design.scaled(block) for block in blocks if len(block)])


class Pooled(NamedTuple):
    """The columns of one regression over all cells, net of each unit's own and of the effects."""

    w: Float[Array, "size cells"]
    z: Float[Array, "instruments cells"] | None
    y: Float[Array, " cells"]
    room: Float[Array, " cells"]  # 1 − h_it, which sums to the cells less what was taken out


class _Pooling(NamedTuple):
    pooled: Pooled
    own: Own
    rest: Stack  # w and y, net of the absorbed effects alone
    leverage: Cells
    absorption: Absorption | None
    effects: Stack | None  # of w and y
    converged: Bool[Array, ""]


def _pooling(design: Design, alike: bool) -> _Pooling:
    """All units' columns end to end. One of which only rounding is left is zero."""
    own, count = level_columns(design, alike), len(design.regressors.places()[1])
    rest = columns = other_columns(design)
    absorption, effects, converged, leverage = None, None, jnp.asarray(True), own.leverage
    if design.keys:
        absorption = Absorption(design.keys, own, design.scale, alike)
        effects, converged = absorption.effects(columns)
        rest, leverage = columns - design.scaled(effects), absorption.leverage
        effects = effects[: count + 1]
    # The second pass removes the rounding of the first.
    net = own.net(own.net(rest)).reshape(len(rest), -1)
    floor = redundancy_tolerance(net.dtype) * column_lengths(columns.reshape(net.shape))
    kept = jnp.where((column_lengths(net) <= floor)[:, None], 0, net)
    z = None
    if design.instruments is not None:
        treated = design.regressors.size - design.regressors.exogenous_count
        z = jnp.concatenate([kept[: count - treated], kept[count + 1 :]])
    leverage = jnp.where(design.observed, leverage, 0)
    pooled = Pooled(
        kept[:count], z, net[count], jnp.where(design.observed, 1 - leverage, 0).ravel()
    )
    return _Pooling(pooled, own, rest[: count + 1], leverage, absorption, effects, converged)


def regress_common(design: Design, alike: bool = False) -> Regression:
    """`regress_units`, with one set of coefficients for all but the factors and the intercept.

    With M taking out each unit's own columns and the absorbed effects, they are (W′MW)⁻¹ W′My, or
    the two-stage form of that. The unit's own coefficients then fit what is left of its outcome.
    `alike` assumes a balanced panel without weights.
    """
    pooled, own, rest, leverage, absorption, effects, converged = _pooling(design, alike)
    vectors, shape, scale = design.regressors, design.outcome.shape, design.scale
    found, places = least_squares(*pooled), vectors.places()[1]
    factors = jax.lax.stop_gradient(vectors.factors.T)
    in_use = orthonormalise(factors, column_lengths(factors)).kept
    needed = design.needed(in_use[None])[0, places]
    vanished = jnp.any(needed & ~jnp.any(pooled.w != 0, axis=1)) & bool(design.keys)
    status = found.graded(
        needed,
        (~in_use.any(), Status.NO_FACTORS),
        (~converged, Status.NOT_CONVERGED),
        (vanished, Status.ABSORBED),
    )

    coef, response = own_response(own, rest, places)
    coef += jnp.einsum("p,pnq->nq", found.coef, response)
    moments = (found.right @ (pooled.w if pooled.z is None else pooled.z)).reshape(-1, *shape)
    residuals = found.residuals.reshape(shape)
    if design.weights is not None:
        moments, residuals = moments * scale[None], divide(residuals, scale)
    displaced = absorbed = None
    if absorption is not None and effects is not None:
        displaced = jnp.einsum("kp,pnt->nkt", found.whitening, effects[:-1])
        fitted = effects[-1] - jnp.tensordot(found.coef, effects[:-1], 1)
        errors = residuals * root(leverage_inflation(leverage))
        absorbed = Absorbed(absorption, fitted, errors, jnp.zeros((1, vectors.size), bool))
    whitening = jnp.broadcast_to(own.whitening, (shape[0], *own.whitening.shape[1:]))
    response = jnp.einsum("kp,pnq->nkq", found.whitening, response)
    surplus = design.moments.size - vectors.size
    return Regression(
        coef,
        whitening,
        residuals,
        leverage_inflation(leverage, design.instruments is not None),
        jnp.broadcast_to(status, shape[0]),
        Shared(response, moments.swapaxes(0, 1), displaced),
        absorbed,
        instrumented=jnp.pad(whitening, ((0, 0), (0, 0), (0, surplus))) if surplus else None,
    )


def own_response(
    own: Own, columns: Stack, places: np.ndarray
) -> tuple[Float[Array, "units size"], Float[Array, "_others units size"]]:
    """γ_i if the other columns' coefficients were zero, and how it moves with each of them.

    `columns` are those at `places`, and then the outcome.
    """
    fitted = own.coefficients(columns)
    return fitted[-1], np.eye(fitted.shape[2], dtype=fitted.dtype)[places, None] - fitted[:-1]


def map_regressions(function: UnitFunction[Output], design: Design) -> Output:
    """`map_units`. With common slopes every unit gets the value of the one pooled regression.

    In both cases the treatment terms are the last columns.
    """
    if not design.common:
        columns = (design.regressors, design.instruments, design.outcome, design.observed)
        return map_units(function, *columns, design.weights)
    units, value = len(design.outcome), function(*_pooling(design, False).pooled)
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (units, *leaf.shape)), value)  # type: ignore[no-any-return]
