"""Tests of a fit's residuals and of its marginal effects, and each unit's pull on the average.

Of several treatments, they look at the first.
"""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, erfc
from jaxtyping import Array, Bool, Float

from jaxfcf.core.inference import regression_error
from jaxfcf.core.inference.averages import Averages, Averaging
from jaxfcf.core.inference.ewc import cosine_projections, cosine_weights
from jaxfcf.core.inference.scores import TimeScores
from jaxfcf.core.inference.student import two_sided_tail
from jaxfcf.core.inference.targets import Marginal
from jaxfcf.core.numerics.guarded import divide, root
from jaxfcf.core.numerics.linalg import (
    column_lengths,
    orthonormalise,
    pseudo_inverse,
    redundancy_tolerance,
)
from jaxfcf.core.regression.by_unit import regress_units
from jaxfcf.core.regression.model import Cells, Model
from jaxfcf.core.regression.regression import Regression
from jaxfcf.core.regression.regressors import Regressors
from jaxfcf.core.status import Status
from jaxfcf.runtime.precision import compiled

if TYPE_CHECKING:
    from jaxfcf.arrays.questions import Fit

Scalar = Float[Array, ""]

_BY_UNIT = Averaging("unit", "population", False, None, None, None)
_SHAPE_COSINES = 32  # about 500 pairs, which fix the degrees of freedom to within a tenth


class Test(NamedTuple):
    """A statistic and its p-value. Both are NaN where the test does not apply."""

    statistic: Scalar
    pvalue: Scalar


@compiled()
def cross_section_dependence(fit: Fit) -> Test:
    """Pesaran's CD test that the errors of different units are uncorrelated. It is normal.

    The error of estimated factors is in every unit's residual, and would alone make the test
    reject. Its share of the correlations is taken out of their sum, and added to their variance.
    """
    model = fit.model
    residuals = _residuals(model)
    scale = divide(1, root(jnp.sum(residuals**2, axis=1, keepdims=True)))
    own = jnp.where(scale > 0, model.date_weights, 0)  # the expected square of a scaled residual
    shared = _shared_factor_error(model, scale)
    correlations = jnp.sum(_pair_sum(scale * residuals) - shared)
    variance = 2 * jnp.sum((own.sum(axis=0) + shared) ** 2 - jnp.sum(own**2, axis=0))
    statistic = divide(correlations, root(variance))
    # Absorbed effects make the residuals of a group sum to zero, which the test would see.
    overlap = jnp.any(jnp.sum(own > 0, axis=0) > 1) & (not model.design.keys)
    return _test(overlap, statistic, erfc(jnp.abs(statistic) / math.sqrt(2)))


@compiled()
def serial_correlation(fit: Fit) -> Test:
    """A t test that the errors of neighbouring dates are uncorrelated, pooled over units.

    Fitting P regressors correlates the residuals by about −P/T, which is taken out exactly. Units
    are summed within each date, so shocks that they share do not distort the test.
    """
    model = fit.model
    residuals = _residuals(model)
    squares = jnp.sum(residuals**2, axis=1, keepdims=True)
    pairs = model.observed[:, 1:] & model.observed[:, :-1] & (squares > 0)
    excess = residuals[:, 1:] * residuals[:, :-1] - _fitted_autocovariance(model, residuals, 1)
    by_date = jnp.where(pairs, divide(excess, squares), 0).sum(axis=0)
    dates = pairs.any(axis=0).sum(dtype=by_date.dtype)
    centred = jnp.where(pairs.any(axis=0), by_date - divide(by_date.sum(), dates), 0)
    variance = jnp.sum(centred**2) * divide(dates, dates - 1)
    statistic = divide(by_date.sum(), root(variance))
    pvalue = two_sided_tail(statistic, jnp.maximum(dates - 1, 1))
    return _test((dates > 2) & (variance > 0), statistic, pvalue)


