"""The estimator on arrays."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxfcf.arrays.batches import factors_in_turn, regress_in_turn
from jaxfcf.arrays.estimator import Estimator
from jaxfcf.arrays.questions import Fit
from jaxfcf.checks.concerns import require_usable, require_valid, warn_of_concerns
from jaxfcf.core.augment import Augment
from jaxfcf.core.bases.basis import AbstractBasis
from jaxfcf.core.bases.polynomial import Polynomial
from jaxfcf.core.estimator import Correction, Slopes, one_or_tuple
from jaxfcf.core.factors.pca import PCA
from jaxfcf.core.factors.roles import (
    moving_series,
    without_shared_controls,
)
from jaxfcf.core.factors.source import AbstractFactorSource
from jaxfcf.core.method import Extraction, factor_panels, find_factors, solve
from jaxfcf.core.plan import Plan
from jaxfcf.core.regression.selection import AbstractSelection
from jaxfcf.core.sample import Sample
from jaxfcf.runtime.precision import compiled, is_concrete


def fit(
    y: Float[ArrayLike, "units periods"],
    d: Float[ArrayLike, "units periods *treatments"],
    x: Float[ArrayLike, "periods series"] | None = None,
    controls: Float[ArrayLike, "units periods controls"] | None = None,
    instrument: Float[ArrayLike, "units periods *instruments"] | None = None,
    basis: AbstractBasis | Sequence[AbstractBasis] = Polynomial(1),
    factors: AbstractFactorSource = PCA(),
    *,
    selection: AbstractSelection | None = None,
    correction: Correction = None,
    augment: Augment = None,
    slopes: Slopes = "unit",
    modifiers: Float[ArrayLike, "units periods *modifiers"] | None = None,
    absorb: Sequence[str | Int[ArrayLike, "#units #periods"]] | None = None,
    weights: Float[ArrayLike, "#units #periods"] | None = None,
) -> Fit:
    """Fit y_it = Σ_{j=0..J} φ_j(d_it) β_ij′f_t + α_i′c_it + u_it, with the factors f_t from x.

    Called directly, it refuses bad values and warns of doubtful ones. Under jit, vmap or grad it
    cannot, and a unit without an estimate shows in `Fit.status` and as NaN.

    Args:
        y: The outcome, (N, T), or (T,) for one series. In every array NaN is a missing cell.
        d: The treatment, in the same shape, or (N, T, M) for several, whose effects add.
        x: The auxiliary panel, (T, L). The augmented estimator can do without, and so can
            `factors=PCA(0, constant=True)`, which has no factor but the constant.
        controls: (N, T, K). No intercept is added.
        instrument: (N, T), or (N, T, S) for several.
        basis: The functions φ_j of the dose, or a list of them with one for each treatment.
            Instruments take the treatments' bases in turn.
        factors: How the factors are taken from x.
        selection: `Lasso()` chooses each unit's controls.
        correction: "jackknife" removes the O(1/L) bias of estimated factors from every target.
            "halves", the half-panel jackknife, removes the O(1/T) bias of feedback and lags.
        augment: True standardises x, adds a constant to f_t, and adds the leading components of
            the doses to each regression. None and False give the paper's estimator. None warns
            if its factors cannot express a constant effect. `DoseFactors(rank)` sets the number of
            those components, and `ResidualFactors(rank)` takes them from the residuals.
        slopes: "common" gives all units the same β_j for j ≥ 1 and the same α. They keep their own
            loadings, and their own intercept if a control is one constant.
        modifiers: (N, T) or (N, T, Z). The effect may move with them, as it does with f_t.
        absorb: Fixed effects, as a list of "time", "unit", "trend(k)" for each unit's polynomial
            in the date, and arrays of group numbers, such as one for each region and date.
        weights: Those of weighted least squares. They do not weigh the average of the effects.

    Examples:
        >>> fit = fcf.fit(y, d, x, controls, augment=True)
        >>> fit.ame("unit").value.shape == (len(y),)
        True
    """
    estimator = Estimator(
        one_or_tuple(basis), factors, selection, correction, augment=augment, slopes=slopes
    )
    model = {"modifiers": modifiers, "absorb": absorb, "weights": weights}
    sample = estimator.prepared(Sample(y, d, x, controls, instrument, **model))
    result = fit_sample(sample, estimator)
    if is_concrete(result):
        require_usable(result)
        warn_of_concerns(result, sample, augment)
    return result


_without_shared_controls = compiled()(without_shared_controls)
_find_factors = compiled("plan")(find_factors)
_solve = compiled("plan")(solve)


def extract(sample: Sample, estimator: Estimator) -> Extraction:
    """The factors for a prepared sample. Fits that differ only in their outcome can share them."""
    x = sample.x
    if x is not None and (controls := estimator.screened(sample)) is not None:
        x = _without_shared_controls(x, controls)
        if is_concrete(x) and not np.any(np.fmin.reduce(np.asarray(x)) < np.asarray(x)):
            x = None
    # What the factors do not depend on would only make this compile again.
    panels = Sample(sample.y, sample.d, x, instrument=sample.instrument)
    settings = dataclasses.replace(estimator, basis=Polynomial(1), selection=None, slopes="unit")
    plan = Plan(complete=_known_complete(panels, estimator))
    if not is_concrete(panels.x if x is not None else moving_series(panels)):
        plan = plan._replace(eigensolver=factors_in_turn)
    found = _find_factors(panels, settings, plan)
    if is_concrete(found.factors):
        require_valid(found.factors, x is None)
    # x is not read again, but for the jackknife, and this copy is on the device.
    own = found.x if estimator.correction == "jackknife" else found.factors.data
    return dataclasses.replace(found, x=own, from_doses=x is None and bool(estimator.augment))


def fit_sample(sample: Sample, estimator: Estimator, extraction: Extraction | None = None) -> Fit:
    """`fit` for a prepared sample, without its warnings. What can be inspected is not padded."""
    found = extraction or extract(sample, estimator)
    plan = Plan(complete=estimator.correction == "jackknife" and _known_complete(sample, estimator))
    if is_concrete(found.factors):
        plan = plan._replace(width=int(found.factors.rank))
    else:
        plan = plan._replace(solver=regress_in_turn)
    model, halves = _solve(sample._replace(x=None), estimator, plan, found)
    return Fit(model, halves, False if len(sample.y) == 1 else None)


def _known_complete(sample: Sample, estimator: Estimator) -> bool:
    panels = factor_panels(sample, estimator)
    return is_concrete(panels) and not any(np.isnan(np.asarray(each)).any() for each in panels)
