"""The method, from a sample to its fitted model. Every route to a fit comes through `solve`.

    1. factors   f̂_t from x, and for the augmented estimator extra factors from the doses
                 (those from the residuals are found between steps 2 and 3)
    2. design    the columns w_it = (f̂_t, c_it, extras_t, φ_1(d_it) f̂_t, …, φ_J(d_it) f̂_t)
    3. solve     y_it on w_it, unit by unit or with common slopes

`inference/infer.py` goes on from the model to scores and an estimate.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfcf.core.augment import ResidualFactors, dose_factors, takes_dose_factors
from jaxfcf.core.estimator import AbstractEstimator
from jaxfcf.core.factors.roles import Extras, controls_differ, moving_series
from jaxfcf.core.factors.source import AbstractFactorSource, Factors
from jaxfcf.core.numerics.records import Record
from jaxfcf.core.plan import Plan
from jaxfcf.core.regression.design import build_design, is_balanced
from jaxfcf.core.regression.halves import jackknifed
from jaxfcf.core.regression.interactive import with_residual_factors
from jaxfcf.core.regression.least_squares import first_failure
from jaxfcf.core.regression.model import Model
from jaxfcf.core.regression.room import little_left, room_for_extras
from jaxfcf.core.regression.selection import with_selected
from jaxfcf.core.regression.solvers import exactly
from jaxfcf.core.sample import Sample
from jaxfcf.core.status import Status


class Extraction(Record):
    """All that a fit takes from the panel before it looks at the outcome."""

    source: AbstractFactorSource
    x: Float[Array, "periods series"]
    factors: Factors
    extras: Extras | None
    trusted: Bool[Array, ""]
    from_doses: bool = eqx.field(default=False, static=True)  # they served as x, for want of one


def solve(
    sample: Sample, estimator: AbstractEstimator, plan: Plan, found: Extraction | None = None
) -> tuple[Model, tuple[Model, ...]]:
    """The model of a prepared sample, and those of the jackknife's halves if there are any.

    Fits that differ only in their outcome or basis can share the factors that were `found`.
    """
    found = found or find_factors(sample, estimator, plan)
    factors, trusted = found.factors, found.trusted
    if plan.width is not None:
        factors, trusted = factors.narrowed(plan.width), trusted & (factors.rank <= plan.width)
    model = _fitted(sample, estimator, plan, factors, found.extras)
    model = dataclasses.replace(model, trusted=model.trusted & trusted)
    if estimator.correction != "jackknife":
        return model, ()
    halves = []
    for series in found.source.halves(found.x.shape[1]):
        part = found.source.extract_part(found.x, series, factors.rank, plan.complete)
        part = part.narrowed(factors.values.shape[1] - factors.constant)
        half = _fitted(sample, estimator, plan, part, found.extras)
        # The three averages must run over the same cells, or the difference is not bias.
        same = (half.observed == model.observed).all()
        halves.append(dataclasses.replace(half, observed=half.observed & same))
    return model, tuple(halves)


def factor_panels(
    sample: Sample, estimator: AbstractEstimator
) -> list[Float[Array, "periods _series"]]:
    """The panels that factors are taken from."""
    panels = [] if sample.x is None else [sample.x]
    return [*panels, moving_series(sample)] if estimator.augment else panels


def find_factors(sample: Sample, estimator: AbstractEstimator, plan: Plan) -> Extraction:
    """Step 1."""
    source, x = estimator.source_and_series(sample, screen=not plan.own_controls)
    (factors, trusted), extras = plan.eigensolver(source, x, plan), None
    if plan.own_controls and (controls := estimator.screened(sample)) is not None:
        trusted &= controls_differ(controls)
    if takes_dose_factors(estimator.augment):
        series = moving_series(sample)
        extras = dose_factors(estimator.augment, series, plan.complete, plan.quick)
        trusted &= jnp.isfinite(series).all() | (not plan.complete)
    return Extraction(source, x, factors, extras, trusted)


def _fitted(
    sample: Sample,
    estimator: AbstractEstimator,
    plan: Plan,
    factors: Factors,
    extras: Extras | None,
) -> Model:
    """Steps 2 and 3. A unit that fails gets a status, and zeros that no average counts."""
    factors = dataclasses.replace(factors, values=jnp.where(factors.valid, factors.values, 0))
    common = estimator.slopes == "common" and len(sample.y) > 1
    design = build_design(
        sample, factors.values, factors.available, estimator.basis, common, plan.balanced
    )
    faults: list[tuple[Array, Status | Array]] = [
        (~factors.valid, Status.NO_FACTORS),
        (design.status != Status.OK, design.status),
    ]
    extras_used = selected = candidates = None
    solver = plan.solver
    room = room_for_extras(design, factors.rank, estimator.selection is not None)
    if isinstance(estimator.augment, ResidualFactors):
        design, count, converged = with_residual_factors(design, estimator.augment.rank, room)
        solver, extras_used = exactly, jnp.broadcast_to(count, room.shape)
        faults.append((~converged, Status.NOT_CONVERGED))
    elif extras is not None:
        extras_used = jnp.minimum(room, extras.count)
        design = design.with_extras(extras.values, extras_used)
        faults.append((extras.exhaustive, Status.DOSE_ALL_COMMON))
    if estimator.selection is not None and sample.controls is not None:
        candidates = design.regressors.controls
        design, selected = with_selected(design, estimator.selection)
        faults.append((selected.overflow, Status.TOO_MANY_SELECTED))

    design = dataclasses.replace(design, often_dosed=plan.ordinary and not common)
    regression, trusted = solver(design)
    if design.often_dosed:
        trusted &= ~design.rarely_dosed.any()
    if estimator.correction == "halves":
        series = None if extras is None else moving_series(sample)
        regression = jackknifed(design, regression, series)
    faults.append((regression.status != Status.OK, regression.status))
    if extras is not None:
        faults.append((little_left(design, regression), Status.LITTLE_LEFT))
    status = first_failure(*faults)
    usable, observed = status == Status.OK, design.observed
    if plan.ordinary and len(usable) > 1:
        trusted &= usable.sum() > 1
    if plan.balanced:
        trusted &= usable.all() & factors.available.all() & is_balanced(sample)
        regression = dataclasses.replace(regression, status=status)
    else:
        observed, regression = observed & usable[:, None], regression.graded(status)
    return Model(design, factors, regression, observed, trusted, extras_used, selected, candidates)
