"""How strongly the instruments move the treatment terms."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfcf.core.numerics.linalg import column_lengths, orthonormalise
from jaxfcf.core.regression.common import map_regressions
from jaxfcf.core.regression.least_squares import Columns
from jaxfcf.core.regression.model import Model

WEAK_BELOW = 10  # Staiger and Stock's rule of thumb


def first_stage_statistic(model: Model) -> Float[Array, " units"]:
    """Cragg and Donald's F = (T − P_z)/Q · ρ²/(1 − ρ²) for each unit.

    ρ is the smallest canonical correlation between the treatment terms and the Q excluded
    instruments, net of the factors and controls. With one treatment term it is the usual F.
    With common slopes every unit gets the pooled regression's.
    """
    treatment_terms = model.regressors.size - model.regressors.exogenous_count

    def one_unit(w: Columns, z: Columns | None, _: Array, seen: Array) -> Float[Array, ""]:
        assert z is not None
        exogenous = len(w) - treatment_terms
        treated, moving = (orthonormalise(part, column_lengths(part)) for part in (w, z))
        cosines = treated.vectors[exogenous:] @ moving.vectors[exogenous:].T
        padding = jnp.diag(~treated.kept[exogenous:]).astype(w.dtype)
        smallest = jnp.clip(jnp.linalg.eigvalsh(cosines @ cosines.T + padding)[0], 0, 1)
        spare = seen.sum(dtype=w.dtype) - moving.kept.sum(dtype=w.dtype)
        return spare / moving.kept[exogenous:].sum(dtype=w.dtype) * smallest / (1 - smallest)

    statistic = map_regressions(one_unit, jax.lax.stop_gradient(model.design))
    return jnp.where(model.usable, statistic, jnp.nan)