@compiled()
def equal_across_units(fit: Fit) -> Test:
    """An F test that all units have the same average marginal effect.

    Under that hypothesis the θ_i spread as widely as each of EWC's cosine projections of their
    scores. The degrees of freedom are Satterthwaite's, and fall when units share their errors.
    """
    model = fit.model
    if model.common_slopes:
        return Test(*jnp.full(2, jnp.nan, model.dose.dtype))
    averages = Averages(model, form := _first_treatment(model), _BY_UNIT)
    errors = _unbiased(model.regression, _residuals(model), model.instruments)
    outcome_weights = regression_error.outcome_weights(model, averages.vectors, model.date_weights)
    outcome_weights = jnp.where(model.observed, outcome_weights, 0)
    # Weights that used the residuals would be correlated with the projections.
    precision = divide(1, jnp.sum(outcome_weights**2, axis=1, keepdims=True))
    precision = divide(precision, precision.sum())
    errors *= jnp.sqrt(_heteroskedasticity_factor(model, precision * outcome_weights**2))
    # Each unit's own coefficients would count their error twice.
    pooled = Averages(model, form, dataclasses.replace(_BY_UNIT, unit_weights=precision[:, 0]))
    scores = outcome_weights * errors + pooled.centred(pooled.pooled_cells)

    def deviations(values: Float[Array, "units count"]) -> Float[Array, "units count"]:
        return root(precision) * (values - jnp.sum(precision * values, axis=0, keepdims=True))

    dates = model.observed.any(axis=0)[None]
    weights = cosine_weights(dates, scores.dtype)[0]
    count = max(len(weights), min(scores.shape[1] // 2, _SHAPE_COSINES))
    projections = cosine_projections(TimeScores(scores, dates), count)
    share = _cosine_share(model, weights)
    projections = deviations(divide(projections, root(share)[:, None]))
    noise = jnp.sum(projections[:, : len(weights)] ** 2 * weights[None])
    statistic = divide(jnp.sum(deviations(averages.value()[0][:, None]) ** 2), noise)

    products = projections.T @ projections
    lengths = jnp.diagonal(products)
    products -= _cosine_overlap(model, divide(jnp.mean(projections**2, axis=1), share), count)
    df = divide(_pair_sum(lengths), jnp.sum(products**2) - jnp.sum(jnp.diagonal(products) ** 2))
    units = jnp.sum(precision > 0, dtype=df.dtype)
    df = jnp.clip(df, 1, jnp.maximum(units - 1, 1))
    pvalue = _f_tail(statistic, df, df * jnp.sum(weights > 0, dtype=df.dtype))
    return _test((units > 1) & jnp.any(errors != 0) & (noise > 0), statistic, pvalue)


@compiled()
def equal_across_dates(fit: Fit) -> Test:
    """An F test that, at given doses, these units' mean marginal effect is the same at all dates.

    Then the slopes load on a constant factor alone. So each unit is fitted again with one, and the
    mean loadings on the R others go into Hotelling's T², with EWC on ν + R − 1 cosines.
    """
    model = fit.model
    dates = model.observed.any(axis=0)[None]
    factors, varying = _constant_first(model.factors.values, dates)
    outcome = model.regressors.dot(model.regression.coef) + model.regression.residuals
    design = dataclasses.replace(
        model.design.with_columns(factors=factors),
        outcome=outcome,
        observed=model.observed,
        keys=(),
        common=False,
    )
    regression, regressors, instruments = (
        regress_units(design),
        design.regressors,
        design.instruments,
    )
    usable = (regression.status == Status.OK)[:, None]
    residuals = _beyond_rounding(regression.residuals, outcome, model.observed & usable)
    weights = cosine_weights(dates, factors.dtype)
    share = _cosine_share(model, weights[0])
    errors = divide(_unbiased(regression, residuals, instruments), root(share)[:, None])

    # One vector per factor: each unit's mean of ∂φ_j/∂d, at that factor's place in β_ij.
    terms = _first_treatment(model).own_vectors(model).terms
    slopes = jnp.sum(terms * model.date_weights[None], axis=2).T
    picks = jnp.eye(factors.shape[1], regressors.width, dtype=factors.dtype)[1:]
    vectors = (slopes[None, :, :, None] * picks[:, None, None]).reshape(len(picks), len(slopes), -1)
    vectors = jnp.pad(vectors, ((0, 0), (0, 0), (regressors.exogenous_count, 0)))
    loadings = jnp.where(usable[None], vectors * regression.coef[None], 0).sum(axis=(1, 2))
    each = jax.lax.map(
        lambda vector: jnp.where(
            usable, regression.outcome_weights(vector, design) * errors, 0
        ).sum(axis=0),
        vectors,
    )

    df, count = jnp.sum(weights > 0, dtype=factors.dtype), varying.sum(dtype=factors.dtype)
    projections = cosine_projections(TimeScores(each, dates), weights.shape[1] + len(picks) - 1)
    in_use = jnp.arange(projections.shape[1], dtype=df.dtype) < df + count - 1
    projections = jnp.where(in_use[None], projections, 0)
    statistic = divide(loadings @ pseudo_inverse(projections @ projections.T) @ loadings, 2 * count)
    applies = (count > 0) & jnp.any(errors != 0)
    return _test(applies, statistic * df, _f_tail(statistic * df, jnp.maximum(count, 1), df))


@compiled()
def influence(fit: Fit) -> Float[Array, " units"]:
    """The overall marginal effect without each unit, minus that with it. The factors are held.

    It is NaN for a unit that is not in the average, or is alone in it. With common slopes a unit
    moves the others' effects too, which only a new fit could show, so all are NaN.
    """
    if fit.model.common_slopes:
        return jnp.full(len(fit.observed), jnp.nan, fit.model.dose.dtype)
    effects = fit.ame("unit", treatment=0).value
    used = ~jnp.isnan(effects)
    effects, count = jnp.where(used, effects, 0), used.sum(dtype=effects.dtype)
    change = divide(divide(effects.sum(), count) - effects, count - 1)
    return jnp.where(used & (count > 1), change, jnp.nan)


def _first_treatment(model: Model) -> Marginal:
    count = len(model.design.doses)
    return Marginal(focus=None if count == 1 else jnp.arange(count) == 0)


def _test(applies: Bool[Array, ""], statistic: Scalar, pvalue: Scalar) -> Test:
    return Test(jnp.where(applies, statistic, jnp.nan), jnp.where(applies, pvalue, jnp.nan))


def _f_tail(statistic: Scalar, df: Scalar, error_df: Scalar) -> Scalar:
    return betainc(error_df / 2, df / 2, error_df / (error_df + df * statistic))


def _pair_sum(values: Float[Array, "count *rest"]) -> Float[Array, "*rest"]:
    """Σ_{i≠j} values_i values_j."""
    return values.sum(axis=0) ** 2 - jnp.sum(values**2, axis=0)


def _residuals(model: Model) -> Cells:
    fitted = model.regressors.dot(model.regression.coef)
    return _beyond_rounding(model.regression.residuals, fitted, model.observed)


def _beyond_rounding(residuals: Cells, outcome: Cells, used: Bool[Array, "units periods"]) -> Cells:
    """The residuals, but zero for a unit that is fitted exactly: rounding is not evidence."""
    residuals, outcome = jnp.where(used, residuals, 0), jnp.where(used, outcome, 0)
    noise = redundancy_tolerance(outcome.dtype) * column_lengths(outcome)
    return jnp.where((column_lengths(residuals) > noise)[:, None], residuals, 0)


def _unbiased(regression: Regression, residuals: Cells, instruments: Regressors | None) -> Cells:
    """Residuals whose squares have the errors' variance. EWC's would be too large once pooled."""
    return residuals * (regression.inflation if instruments else root(regression.inflation))


def _shared_factor_error(model: Model, scale: Float[Array, "units 1"]) -> Float[Array, " periods"]:
    """Σ_{i≠j} g_it′ Var(f̂_t) g_jt, where g_it = ∂û_it/∂f_t for the scaled residuals."""
    factors, vectors = model.factors, model.regressors
    covariance = factors.error_covariance(slice(None), False)
    share = divide(1, model.observed.any(axis=0).sum(dtype=scale.dtype))
    moments = pseudo_inverse(factors.values.T @ factors.values * share)
    # Terms of order 1/L and 1/T, which a sum over N² pairs brings out. Error in the factors
    # attenuates β̂. Principal components also overstate the loadings, and understate ê.
    growth, series = jnp.ones_like(share), factors.series_per_date
    if factors.eigenvalues is not None:
        rank = factors.rank.astype(share.dtype)
        covariance = divide(covariance, (1 - rank * share) * (1 - divide(rank, series)))
        growth += 2 * series * share
    covariance += growth * covariance @ (moments @ covariance.sum(axis=0) * share)[None]
    # The regression absorbs a share h_it of any error. The factors' part of that is counted once.
    leverage = jnp.sum((factors.values @ moments) * factors.values, axis=1) * share
    inflation = model.regression.inflation
    kept = divide(scale, inflation**2 if model.instruments else inflation)
    beta = vectors.split(model.regression.coef)[0][:, :, : factors.values.shape[1]]
    terms = jnp.concatenate([jnp.ones_like(vectors.terms[:1]), vectors.terms])
    exposure = jnp.einsum("jnt,njr->ntr", terms * jnp.where(model.observed, kept, 0)[None], beta)
    total = exposure.sum(axis=0)
    pairs = total[:, :, None] * total[:, None] - jnp.einsum("ntr,nts->trs", exposure, exposure)
    return divide(jnp.sum(pairs * covariance, axis=(1, 2)), 1 - leverage)


def _fitted_autocovariance(model: Model, residuals: Cells, lag: int) -> Float[Array, "units pairs"]:
    """E û_t û_{t−lag} − E u_t u_{t−lag}, for independent errors as large as û suggests."""
    regression, units = model.regression, len(residuals)
    variances = _unbiased(regression, residuals, model.instruments)[:, None] ** 2
    # The hat matrix is H_ts = fitted_t′ moment_s.
    fitted = regression.whitening @ model.regressors.columns(units)
    moments = regression_error.whitened_moments(model)
    own = moments * variances
    rest = (own @ moments.swapaxes(1, 2)) @ fitted - own
    later, earlier = np.s_[..., lag:], np.s_[..., : residuals.shape[1] - lag]
    return jnp.sum(fitted[later] * rest[earlier] - own[later] * fitted[earlier], axis=1)


def _heteroskedasticity_factor(model: Model, weights: Cells) -> Scalar:
    """By how much Σ weights û²/(1 − h) falls short when errors are larger at high leverage.

    A few percent are enough to distort a test that pools many units. This is one step toward
    solving E û_t² = Σ_s M_ts² σ_s²; the full solution is too noisy when T is short.
    """
    residuals = _residuals(model)
    first = _unbiased(model.regression, residuals, model.instruments) ** 2
    gap = residuals**2 - first - _fitted_autocovariance(model, residuals, 0)
    shortfall = divide(
        jnp.sum(weights * gap * model.regression.inflation), jnp.sum(weights * first)
    )
    return 1 + jnp.clip(shortfall, -0.5, 1)


def _cosine_share(model: Model, weights: Float[Array, " cosines"]) -> Float[Array, " units"]:
    """The share of a unit's variance that the panel's cosines see. It is 1 if none is missing.

    A unit's scores sum to zero, so a cosine counts only as far as it varies over that unit's dates.
    """
    own = TimeScores(model.date_weights, model.observed.any(axis=0)[None])
    means = cosine_projections(own, 2 * len(weights))
    variances = (1 + means[:, 1::2]) / 2 - means[:, : len(weights)] ** 2
    return variances @ weights


def _cosine_overlap(
    model: Model, variances: Float[Array, " units"], count: int
) -> Float[Array, "count count"]:
    """The expected products of projections: over part of the dates, cosines are not orthogonal."""
    own = TimeScores(model.date_weights, model.observed.any(axis=0)[None])
    means = cosine_projections(own, 2 * count)
    pooled = jnp.concatenate([variances.sum()[None], variances @ means])
    order = jnp.arange(1, count + 1)[None]
    products = pooled[jnp.abs(order - order.T)] + pooled[order + order.T]
    return products - 2 * (variances[:, None] * means[:, :count]).T @ means[:, :count]


def _constant_first(
    factors: Float[Array, "periods width"], dates: Bool[Array, "1 periods"]
) -> tuple[Float[Array, "periods wider"], Bool[Array, " width"]]:
    """A constant, then the factors made orthogonal to it, and which of those are not zero."""
    columns = jnp.where(dates, jnp.pad(factors.T, ((1, 0), (0, 0)), constant_values=1), 0)
    basis = orthonormalise(columns, column_lengths(columns))
    return basis.vectors.T, basis.kept[1:]
