"""The estimator on arrays."""

import dataclasses
from typing import Literal

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfcf.arrays.batches import regress_batches, traced_factors
from jaxfcf.arrays.questions import Fit
from jaxfcf.checks.concerns import require_usable, require_valid, warn_of_concerns
from jaxfcf.core.bases.basis import AbstractBasis
from jaxfcf.core.bases.polynomial import Polynomial
from jaxfcf.core.estimator import Estimator, Slopes
from jaxfcf.core.factors.observed import Observed
from jaxfcf.core.factors.pca import PCA
from jaxfcf.core.factors.roles import (
    DATES_PER_SLOPE_FACTOR,
    SERIES_PER_FACTOR,
    Extras,
    extra_factors,
    moving_series,
    slope_source,
    without_shared_controls,
)
from jaxfcf.core.factors.source import AbstractFactorSource, Factors, extract_factors, is_complete
from jaxfcf.core.regression.by_unit import regress
from jaxfcf.core.regression.model import Model, fit_model
from jaxfcf.core.regression.selection import AbstractSelection
from jaxfcf.core.sample import Sample
from jaxfcf.core.status import Status
from jaxfcf.errors import InputError
from jaxfcf.runtime.precision import compiled, is_concrete
from jaxfcf.wording import Message


def fit(
    y: Float[ArrayLike, "units periods"],
    d: Float[ArrayLike, "units periods"],
    x: Float[ArrayLike, "periods series"] | None = None,
    controls: Float[ArrayLike, "units periods controls"] | None = None,
    instrument: Float[ArrayLike, "units periods *instruments"] | None = None,
    basis: AbstractBasis = Polynomial(1),
    factors: AbstractFactorSource = PCA(),
    *,
    selection: AbstractSelection | None = None,
    correction: Literal["jackknife"] | None = None,
    augment: bool | None = None,
    slopes: Slopes = "unit",
) -> Fit:
    """Fit y_it = Σ_{j=0..J} φ_j(d_it) β_ij′f_t + α_i′c_it + u_it, with the factors f_t from x.

    Called directly, it refuses bad values and warns of doubtful ones. Under jit, vmap or grad it
    cannot, and a unit without an estimate shows in `Fit.status` and as NaN.

    Args:
        y: The outcome, (N, T), or (T,) for one series. In every array NaN is a missing cell.
        d: The treatment, in the same shape.
        x: The auxiliary panel, (T, L). The augmented estimator can do without.
        controls: (N, T, K). No intercept is added.
        instrument: (N, T), or (N, T, S) for several.
        basis: The functions φ_j of the dose.
        factors: How the factors are taken from x.
        selection: `Lasso()` chooses each unit's controls.
        correction: "jackknife" removes the O(1/L) bias of estimated factors from every target.
        augment: True standardises x, adds a constant to f_t, and adds the leading components of
            the doses to each regression. None and False give the paper's estimator. None warns
            if its factors cannot express a constant effect.
        slopes: "common" gives all units the same β_j for j ≥ 1 and the same α. They keep their own
            loadings, and their own intercept if a control is one constant.

    Examples:
        >>> fit = fcf.fit(y, d, x, controls, augment=True)
        >>> fit.ame("unit").value.shape == (len(y),)
        True
    """
    estimator = Estimator(basis, factors, selection, correction, augment=augment, slopes=slopes)
    sample = estimator.prepared(Sample(y, d, x, controls, instrument))  # type: ignore[arg-type]
    result = fit_sample(sample, estimator)
    if is_concrete(result):
        require_usable(result)
        warn_of_concerns(result, sample, augment)
    return result


class Extraction(eqx.Module):
    """All that a fit takes from the panel before it looks at the outcome."""

    source: AbstractFactorSource
    x: Float[Array, "periods series"]
    factors: Factors
    extras: Extras | None
    complete: bool = eqx.field(static=True)  # x is known to have no missing cell
    from_doses: bool = eqx.field(default=False, static=True)  # they served as x, for want of one


