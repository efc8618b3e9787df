"""A shortcut to every unit's least squares, which checks that it lost no accuracy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfcf.core.numerics.linalg import whitener
from jaxfcf.core.regression.by_unit import Regression, first_failure, leverage_inflation, regress
from jaxfcf.core.regression.model import Cells, Mask
from jaxfcf.core.regression.regressors import Regressors
from jaxfcf.core.status import Status

MAX_COLUMNS = 32  # the work of the Cholesky steps grows with the cube of their number
_ERROR_LIMIT = 1e-9  # on the squared condition number × epsilon


def is_accurate(
    regressors: Regressors,
    squares: Float[Array, "units size"],
    left: Float[Array, "units size size"],
) -> Bool[Array, " units"]:
    """Whether normal equations can be trusted, from the columns' squared lengths and R⁻¹.

    Only padded factors and unused extra ones may be left out: which others are redundant is for the
    exact solver to say.
    """
    in_use = jnp.any(regressors.factors != 0, axis=0)
    needed = jnp.concatenate(
        [in_use, jnp.ones(regressors.control_count, bool), jnp.tile(in_use, len(regressors.terms))]
    )
    place, end = np.arange(len(needed)), regressors.exogenous_count
    extra = (place >= end - regressors.extra_count) & (place < end)
    expected = needed[None] & ~(extra[None] & (squares == 0))
    kept = jnp.diagonal(left, axis1=1, axis2=2) != 0
    error = jnp.sum(squares[:, :, None] * left**2, axis=(1, 2)) * jnp.finfo(left.dtype).eps
    return jnp.all(kept == expected, axis=1) & in_use.any() & (error < _ERROR_LIMIT)


def squared_lengths(regressors: Regressors, observed: Mask) -> Float[Array, "units size"]:
    """Σ_t w_it² for each column."""
    assert regressors.controls is not None
    squared = dataclasses.replace(
        regressors,
        controls=regressors.controls**2,
        terms=regressors.terms**2,
        factors=regressors.factors**2,
    )
    return squared.weighted_sum(observed.astype(regressors.factors.dtype))


def _gram(
    regressors: Regressors, outcome: Cells, observed: Mask
) -> Float[Array, "columns columns units"]:
    """Σ_t v_it v_it′ for v = (w, y)."""
    v = jnp.concatenate([*regressors.blocks(len(outcome)), outcome[:, None]], axis=1)
    v = jax.lax.optimization_barrier(jnp.where(observed[:, None], v, 0))
    return jnp.moveaxis(jax.lax.optimization_barrier(v @ v.swapaxes(1, 2)), 0, 2)


def solve_normal_equations(
    regressors: Regressors, instruments: Regressors | None, outcome: Cells, observed: Mask
) -> Regression:
    """`regress` by Cholesky's method. A unit whose answer is in doubt is marked ill-conditioned."""
    treated = len(regressors.terms) * regressors.factors.shape[1]
    if instruments is not None or regressors.exogenous_count + treated > MAX_COLUMNS:
        return regress(regressors, instruments, outcome, observed)
    gram = _gram(regressors, outcome, observed)
    rows = whitener(gram[:-1, :-1])
    coef = jnp.sum(rows * jnp.sum(rows * gram[None, :-1, -1], axis=1)[:, None], axis=0).T
    right = jnp.moveaxis(rows, 2, 0)
    residuals = jnp.where(observed, outcome - regressors.dot(coef), 0)
    leverage = jnp.sum((right @ regressors.columns(len(outcome))) ** 2, axis=1)
    sound = (
        is_accurate(regressors, jnp.diagonal(gram)[:, :-1], right.swapaxes(1, 2))
        & (observed.sum(axis=1) > len(rows))
        & jnp.isfinite(gram[-1, -1])
    )
    status = first_failure((~sound, Status.ILL_CONDITIONED))
    return Regression(
        coef, right, right, residuals, leverage_inflation(jnp.where(observed, leverage, 0)), status
    )
