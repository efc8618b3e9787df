"""Checks of what a target is asked: its averaging options, its doses and its policy."""

from typing import Any, Literal, TypedDict, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfcf.arrays.groups import checked_cluster_keys, checked_clusters, checked_where
from jaxfcf.arrays.inputs import as_numbers
from jaxfcf.core.bases.basis import AbstractPlacedBasis
from jaxfcf.core.inference.averages import Averaging
from jaxfcf.core.inference.contrasts import CONTRASTS
from jaxfcf.core.regression.model import Model
from jaxfcf.core.validation import require_choice, require_flag
from jaxfcf.errors import InputError
from jaxfcf.runtime.precision import compiled, is_concrete, require_x64_for_float64

SCOPES = ("population", "units", "sample")


class Options(TypedDict, total=False):
    """The options that every target takes. `Fit` documents them."""

    scope: Literal["population", "units", "sample"]
    unit_weights: Float[ArrayLike, " units"] | None
    trim: float
    pooled: bool
    at: Int[ArrayLike, "*outputs"] | None
    where: Bool[ArrayLike, "#units #periods"] | None
    cluster: Any
    treatment: int | None
    contrast: Literal["reference", "pairwise", "equal"] | None


def in_precision_of(model: Model, name: str, values: Any, finite: bool = False) -> Any:
    """`values` as an array in the precision that was chosen for the fit."""
    require_x64_for_float64(model.design.doses)
    values = as_numbers(name, values)
    if finite and is_concrete(values) and not np.isfinite(np.asarray(values)).all():
        raise InputError(f"{name} must be finite, but it holds NaN or infinity.")
    return values.astype(model.design.doses.dtype)


def checked_averaging(
    model: Model, by: Any, options: Options, clustered: bool = False
) -> Averaging:
    """The averaging that `by` and `options` ask for. With groups, it is that of each.

    `clustered` says that the variance is `Clustered`, which takes one or two keys of any cells.
    """
    grouped = not isinstance(by, str | None)
    by = None if grouped else by
    if by not in (None, "unit", "time"):
        raise InputError(
            f"by must be one of None, 'unit', 'time', or an array of group numbers, not {by!r}."
        )
    for name in options:
        require_choice("An option", name, Options.__annotations__)
    scope, pooled = options.get("scope", "population"), options.get("pooled", False)
    require_choice("scope", scope, SCOPES)
    require_flag("pooled", pooled)
    if pooled and by != "time":
        raise InputError('pooled=True is a variant of the effect by date. Pass by="time" with it.')
    weights = _checked_weights(model, by, options.get("unit_weights"))
    trim = as_numbers("trim", options.get("trim", 0))
    if trim.ndim or (is_concrete(trim) and not 0 <= float(trim) < 0.5):
        raise InputError(f"trim is the share cut from each end: from 0 to below 0.5, not {trim}.")
    cut = None if is_concrete(trim) and float(trim) == 0 else in_precision_of(model, "trim", trim)
    where = checked_where(model, options.get("where"))
    given, clusters, keys = options.get("cluster"), None, cast(tuple, ())
    if clustered:
        keys = checked_cluster_keys(model, scope, given)
    else:
        clusters = checked_clusters(model, by, scope, weights, given)
    varied = grouped or clustered or any(each is not None for each in (by, weights, where, given))
    if cut is not None and varied:
        raise InputError(
            "trim applies to the plain overall average. Drop by= and unit_weights=, and any "
            "where=, cluster= or Clustered()."
        )
    require_choice("contrast", options.get("contrast"), (None, *CONTRASTS))
    at, observed = _checked_at(model, by, options.get("at")), model.observed
    if options.get("contrast") and at is not None and len(at) == 1:
        raise InputError("A contrast compares groups. Pass by= with it, and several in at=.")
    same_dates = by == "unit" and is_concrete(observed) and bool(np.asarray(observed).all())
    return Averaging(by, scope, pooled, at, weights, cut, same_dates, where, clusters, keys)


def _checked_weights(model: Model, by: str | None, given: Any) -> Float[Array, " units"] | None:
    if given is None:
        return None
    if by == "unit":
        raise InputError('unit_weights weigh an average over units. Drop them, or by="unit".')
    weights = in_precision_of(model, "unit_weights", given, finite=True)
    if weights.shape != model.observed.shape[:1]:
        raise InputError(
            f"unit_weights has shape {weights.shape}, but one weight for each of the "
            f"{len(model.observed)} units was expected."
        )
    if is_concrete((weights, model.observed)):
        known = np.asarray(weights)
        if (known < 0).any():
            unit = int(np.argmin(known))
            raise InputError(
                f"unit_weights[{unit}] is negative ({known[unit]:g}). Use 0 to leave a unit out."
            )
        if not known[np.asarray(model.observed).any(axis=1)].any():
            raise InputError("unit_weights is zero for every usable unit. Give some a weight.")
    return weights


