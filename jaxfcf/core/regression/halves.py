"""The half-panel jackknife of Dhaene and Jochmans (2015): 2γ − (γ_early + γ_late)/2.

A bias of order 1/T doubles in each half, and so cancels. It is the slopes and the controls'
coefficients that are corrected, so every target follows, and the level is fitted again given them.
The estimate stays linear in y, and its weights carry the halves' noise into every variance.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfcf.core.numerics.guarded import divide, root
from jaxfcf.core.numerics.linalg import column_lengths, orthonormalise
from jaxfcf.core.regression.design import Design, Mask, varying
from jaxfcf.core.regression.interactive import components
from jaxfcf.core.regression.least_squares import first_failure
from jaxfcf.core.regression.regression import Regression
from jaxfcf.core.regression.solvers import regress
from jaxfcf.core.status import Status

LEAST_SPARE = 2  # dates that the doses' components leave to a half

# One regression, with common slopes, or one for each unit.
Recipes = Float[Array, "regressions rows slopes"]
Weights = Float[Array, "regressions slopes cells"]


def jackknifed(
    design: Design, whole: Regression, series: Float[Array, "periods series"] | None
) -> Regression:
    """The corrected regression. Each unit's own dates are halved.

    Extra factors that came from `series` are found anew in each half, since it is their number
    that sets their bias. Residual factors move by one Gauss–Newton step from the whole panel's,
    which cannot leave its minimum for another.
    """
    seen, places = design.observed, design.regressors.places()[1]
    early = seen & (2 * jnp.cumsum(seen, axis=1) <= seen.sum(axis=1, keepdims=True))
    columns = jnp.where(seen[:, None], design.regressors.columns(len(seen))[:, places], 0)
    columns = _by_regression(design, columns)
    recipes, slopes, weights = _linear_form(design, whole)
    estimated, lengths = jnp.any(recipes != 0, axis=1), column_lengths(columns)

    def half(cells: Mask) -> tuple[Array, Weights, Bool[Array, "regressions slopes"], Array]:
        part = _on(design, cells, series)
        found = regress(part)
        _, slopes, weights = _linear_form(part, found)
        # A coefficient means what it does in the whole panel only if no other's leaks into it.
        leaks = jax.lax.stop_gradient(weights @ columns.swapaxes(1, 2))
        leaks = jnp.abs(leaks - jnp.eye(len(places), dtype=leaks.dtype)[None])
        floor = jnp.finfo(leaks.dtype).eps ** 0.25 * lengths[:, None]
        same = jnp.all((leaks * lengths[:, :, None] <= floor) | ~estimated[:, None], axis=2)
        return slopes, weights, same, found.status

    half_slopes, half_weights, same, statuses = jax.lax.map(half, jnp.stack([early, seen & ~early]))
    corrected = estimated & same.all(axis=0)
    # The least move of the whitened coefficients that changes the corrected ones by so much.
    wanted = jnp.where(corrected[:, :, None], recipes.swapaxes(1, 2), 0)
    basis = jax.vmap(lambda rows: orthonormalise(rows, column_lengths(rows)))(wanted)
    moving = basis.vectors.swapaxes(1, 2) @ basis.combinations
    shift = (moving @ (slopes - half_slopes.mean(axis=0))[:, :, None])[:, :, 0]
    moved = _moved(design, whole, shift, moving @ (weights - half_weights.mean(axis=0)))

    terms = places >= design.regressors.exogenous_count
    lost = jnp.any(terms[None] & estimated & ~corrected, axis=1)
    status = first_failure(
        (whole.status != Status.OK, whole.status),
        (jnp.any(statuses != Status.OK, axis=0) | lost, Status.HALVES_UNUSABLE),
    )
    return dataclasses.replace(moved, status=status)


def _by_regression(design: Design, rows: Float[Array, "units count periods"]) -> Array:
    return rows.swapaxes(0, 1).reshape(1, rows.shape[1], -1) if design.common else rows


def _linear_form(
    design: Design, regression: Regression
) -> tuple[Recipes, Float[Array, "regressions slopes"], Weights]:
    """How the slopes follow from the whitened coefficients, the slopes, and each y_it's weights."""
    places = design.regressors.places()[1]
    if regression.shared is None:
        recipes, moments = regression.whitening[:, :, places], regression.whitened_moments(design)
        slopes = regression.coef[:, places]
    else:
        # Only an intercept's differ between the units, and it is no common slope.
        response, moments = regression.shared.response[:, :, places], regression.shared.moments
        own = jnp.any(regression.whitening[:, :, places] != 0, axis=(0, 1))
        recipes = jnp.where(own[None, None], 0, response[:1])
        slopes = regression.coef[:1, places]
    moments = _by_regression(design, jnp.where(design.observed[:, None], moments, 0))
    return recipes, slopes, recipes.swapaxes(1, 2) @ moments


