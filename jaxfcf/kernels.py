"""The three computations that a fit is made of, as pure functions of arrays.

They are the code that `fit` runs, and work under jit, vmap and grad.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfcf.arrays.inputs import as_floats, checked_sample, require_no_infinity
from jaxfcf.arrays.ranks import extract_factors
from jaxfcf.core.factors.pca import PCA
from jaxfcf.core.factors.source import Factors
from jaxfcf.core.inference.ewc import EWC
from jaxfcf.core.inference.hac import HAC, HC
from jaxfcf.core.inference.kernels import KERNELS
from jaxfcf.core.inference.scores import TimeScores
from jaxfcf.core.inference.variance import AbstractVariance
from jaxfcf.core.numerics.guarded import divide, root
from jaxfcf.core.regression import least_squares as regression
from jaxfcf.core.sample import Sample
from jaxfcf.core.status import Status
from jaxfcf.core.validation import require_choice, require_count
from jaxfcf.errors import InputError
from jaxfcf.runtime.precision import compiled

__all__ = ["least_squares", "long_run_variance", "principal_components"]


class Components(NamedTuple):
    """F̂ with F̂′F̂/T = I, Λ̂ = X′F̂/T, and all eigenvalues of X′X/(LT), largest first."""

    factors: Float[Array, "periods rank"]
    loadings: Float[Array, "series rank"]
    eigenvalues: Float[Array, " size"]


class Regressions(NamedTuple):
    """Each unit's coefficients, residuals and `Status`. NaN marks what has no value."""

    coef: Float[Array, "units size"]
    residuals: Float[Array, "units periods"]
    status: Int[Array, " units"]


def principal_components(x: Float[ArrayLike, "periods series"], rank: int) -> Components:
    """The `rank` leading components of x, (T, L), which is used as given and not centred.

    Missing cells are NaN, and are filled by EM. If x has fewer components, all are NaN. Gradients
    flow through the factors and loadings, and not through the eigenvalues.

    Examples:
        >>> fcf.kernels.principal_components(x, 2).factors.shape == (len(x), 2)
        True
    """
    require_count("rank", rank)
    x = as_floats({"x": x})["x"]
    if x.ndim != 2:
        raise InputError(f"x must have shape (T, L), not {x.shape}.")
    require_no_infinity("x", x)
    return _components(extract_factors(PCA(rank), x))


@compiled()
def _components(found: Factors) -> Components:
    assert found.eigenvalues is not None
    factors = jnp.where(found.valid & found.available[:, None], found.values, jnp.nan)
    return Components(factors, jnp.where(found.valid, found.loadings, jnp.nan), found.eigenvalues)


def least_squares(
    w: Float[ArrayLike, "units periods size"],
    y: Float[ArrayLike, "units periods"],
    weights: Float[ArrayLike, "#units #periods"] | None = None,
) -> Regressions:
    """For each unit, the γ_i that minimises Σ_t weights_it (y_it − γ_i′w_it)².

    w is (N, T, P) and y is (N, T). A cell with any NaN is missing. A column that repeats earlier
    ones gets the coefficient 0. A unit with no more dates than columns gets NaN, and a status.

    Examples:
        >>> fcf.kernels.least_squares(controls, y).coef.shape == (len(y), controls.shape[2])
        True
    """
    arrays = as_floats({"w": w, "y": y})
    w, y = arrays["w"], arrays["y"]
    if w.ndim != 3 or w.shape[:2] != y.shape or not w.size:
        raise InputError(f"w must be (N, T, P) and y (N, T), not {w.shape} and {y.shape}.")
    require_no_infinity("w", w)
    sample = checked_sample(Sample(y, y, controls=w, weights=weights))
    return _regressions(w, sample.y, sample.weights)


@compiled()
def _regressions(w: Array, y: Array, weights: Array | None) -> Regressions:
    weights = jnp.ones_like(y) if weights is None else weights
    seen = ~(jnp.isnan(w).any(axis=2) | jnp.isnan(y) | jnp.isnan(weights)) & (weights != 0)
    scale = root(jnp.where(seen, jnp.where(weights < 0, jnp.nan, weights), 0))
    w, y = jnp.where(seen[:, :, None], w, 0) * scale[:, :, None], jnp.where(seen, y, 0) * scale
    found = jax.vmap(regression.least_squares)(w.swapaxes(1, 2), None, y, seen)
    status = jnp.where(seen.any(axis=1), found.status, jnp.int32(Status.NO_DATA))
    usable = (status == Status.OK)[:, None]
    residuals = jnp.where(usable & seen, divide(found.residuals, scale), jnp.nan)
    return Regressions(jnp.where(usable, found.coef, jnp.nan), residuals, status)


def long_run_variance(
    scores: Float[ArrayLike, "*rows periods"],
    kernel: str = "qs",
    bandwidth: float | str | None = None,
) -> Float[Array, "*rows"]:
    """Γ_0 + 2 Σ_{j≥1} k(j/b) Γ_j over the last axis, with Γ_j = Σ_t s_t s_{t+j}/T.

    The scores are used as given, and not centred. NaN is a missing date, which T does not count.
    `kernel` is "qs", "parzen" or "bartlett", or else "hc" for Γ_0 alone, or "ewc" for the default
    variance's cosines. `bandwidth` is b: a number, None for 1.3√T, or "andrews".

    Examples:
        >>> fcf.kernels.long_run_variance(y).shape == (len(y),)
        True
    """
    plain = {"hc": HC(), "ewc": EWC()}
    require_choice("kernel", kernel, [*KERNELS, *plain])
    if kernel in plain and bandwidth is not None:
        raise InputError(f"The kernel {kernel!r} has no bandwidth. Leave it out.")
    scores = as_floats({"scores": scores})["scores"]
    if not scores.ndim or not scores.shape[-1]:
        raise InputError(f"scores must have a last axis of dates, but its shape is {scores.shape}.")
    require_no_infinity("scores", scores)
    return _long_run(scores, plain[kernel] if kernel in plain else HAC(kernel, bandwidth))


@compiled()
def _long_run(scores: Array, variance: AbstractVariance) -> Array:
    rows = scores.reshape(-1, scores.shape[-1])
    seen = ~jnp.isnan(rows)
    total = variance.time_variance(TimeScores(jnp.where(seen, rows, 0), seen))
    return (total / seen.sum(axis=1, dtype=rows.dtype)).reshape(scores.shape[:-1])