def _checked_at(model: Model, by: str | None, given: Any) -> Int[Array, " outputs"] | None:
    if given is None:
        return None
    if by is None:
        raise InputError('at= picks units or dates. Pass by="unit" or by="time" with it.')
    count = model.observed.shape[by == "time"]
    at = np.asarray(given) if is_concrete(given) else None
    if at is None or at.ndim > 1 or at.dtype.kind not in "iu" or not (-count <= at).all():
        raise InputError(f"at must hold fixed positions from 0 to {count - 1}, not {given!r}.")
    if at.size == 0 or (at >= count).any():
        raise InputError(f"at must hold positions from 0 to {count - 1}, not {given!r}.")
    return cast(Array, (at.reshape(-1) % count).astype(np.int32))


def checked_treatment(model: Model, given: Any, needed: bool = True) -> int | None:
    """The position of the treatment that is asked about, or None for all of several."""
    count = len(model.design.doses)
    if given is None and count > 1 and needed:
        raise InputError(f"The fit has {count} treatments. Say which, with treatment=0, 1, ….")
    if given is None:
        return 0 if count == 1 else None
    if isinstance(given, bool) or not isinstance(given, int | np.integer) or not 0 <= given < count:
        raise InputError(f"treatment must be a position below {count}, not {given!r}.")
    return int(given)


@compiled("order")
def _basis_is_finite(
    basis: AbstractPlacedBasis, dose: Float[Array, "#units #periods"], order: int
) -> Bool[Array, "#units #periods"]:
    return jnp.isfinite(basis.derivatives(dose, order)).all(axis=0)


def checked_doses(
    model: Model, grid: Any, derivative: int, treatment: int | None
) -> Float[Array, " doses"]:
    """A grid as a vector of doses at which that treatment's basis is finite."""
    doses = in_precision_of(model, "grid", grid, finite=True)
    if doses.ndim > 1 or doses.size == 0:
        raise InputError(
            f"grid must be a list of at least one dose, but its shape is {doses.shape}. "
            "For a dose in each cell, use effect() or predict()."
        )
    doses = doses.reshape(-1)
    if treatment is not None and is_concrete((model, doses)):
        finite = _basis_is_finite(model.design.bases[treatment], doses[None], derivative)
        if is_concrete(finite) and not (everywhere := np.asarray(finite).all(axis=0)).all():
            raise InputError(
                f"The basis is not finite at the dose {np.asarray(doses)[~everywhere][0]:g}. "
                "Keep the grid inside its domain."
            )
    return doses


def checked_policy(model: Model, d_new: Any, treatment: Any) -> tuple[Any, ...]:
    """Each treatment's new dose, or None for one that stays as it is."""
    dose, count = in_precision_of(model, "d_new", d_new), len(model.design.doses)
    if (own := checked_treatment(model, treatment, needed=False)) is not None:
        return tuple(_checked_dose(model, dose, own) if k == own else None for k in range(count))
    if dose.ndim not in (1, 3) or dose.shape[-1] != count:
        raise InputError(
            f"d_new has shape {dose.shape}, and the fit has {count} treatments. Give a dose of "
            f"each along a last axis, as (N, T, {count}) or ({count},), or name a treatment=."
        )
    return tuple(_checked_dose(model, dose[..., k], k) for k in range(count))


def _checked_dose(model: Model, dose: Any, treatment: int) -> Float[Array, "#units #periods"]:
    """A matrix that broadcasts to the panel, and is finite at every cell in use."""
    shape, basis = model.observed.shape, model.design.bases[treatment]
    padded = (1,) * (2 - dose.ndim) + dose.shape
    if dose.ndim > 2 or any(
        have not in (1, want) for have, want in zip(padded, shape, strict=True)
    ):
        raise InputError(
            f"d_new has shape {dose.shape}, which does not broadcast to (N, T) = {shape}. Pass one "
            f"dose, one per date ({shape[1]},), one per unit ({shape[0]}, 1), or one per cell."
        )
    dose = dose.reshape(padded)
    if is_concrete((model, dose)) and is_concrete(finite := _basis_is_finite(basis, dose, 0)):
        wrong = np.asarray(model.observed) & ~(np.asarray(finite) & np.isfinite(np.asarray(dose)))
        if wrong.any():
            unit, date = np.argwhere(wrong)[0]
            raise InputError(
                f"d_new, or the basis at it, is not finite for unit {unit} at date {date}. "
                "Give every observed cell a dose inside the domain of the basis."
            )
    return dose