def _moved(
    design: Design,
    regression: Regression,
    shift: Float[Array, "regressions rows"],
    moments: Float[Array, "regressions rows cells"],
) -> Regression:
    """The regression with so much added to its whitened coefficients, and to their weights."""
    shared, absorbed = regression.shared, regression.absorbed
    if shared is None:
        change = jnp.sum(shift[:, :, None] * regression.whitening, axis=1)
        regression = dataclasses.replace(regression, added_moments=moments)
    else:
        change = jnp.einsum("k,nkq->nq", shift[0], shared.response)
        moments = moments.reshape(-1, *design.outcome.shape).swapaxes(0, 1)
        shared = dataclasses.replace(shared, moments=shared.moments + moments)
    fitted = design.regressors.dot(change)
    if absorbed is not None and shared is not None and shared.displaced is not None:
        displaced = jnp.einsum("k,nkt->nt", shift[0], shared.displaced)
        fitted -= displaced
        absorbed = dataclasses.replace(absorbed, effects=absorbed.effects - displaced)
    return dataclasses.replace(
        regression,
        coef=regression.coef + change,
        residuals=jnp.where(design.observed, regression.residuals - fitted, 0),
        shared=shared,
        absorbed=absorbed,
    )


def _on(design: Design, cells: Mask, series: Float[Array, "periods series"] | None) -> Design:
    """The design on these cells, with the components that `series` have there."""
    weights = None if design.weights is None else jnp.where(cells, design.weights, 0)
    outcome = jnp.where(cells, design.outcome, 0)
    design = dataclasses.replace(design, observed=cells, outcome=outcome, weights=weights)
    vectors, trends = design.regressors, design.trend_count
    if series is None or vectors.extras is None or vectors.in_use is None:
        return design
    if not (count := vectors.extra_count - trends):
        return design
    known = jnp.repeat(cells, series.shape[1] // len(cells), axis=0) & jnp.isfinite(series.T)
    known &= varying(series.T[None], known)[0, :, None]
    rows = jnp.where(known, series.T, 0)
    rows -= known * divide(rows.sum(1, keepdims=True), known.sum(1, rows.dtype, keepdims=True))
    rows = divide(rows, root(jnp.sum(rows**2, axis=1, keepdims=True)))
    factors = jnp.any(vectors.factors != 0, axis=0).sum()
    used = factors + max(trends - 1, 0) + LEAST_SPARE
    if not design.common:
        modifiers = vectors.width - vectors.factors.shape[1]
        used += modifiers + len(vectors.terms) * (factors + modifiers)
        if vectors.controls is not None and vectors.control_count:
            used += varying(vectors.controls, cells).sum(axis=0)
    fits = jnp.arange(-trends, count)[None] < jnp.maximum(cells.sum(axis=1) - used, 0)[:, None]
    return design.with_columns(
        extras=vectors.extras.at[:, trends:].set(components(rows, jnp.ones(count, bool))),
        in_use=jnp.where(fits, vectors.in_use, 0),
    )
