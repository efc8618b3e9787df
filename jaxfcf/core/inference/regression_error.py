"""The regressions' error in an estimate: each outcome's weight, times a stand-in for its error."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxfcf.core.numerics import loops
from jaxfcf.core.numerics.guarded import divide, root
from jaxfcf.core.regression.model import Cells, Model
from jaxfcf.core.regression.regressors import Regressors


def outcome_weights(model: Model, vectors: Regressors, weights: Cells) -> Cells:
    """ω_it, the weight of y_it in Σ_it weights_it γ̂_i′a_it."""
    return model.regression.outcome_weights(vectors.last_sums(weights), model.design)


def whitened_moments(model: Model) -> Float[Array, "units size periods"]:
    """Series m_it such that γ̂_i = left_i Σ_t m_it y_it. But for weights, they are orthonormal."""
    return model.regression.whitened_moments(model.design)


def inflated_residuals(model: Model, several_units: Bool[ArrayLike, ""]) -> Cells:
    """û_it/(1 − h_it). A date that is fitted exactly gets the standard deviation of the others.

    An augmented fit has many regressors, so that would overstate the variance by much. There an
    average of several units, which needs no margin for a noisy variance, takes û_it/√(1 − h_it).
    """
    regression, inflation = model.regression, model.regression.inflation
    if model.augmented and model.instruments is None:
        inflation = jnp.where(several_units, root(inflation), inflation)
    squares = regression.residuals**2 * regression.inflation
    exact = model.observed & (regression.inflation == 0)
    others = jnp.sum(model.observed & ~exact, axis=1, keepdims=True, dtype=squares.dtype)
    typical = root(divide(squares.sum(axis=1, keepdims=True), others))
    return jnp.where(exact, typical, regression.residuals * inflation)


def regression_scores(model: Model, vectors: Regressors, weights: Cells, errors: Cells) -> Cells:
    """ω_it errors_it, with the weights of a unit that is rarely dosed spread out."""
    plain = outcome_weights(model, vectors, weights)
    if model.design.often_dosed:
        return plain * errors

    def spread() -> Cells:
        vector = vectors.weighted_sum(weights)
        whitened = jnp.sum(model.regression.whitening * vector[:, None], axis=2)
        rare, places, carriers, scale = _spreading(model)
        each = scale * (jnp.sum(whitened[:, :, None] * places, axis=1) @ carriers)
        return jnp.where(rare[:, None], each, plain)

    return loops.rarely(model.design.rarely_dosed.any(), spread, plain) * errors


def coefficient_scores(model: Model, errors: Cells) -> Float[Array, "units size periods"]:
    """`regression_scores` of each series of `whitened_moments`."""
    if model.design.often_dosed:
        return whitened_moments(model) * errors[:, None]
    rare, places, carriers, scale = _spreading(model)
    spread = scale[:, None] * (places @ carriers)
    moments = jnp.where(rare[:, None, None], spread, whitened_moments(model))
    return moments * errors[:, None]


def _spreading(model: Model) -> tuple[Array, Array, np.ndarray, Array]:
    """What replaces the whitened moments of a rarely dosed unit: scale × (places @ carriers).

    Its few dates hold the estimate's error, and their residuals hide it, since they sum to zero.
    The carriers are nearly orthonormal too, so they give the same variance if the errors are alike
    at all dates, and they measure it on all of them. The last column in use gets the constant one.
    """
    regression, periods = model.regression, model.observed.shape[1]
    kept = jnp.any(regression.whitening != 0, axis=2)
    size, dtype = kept.shape[1], regression.coef.dtype
    later = jnp.cumsum(kept[:, ::-1], axis=1, dtype=jnp.int32)[:, ::-1] - 1
    places = (later[:, :, None] == np.arange(size, dtype=np.int32)[None, None]).astype(dtype)
    frequencies = np.pi * (np.arange(size) * (5**0.5 - 1) / 2 % 1)  # far apart, however many
    carriers = 2**0.5 * np.cos(np.outer(frequencies, np.arange(periods)) + np.pi / 4)
    informative = (model.observed & (regression.inflation > 0)).astype(dtype)
    scale = divide(informative, root(informative.sum(axis=1, keepdims=True)))
    scale = scale if model.design.weights is None else scale * model.design.scale
    return model.design.rarely_dosed & model.usable, places, carriers.astype(dtype), scale
