"""How many extra factors a regression can afford, and whether they leave it any dose."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.numerics.guarded import divide
from jaxfcf.core.regression.design import Cells, Design, varying
from jaxfcf.core.regression.regression import Regression

LEAST_LEFT = 1e-3  # of the variance of a dose, as its changes show that


def room_for_extras(design: Design, rank: Int[Array, ""], selects: bool) -> Int[Array, " units"]:
    """A third of the dates that each unit has to spare, beyond its other columns.

    With common slopes all units get half the spare dates of the typical cell's unit. A short unit
    with fewer extra factors would bring its confounding into everyone's slopes.
    """
    vectors, dates = design.moments, design.observed.sum(axis=1, dtype=rank.dtype)
    if design.common:
        lengths = dates.astype(design.outcome.dtype)
        typical = jnp.round(lengths @ lengths / jnp.maximum(lengths.sum(), 1)).astype(rank.dtype)
        spare = typical - rank - max(design.trend_count, 1)
        return jnp.broadcast_to(jnp.maximum(spare, 0) // 2, dates.shape)
    width = rank + 1 + vectors.width - vectors.factors.shape[1]
    spare = dates - (len(vectors.terms) + 1) * width - max(design.trend_count - 1, 0)
    if vectors.controls is not None and vectors.control_count and not selects:
        # A constant control is redundant.
        spare -= varying(vectors.controls, design.observed).sum(axis=0, dtype=rank.dtype)
    return jnp.maximum(spare, 0) // 3


def little_left(design: Design, regression: Regression) -> Bool[Array, " #units"]:
    """The units whose other columns absorb so much of their dose that their own slope is noise.

    Next to nothing is left of the dose's changes from date to date, and one standard error of the
    slope would explain more than all the variance of the outcome.
    """
    vectors, weights = design.regressors, design.scale**2
    if design.common or design.instruments is not None or len(design.doses) > 1:
        return jnp.zeros(1, bool)

    def mean(cells: Cells) -> Float[Array, "units 1"]:
        return divide(jnp.sum(weights * cells, 1, keepdims=True), weights.sum(1, keepdims=True))

    # The first term's columns come before the others, so their rows give the linear fit's error.
    corner = regression.corner(vectors.size - vectors.exogenous_count)
    rank = vectors.factors.shape[1]
    factors = divide(weights @ vectors.factors, weights.sum(axis=1, keepdims=True))
    noise = jnp.sum(jnp.sum(corner[:, :rank, :rank] * factors[:, None], 2) ** 2, 1)
    term, pairs = vectors.terms[0], design.scale[:, 1:] * design.scale[:, :-1]
    changes = jnp.sum(pairs * jnp.diff(term) ** 2, axis=1) / 2
    dose, outcome = (mean((each - mean(each)) ** 2)[:, 0] for each in (term, design.outcome))
    errors = jnp.sum(weights * regression.residuals**2 * regression.inflation, axis=1)
    errors = divide(errors, design.observed.sum(axis=1, dtype=errors.dtype))
    return (LEAST_LEFT * noise * changes > 1) & (noise * errors * dose > outcome)
