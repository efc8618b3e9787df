"""The degree of a polynomial basis, chosen from the data."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfcf.arrays.estimator import Estimator
from jaxfcf.arrays.fitting import fit_sample
from jaxfcf.checks.concerns import require_usable
from jaxfcf.core.bases.polynomial import Polynomial
from jaxfcf.core.estimator import Slopes
from jaxfcf.core.factors.pca import PCA
from jaxfcf.core.factors.source import AbstractFactorSource
from jaxfcf.core.numerics.guarded import divide
from jaxfcf.core.numerics.linalg import column_lengths, orthonormalise
from jaxfcf.core.regression.common import map_regressions
from jaxfcf.core.regression.least_squares import Columns
from jaxfcf.core.regression.model import Model
from jaxfcf.core.sample import Sample
from jaxfcf.core.status import Status
from jaxfcf.core.validation import require_count
from jaxfcf.errors import InputError
from jaxfcf.notices import warn
from jaxfcf.runtime.precision import compiled, is_concrete
from jaxfcf.wording import Message, Term

Series = Float[Array, " periods"]

ROUNDING_UNITS = 256  # errors within this many epsilons of y count as an exact fit
_GIVE_DEGREE = "Give the degree yourself (--degree)"
_NEEDS_LOWER_DEGREE = (
    Status.TOO_FEW_DATES,
    Status.NOT_IDENTIFIED,
    Status.IRRELEVANT_INSTRUMENT,
    Status.ILL_CONDITIONED,
)


def select_degree(
    y: Float[ArrayLike, "units periods"],
    d: Float[ArrayLike, "units periods"],
    x: Float[ArrayLike, "periods series"] | None = None,
    controls: Float[ArrayLike, "units periods controls"] | None = None,
    instrument: Float[ArrayLike, "units periods *instruments"] | None = None,
    factors: AbstractFactorSource = PCA(),
    max_degree: int = 4,
    *,
    augment: bool | None = None,
    slopes: Slopes = "unit",
    modifiers: Float[ArrayLike, "units periods *modifiers"] | None = None,
    absorb: Sequence[str | Int[ArrayLike, "#units #periods"]] | None = None,
    weights: Float[ArrayLike, "#units #periods"] | None = None,
) -> Int[Array, ""]:
    """The degree J from 1 to `max_degree` for `Polynomial(J)`. The rest is as for `fit`.

    J minimises the sum over the units of T ln Σ_t (û_t/(1 − h_t))² + P (ln T − 2)₊, with P
    regressors: BIC, with leave-one-out errors in place of 2P of its penalty. Plain BIC chooses too
    high, because the error of estimated factors grows with the dose.

    With instruments it is T û′Πû/û′û + P ln T, where û are the 2SLS residuals with the instruments
    of `max_degree`, and Π projects on that degree's first-stage fit.

    Only units that can be fitted at `max_degree` take part. If there is none, a direct call raises
    an error, and one under jit or vmap gives 0. With common slopes there is one regression, and T
    counts all its cells.

    Examples:
        >>> int(fcf.select_degree(y, d, x, controls, augment=True, max_degree=2))
        1
    """
    require_count("max_degree", max_degree)
    estimator = Estimator(Polynomial(max_degree), factors, augment=augment, slopes=slopes)
    model = {"modifiers": modifiers, "absorb": absorb, "weights": weights}
    sample = estimator.prepared(Sample(y, d, x, controls, instrument, **model))
    if sample.d.ndim > 2:
        raise InputError("The degree is chosen for one treatment. With several, give each a basis.")
    fit = fit_sample(sample, estimator)
    degree = _best_degree(fit.model)
    if is_concrete((fit, degree)):
        lost = int(np.isin(np.asarray(fit.status), _NEEDS_LOWER_DEGREE).sum())
        if lost and degree == 0:
            raise InputError(
                Message(
                    f"No unit has enough dates and distinct doses for a polynomial of degree "
                    f"{max_degree}, so the degrees cannot be compared. {{remedy}}.",
                    remedy=Term("Lower max_degree", _GIVE_DEGREE),
                )
            )
        require_usable(fit)
        if lost:
            warn(
                (
                    Message(
                        f"{lost} of {len(fit.status)} units cannot be fitted at degree "
                        f"{max_degree}, and have no part in the choice. {{remedy}}.",
                        remedy=Term("Lower max_degree to include them", _GIVE_DEGREE),
                    )
                ),
            )
    return degree


@compiled()
def _best_degree(model: Model) -> Int[Array, ""]:
    model = jax.lax.stop_gradient(model)
    design, absorbed, vectors = model.design, model.regression.absorbed, model.regressors
    if absorbed is not None and not design.common:  # they stay as they are at the highest degree
        design = dataclasses.replace(design, outcome=design.outcome - absorbed.effects)

    def one_unit(w: Columns, z: Columns | None, y: Array, seen: Array) -> Float[Array, " degrees"]:
        # The terms come last and in order, so each degree's regressors lead the next degree's.
        sizes = len(w) - vectors.width * np.arange(len(vectors.terms))[::-1]
        nested = (np.arange(len(w)) < sizes[:, None]).astype(y.dtype)
        if z is None:
            return _leave_one_out(w, y, seen.sum(dtype=y.dtype), nested)
        return _moment_distance(w, z, y, seen.sum(dtype=y.dtype), nested)

    criteria = map_regressions(one_unit, design)
    total = jnp.where(model.usable[:, None], criteria, 0).sum(axis=0)
    return jnp.where(model.usable.any(), jnp.argmin(total).astype(jnp.int32) + 1, 0)


def _sum_of_squares(errors: Float[Array, "degrees periods"], y: Series) -> Float[Array, " degrees"]:
    """With a floor, so that rounding does not decide among degrees that all fit exactly."""
    precision = jnp.finfo(y.dtype)
    floor = (ROUNDING_UNITS * precision.eps) ** 2 * (y @ y) + precision.tiny
    return jnp.maximum(jnp.sum(errors**2, axis=1), floor)


def _leave_one_out(
    w: Columns, y: Series, dates: Float[Array, ""], nested: Float[np.ndarray, "degrees size"]
) -> Float[Array, " degrees"]:
    vectors, _, kept = orthonormalise(jnp.vstack([w, y]), column_lengths(w))
    basis, least = vectors[:-1], vectors[-1]
    residuals = least[None] + ((1 - nested) * (basis @ (y - least))[None]) @ basis
    room = 1 - nested @ basis**2
    # A date with a regressor of its own cannot be predicted from the others.
    errors = divide(residuals, jnp.where(room[-1:] > jnp.finfo(y.dtype).eps ** 0.5, room, 0))
    penalty = (nested @ kept.astype(y.dtype)) * jnp.maximum(jnp.log(dates) - 2, 0)
    return dates * jnp.log(_sum_of_squares(errors, y)) + penalty


def _moment_distance(
    w: Columns,
    z: Columns,
    y: Series,
    dates: Float[Array, ""],
    nested: Float[np.ndarray, "degrees size"],
) -> Float[Array, " degrees"]:
    instruments = orthonormalise(z, column_lengths(z)).vectors
    basis, combinations, kept = orthonormalise(w @ instruments.T, column_lengths(w))
    coordinates = basis @ (instruments @ y)
    residuals = y[None] - (nested * coordinates[None]) @ combinations @ w
    distance = dates * ((1 - nested) @ coordinates**2) / _sum_of_squares(residuals, y)
    return distance + (nested @ kept.astype(y.dtype)) * jnp.log(dates)
