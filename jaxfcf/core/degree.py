"""The degree of a polynomial basis, chosen from the data."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..errors import InputError, JaxfcfWarning
from .basis import Polynomial
from .checks import require_count
from .factors import AbstractFactorSource
from .fit import Estimator, fit_sample
from .model import Cells, Model
from .pca import PCA
from .precision import compiled, divide, is_concrete
from .review import require_usable
from .sample import Sample
from .status import Status

_NEEDS_LOWER_DEGREE = (
    Status.TOO_FEW_DATES,
    Status.NOT_IDENTIFIED,
    Status.IRRELEVANT_INSTRUMENT,
    Status.ILL_CONDITIONED,
)


def select_degree(
    y: Float[ArrayLike, "units periods"],
    d: Float[ArrayLike, "units periods"],
    x: Float[ArrayLike, "periods series"],
    controls: Float[ArrayLike, "units periods controls"] | None = None,
    instrument: Float[ArrayLike, "units periods *instruments"] | None = None,
    factors: AbstractFactorSource = PCA(),
    max_degree: int = 4,
) -> Int[Array, ""]:
    """The degree from 1 to `max_degree` with the least BIC, summed over the units."""
    require_count("max_degree", max_degree)
    estimator = Estimator(Polynomial(max_degree), factors)
    sample = estimator.prepared(Sample(y, d, x, controls, instrument))  # type: ignore[arg-type]
    fit = fit_sample(sample, estimator)
    degree = _best_degree(fit.model, sample.y)
    if is_concrete((fit, degree)):
        lost = int(np.isin(np.asarray(fit.status), _NEEDS_LOWER_DEGREE).sum())
        if lost and degree == 0:
            raise InputError(
                f"No unit has enough dates and distinct doses for a polynomial of degree "
                f"{max_degree}, so the degrees cannot be compared. Lower max_degree."
            )
        require_usable(fit)
        if lost:
            warnings.warn(
                f"{lost} of {len(fit.status)} units cannot be fitted at degree {max_degree}, and "
                "have no part in the choice. Lower max_degree to include them.",
                JaxfcfWarning,
                stacklevel=2,
            )
    return degree


@compiled()
def _best_degree(model: Model, y: Cells) -> Int[Array, ""]:
    model, outcome = jax.lax.stop_gradient((model, jnp.where(model.observed, y, 0)))
    regressors, regression = model.regressors, model.regression
    moments = (model.instruments or regressors).weighted_sum(outcome)
    coordinates = jnp.sum(regression.right * moments[:, None], axis=2)
    in_use = jnp.any(regression.left != 0, axis=1)
    dates = model.observed.sum(axis=1, dtype=y.dtype)
    rounding = jnp.finfo(y.dtype).eps * jnp.sum(outcome**2, axis=1)

    def criterion(degree: Int[Array, ""]) -> Float[Array, ""]:
        size = regressors.exogenous_count + degree * regressors.factors.shape[1]
        kept = (jnp.arange(coordinates.shape[1]) < size)[None]
        coef = jnp.sum(regression.left * jnp.where(kept, coordinates, 0)[:, None], axis=2)
        residuals = jnp.where(model.observed, outcome - regressors.dot(coef), 0)
        omitted = jnp.sum(jnp.where(kept, 0, coordinates) ** 2, axis=1)
        statistic = divide(dates * omitted, jnp.sum(residuals**2, axis=1) + rounding)
        count = jnp.sum(in_use & kept, axis=1, dtype=y.dtype)
        return jnp.sum(statistic + count * jnp.log(jnp.maximum(dates, 1)))

    degrees = jnp.arange(1, len(regressors.terms) + 1, dtype=jnp.int32)
    return jnp.where(model.usable.any(), degrees[jnp.argmin(jax.lax.map(criterion, degrees))], 0)