def _auxiliary(sample: Sample, estimator: Estimator) -> Float[Array, "periods series"] | None:
    """x as the estimator uses it, or None if nothing is known to be left of it."""
    x, observed = sample.x, isinstance(estimator.factors, Observed)
    if x is None or sample.controls is None or observed or not estimator.augment:
        return x
    x = without_shared_controls(x, sample.controls)
    if is_concrete(x) and not np.any(np.fmin.reduce(np.asarray(x)) < np.asarray(x)):
        return None
    return x


def source_and_series(
    sample: Sample, estimator: Estimator
) -> tuple[AbstractFactorSource, Float[Array, "periods series"]]:
    """Where the factors f_t come from, and the panel that they are taken from."""
    source, x = estimator.factors, _auxiliary(sample, estimator)
    if not estimator.augment:
        assert x is not None
        return source, x
    most = sample.y.shape[1] // DATES_PER_SLOPE_FACTOR
    if x is None:
        if not isinstance(source, PCA):
            raise InputError(
                Message(
                    "{name} needs series in {x}, other than controls that all units share, and "
                    "there are none. Give some, or use principal components.",
                    name=type(source).__name__,
                )
            )
        x = moving_series(sample)
        most = min(most, x.shape[1] // SERIES_PER_FACTOR)
    return slope_source(source, most), x


def extras_of(sample: Sample, estimator: Estimator, complete: bool = False) -> Extras | None:
    """The extra factors, if the estimator has any. `complete` promises that no dose is missing."""
    if not estimator.augment:
        return None
    series = moving_series(sample)
    return extra_factors(series, complete or is_complete(series))


def extract(sample: Sample, estimator: Estimator) -> Extraction:
    """The factors for a prepared sample. Fits that differ only in their outcome can share them."""
    source, x = source_and_series(sample, estimator)
    complete, from_doses = is_complete(x), _auxiliary(sample, estimator) is None
    factors = extract_factors(source, x, complete) if is_concrete(x) else traced_factors(source, x)
    if is_concrete(factors):
        require_valid(factors, from_doses)
    if estimator.correction is None:
        x = factors.data  # not read again, and this copy is on the device
    return Extraction(source, x, factors, extras_of(sample, estimator), complete, from_doses)


def fit_sample(sample: Sample, estimator: Estimator, extraction: Extraction | None = None) -> Fit:
    """`fit` for a prepared sample, without its warnings. What can be inspected is not padded."""
    extraction = extraction or extract(sample, estimator)
    rank = int(extraction.factors.rank) if is_concrete(extraction.factors) else None
    model, halves = fit_models(sample._replace(x=None), extraction, estimator, rank)
    several_units = False if len(sample.y) == 1 else None
    if is_concrete(model.regression.status):
        several_units = bool(np.sum(np.asarray(model.regression.status) == Status.OK) > 1)
    return Fit(model, halves, several_units)


@compiled("rank")
def fit_models(
    sample: Sample, extraction: Extraction, estimator: Estimator, rank: int | None = None
) -> tuple[Model, tuple[Model, ...]]:
    """The model, and those of the jackknife's halves. A known `rank` spares the padding."""
    solver = regress_batches if rank is None else regress

    def fitted(factors: Factors) -> Model:
        settings = (estimator.basis, estimator.selection, False, solver)
        common = estimator.slopes == "common" and len(sample.y) > 1
        return fit_model(sample, factors, *settings, extras=extraction.extras, common=common)

    source, x, factors = extraction.source, extraction.x, extraction.factors
    factors = factors if rank is None else factors.narrowed(rank)
    model = fitted(factors)
    if estimator.correction is None:
        return model, ()
    halves = []
    for series in source.halves(x.shape[1]):
        part = source.extract_part(x, series, factors.rank, extraction.complete)
        half = fitted(part.narrowed(factors.values.shape[1] - factors.constant))
        # The three averages must run over the same cells, or the difference is not bias.
        same = (half.observed == model.observed).all()
        halves.append(dataclasses.replace(half, observed=half.observed & same))
    return model, tuple(halves)
