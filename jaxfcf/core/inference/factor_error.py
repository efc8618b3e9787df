"""The error that estimating the factors puts into an average."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfcf.core.factors.source import Factors
from jaxfcf.core.inference.averages import Averages
from jaxfcf.core.inference.scores import FactorScores
from jaxfcf.core.numerics.guarded import divide, root
from jaxfcf.core.numerics.linalg import pseudo_inverse
from jaxfcf.core.numerics.signs import fixed_signs
from jaxfcf.core.regression.model import Cells

Dates = Int[Array, " dates"] | slice


def slopes(average: Averages, dates: Dates) -> Float[Array, "units dates width"]:
    """∂v_it/∂f_t."""
    vectors, model = average.vectors, average.model
    beta, _ = vectors.split(model.regression.coef)
    beta = beta[:, :, : vectors.factors.shape[1]]
    terms = jnp.broadcast_to(vectors.terms, (len(vectors.terms), *model.observed.shape))
    total = jnp.asarray(
        sum(term[:, :, None] * beta[:, None, j] for j, term in enumerate(terms[:, :, dates], 1))
    )
    return total if vectors.level is None else total + vectors.level * beta[:, None, 0]


def by_date(
    average: Averages,
    weights: Float[Array, "units dates"],
    dates: Dates,
    cross_correlated: bool,
    joint: bool,
) -> FactorScores:
    """g_t′ (f̂_t − f_t) at each date, where g_t = Σ_i weights_it ∂v_it/∂f_t."""
    factors = average.model.factors
    covariance = factors.error_covariance(dates, cross_correlated)
    gradient = jnp.sum(weights[:, :, None] * slopes(average, dates), axis=0)
    # A residual loses its leverage in both directions. Weighted by λ², the mean leverage of a
    # series is (R + 2)/L.
    rank, series = factors.rank.astype(gradient.dtype), factors.series_per_date
    periods = factors.available.sum(dtype=gradient.dtype)
    retained = (1 - divide(rank, periods)) * series / (series + rank + 2)
    found = FactorScores(gradient, covariance, series, jnp.where(series > 0, retained, 1))
    return _with_scores(found, _by_series(factors, gradient, dates)) if joint else found


def summed(average: Averages, weights: Cells, cross_correlated: bool, joint: bool) -> FactorScores:
    """The sum of `by_date`, whose terms are taken as independent."""
    each = by_date(average, weights, slice(None), cross_correlated, joint)
    found = with_variance(each, each.variance.sum()[None])
    return found if each.scores is None else _with_scores(found, each.scores.sum(axis=0)[None])


def with_variance(factors: FactorScores, variance: Float[Array, " outputs"]) -> FactorScores:
    """Errors of the given variances, from the same series."""
    ones = jnp.ones_like(variance)[:, None]
    return FactorScores(ones, variance[:, None, None], factors.series, factors.retained)


def _with_scores(factors: FactorScores, scores: Float[Array, "outputs series"]) -> FactorScores:
    scale = root(divide(factors.variance, jnp.sum(scores**2, axis=1)))
    return factors._replace(scores=scale[:, None] * scores)


def _by_series(
    factors: Factors, gradient: Float[Array, "dates width"], dates: Dates
) -> Float[Array, "dates series"]:
    """± g_t′ H_t⁻¹ λ_l ê_lt. Fixed random signs make different dates uncorrelated."""
    products = factors.weights[:, :, None] * factors.weights[:, None]
    seen = (~jnp.isnan(factors.data[dates])).astype(products.dtype)
    bread = pseudo_inverse(jnp.einsum("tl,lrs->rst", seen, products))
    exposure = jnp.einsum("tr,rst,ls->tl", gradient, bread, factors.weights)
    signs = fixed_signs(factors.data.shape, exposure.dtype)
    return signs[dates] * exposure * factors.residuals(dates)
