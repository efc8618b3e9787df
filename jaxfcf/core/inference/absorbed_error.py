"""The error that estimating the absorbed effects puts into an average."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfcf.core.inference.averages import Averages
from jaxfcf.core.regression.model import Cells


def matters(average: Averages) -> bool:
    """Common slopes are found net of the effects already, so there only a level needs them."""
    model = average.model
    moved = average.vectors.level is not None or not model.common_slopes
    return moved and model.regression.absorbed is not None


def of_cells(average: Averages, weights: Cells) -> Cells:
    """Each cell's error, times its weight through the effects in Σ_it weights_it v_it."""
    model, vectors, absorbed = average.model, average.vectors, average.model.regression.absorbed
    assert absorbed is not None
    own = model.regression.own_weights(vectors.last_sums(weights), model.design)
    level = 0 if vectors.level is None else vectors.level
    exposure = jnp.where(model.observed, level * weights - own, 0)
    return absorbed.absorption.weights(exposure) * absorbed.errors


def of_dates(average: Averages) -> Float[Array, "outputs periods"]:
    """How each unit's, or each date's, average moves through the effects with one date's errors."""
    model, vectors, absorbed = average.model, average.vectors, average.model.regression.absorbed
    assert absorbed is not None
    design, absorption = model.design, absorbed.absorption

    def of_date(date: Array) -> Float[Array, " outputs"]:
        errors = jnp.where((jnp.arange(absorbed.errors.shape[1]) == date)[None], absorbed.errors, 0)
        effects, _ = absorption.effects(design.scaled(errors[None]))
        cells = -vectors.dot(absorption.own.coefficients(design.scaled(effects))[0])
        cells += 0 if vectors.level is None else vectors.level * effects[0]
        if average.averaging.by == "unit":
            return jnp.sum(average.date_weights * cells, axis=1)[average.at]
        return jnp.sum(average.weights_by_date * cells[:, average.at], axis=0)

    return jax.lax.map(of_date, jnp.arange(absorbed.errors.shape[1])).T
